package main

import (
	"cmp"
	"runtime/debug"
)

// release is set by the linker in a release build.
var release string

// version falls back on what the go command recorded of the checkout.
func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "(devel)" {
		return cmp.Or(release, info.Main.Version, "devel")
	}
	return cmp.Or(release, "devel")
}

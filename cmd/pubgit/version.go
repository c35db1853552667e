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

type versionCmd struct{}

func (*versionCmd) Help() string { return examples("pubgit version") }

func (*versionCmd) leavesDataAlone() {}

func (*versionCmd) Run(e *env) error { return e.print("pubgit " + version() + "\n") }

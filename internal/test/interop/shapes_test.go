package interop

import (
	"slices"
	"testing"

	"example.org/pubgit/internal/test/kit/testenv"
)

func TestRepositoryShapes(t *testing.T) {
	w := newWorld(t)
	k, members := w.ca, w.rsync+"members/"
	w.NotificationName = "notify.xml"
	// accepted waits, because the trees of two modules do not switch at one instant.
	accepted := func(roas int) {
		t.Helper()
		k.idle()
		want := k.payloads()
		if len(want) != roas {
			t.Fatalf("Krill has the ROAs %v, and should have %d", want, roas)
		}
		for _, rrdp := range []bool{true, false} {
			testenv.Eventually(t, "Routinator to have the ROAs", func() bool {
				got, _ := w.routinator(rrdp).run()
				return slices.Equal(got, want)
			})
		}
		w.expect(want, w.fresh()...)
	}
	play(t, 90, "Other shapes",
		step{"With two rsync modules and the notification at `notify.xml`, all three have the ROAs, over RRDP and over rsync", func() {
			w.server = w.Init(w.module, "--rsync-base", members).Serve()
			w.startTrustAnchor(w.register())
			w.startRsyncd()
			k.addCA("north", "registry", "192.0.2.0/24", w.register("--base", members+"north/"))
			w.says(k.c("repo", "show", "--ca", "north"), "/rrdp/notify.xml")
			k.roa("north", "add", "192.0.2.0/24 => 64496")
			k.roa("registry", "add", "2001:db8::/32-48 => 64500")
			accepted(2)
		}},
		step{"After `address set-service`, a CA at the old address and a new one at the new both publish", func() {
			w.Run("address", "set-service", "--yes", w.URL+"/moved/")
			k.addCA("south", "registry", "198.51.100.0/24", w.register("--base", members+"south/"))
			w.says(k.c("repo", "show", "--ca", "south"), "/moved/rfc8181/")
			k.roa("south", "add", "198.51.100.0/24 => 64501")
			k.roa("north", "add", "192.0.2.0/25 => 64497")
			accepted(4)
			w.Run("verify")
		}},
	)
}

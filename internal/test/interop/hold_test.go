package interop

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
)

func (w *world) serveWithHold(share string) {
	w.server.Stop()
	w.server = w.Serve("--hold-loss", share)
}

func TestHoldOfABadMigration(t *testing.T) {
	w := newWorld(t)
	k := w.ca
	// The registry and seven members have ten payloads, so the second member reaches 15%.
	members := []string{"m0", "m1", "m2", "m3", "m4", "m5", "m6"}
	prefix := func(member int) string { return fmt.Sprintf("192.0.2.%d/27", 32*member) }
	roa := func(member int) string { return fmt.Sprintf("%s => %d", prefix(member), 64496+member) }
	var cached []validator
	var served []string
	var serial uint64
	play(t, 20, "The hold",
		step{"Under `--hold-loss 15%`, the first of seven CAs drops its ROA, and that goes out", func() {
			w.start()
			w.serveWithHold("15%")
			for _, origin := range []string{"64500", "64501", "64502"} {
				k.roa("registry", "add", "198.51.100.0/24 => "+origin)
			}
			for i, ca := range members {
				k.addCA(ca, "registry", prefix(i), w.register())
				k.roa(ca, "add", roa(i))
			}
			w.settle()
			cached = w.cached(true)
			w.expect(k.payloads(), cached...)
			k.roa(members[0], "remove", roa(0))
			w.settle()
			served, serial = k.payloads(), w.Notification().Serial
			if len(served) != 9 {
				t.Fatalf("Krill has %v", served)
			}
		}},
		step{"The other six issue valid manifests without their ROAs; the hold takes, and lasts across a restart", func() {
			for i, ca := range members[1:] {
				k.roa(ca, "remove", roa(1+i))
			}
			k.roa("registry", "add", "198.51.100.0/24 => 64503")
			k.sync(append([]string{"registry"}, members...)...)
			testenv.Eventually(t, "a hold", func() bool { return strings.Contains(w.Run("status"), "HOLD") })
			w.serveWithHold("15%")
			status := w.Run("status")
			w.says(status, "7 of 10 ROA payloads (70%)")
			w.says(status, "pubgit rollback --held")
			w.says(string(must.Return(w.Fetch(w.AuditURL+"/metrics"))(t)), "pubgit_rrdp_held 1")
		}},
		step{"Meanwhile every validator, cached or fresh, over RRDP and over rsync, has all ROAs but the first", func() {
			w.expectByDelta(served, cached...)
			w.expect(served, w.fresh()...)
			if now := w.Notification().Serial; now != serial {
				t.Fatalf("the serial went from %d to %d", serial, now)
			}
		}},
		step{"`rollback --held` has no warning, and ends the hold; all keep those ROAs, and get one that an innocent CA added", func() {
			preview := w.Run("rollback", "--held", "--yes")
			w.says(preview, "the held commits of 6 publishers")
			w.says(preview, "They saw none of the")
			if strings.Contains(preview, "Warning") {
				t.Fatal(preview)
			}
			w.settle()
			served = append(served, "AS64503,198.51.100.0/24,24")
			slices.Sort(served)
			w.expectByDelta(served, cached...)
			w.expect(served, w.fresh()...)
		}},
		step{"Mended and thawed, the CAs publish with no further hold, and `verify` lists the hold and its release", func() {
			for i, ca := range members {
				k.roa(ca, "add", roa(i))
			}
			w.Run("publisher", "thaw", "--all")
			k.sync(members...)
			w.settle()
			w.expect(k.payloads(), cached...)
			report := w.Run("verify")
			if strings.Count(report, "Hold RRDP and rsync") != 1 || strings.Count(report, "Release the hold") != 1 {
				t.Fatal(report)
			}
		}},
	)
}

func TestHoldLetsARolloverThrough(t *testing.T) {
	w := newWorldWith(t, "routinator")
	k := w.ca
	play(t, 21, "The hold",
		step{"A key rollover raises no hold, even at 1%", func() {
			w.start()
			w.serveWithHold("1%")
			k.addCA("north", "registry", "192.0.2.0/24", w.register())
			k.roa("north", "add", "192.0.2.0/24 => 64496")
			k.c("aspas", "add", "--ca", "north", "--aspa", "64496 => 64500, 64501")
			w.settle()
			k.c("keyroll", "init", "--ca", "north")
			k.awaitKey("north", "roll_new")
			w.settle()
			k.c("keyroll", "activate", "--ca", "north")
			k.awaitKey("north", "active")
			w.settle()
			w.expect(k.payloads(), w.routinator(true))
			if holds := w.Run("log", "--kind", "hold"); holds != "" {
				t.Fatal(holds)
			}
		}},
	)
}

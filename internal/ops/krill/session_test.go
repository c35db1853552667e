package krill

import (
	"os"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
)

func TestASerialThatKrillMayHaveServedIsNotReused(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	for range 5 {
		f.change(`{"type":"rrdp_updated","update":{}}`)
	}
	n, report := f.open()
	f.agreesWithKrill(n)
	old, get := f.notification(), serving(t, n, true)
	got := get(f.response("ta").NotificationURI)
	if got.Session != old.Session || got.Serial != old.Serial+6 || got.Serial != report.Serial || len(got.Elements) != 1 {
		t.Fatalf("Krill's state is 5 serials after\n%s\nand pubgit serves\n%s", old.Raw, got.Raw)
	}
	if objects := len(get(got.Elements[0].URI).Elements); objects != report.Objects {
		t.Errorf("the snapshot has %d of %d objects", objects, report.Objects)
	}
	if !strings.Contains(strings.Join(report.Warnings, "\n"), "every validator fetches the snapshot") {
		t.Errorf("%+v", report)
	}
}

// That release writes no version, and lists an empty delta among others.
func TestDataOfKrill0144(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Path = testenv.ScratchDir(t)
	must.Succeed(t, os.CopyFS(f.Path, os.DirFS(recorded(t, "data-0.14.4"))))
	n, report := f.open()
	old, url := f.notification(), report.RRDPBase+"notification.xml"
	if report.Version != "0.14" || report.Session != old.Session || report.Serial != old.Serial || report.Deltas != 1 || len(old.Elements) < 3 {
		t.Errorf("%+v, from\n%s", report, old.Raw)
	}
	if !strings.Contains(strings.Join(report.Warnings, "\n"), "is empty") {
		t.Errorf("the warnings are %q", report.Warnings)
	}
	get := serving(t, n, false)
	goesOnByDelta(t, n, url, get(get(url).Elements[0].URI))
}

package e2e

import (
	"fmt"
	"io"
	"maps"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
)

func mentions(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Fatalf("%q is not in:\n%s", phrase, text)
		}
	}
}

func TestTheDemoShowsAHold(t *testing.T) {
	t.Parallel()
	d := &demo{Site: pubgittest.NewSite(t), t: t, rsyncPort: pubgittest.FreePort(t), mended: true}
	d.start("--hold-loss", "15%")
	mentions(t, d.process.Output(), "rollback --held")
	client := pubgittest.RPKIClient(t, d.tal(), d.Root)
	d.validate(client)
	served := d.Notification()

	must.Return(io.WriteString(d.process.Stdin, "\n"))(t)
	d.process.Until("an innocent commit", func() bool { return strings.Contains(d.process.Output(), "north: reissued") })
	mentions(t, d.Run("status"), "HOLD", "4 of 6 ROA payloads (66.6%)", "south: 2 objects and 2 ROA payloads", "pubgit rollback --held")
	mentions(t, string(must.Return(d.Fetch(d.AuditURL+"/"))(t)), "west: 2 objects and 2 ROA payloads", "pubgit rollback --held")
	if metric(t, d.Site, "pubgit_rrdp_held") != 1 || metric(t, d.Site, `pubgit_rrdp_hold_lost{kind="payloads",publisher="west"}`) != 2 {
		t.Error("the metrics lack the hold")
	}
	d.AwaitRsync(d.module(), d.Snapshot(served))
	d.Run("verify", "--served", d.NotificationURL(), "--ca-file", d.Root, "--max-lag", "1s")
	mentions(t, d.Run("rollback", "--publisher", "west", "--to", fmt.Sprint("serial:", served.Serial), "--dry-run"), "The hold would go on")
	if _, stderr, status := d.Try(nil, "rrdp", "release"); status != 1 || !strings.Contains(stderr, "west: 2 objects") {
		t.Fatalf("a release that nobody agreed to has status %d: %s", status, stderr)
	}

	mentions(t, d.Run("rollback", "--held", "--yes"), "the held commits of 2 publishers", "They saw none of the", "This ends the hold, and nothing is lost")
	d.process.Until("the innocent commit's serial", func() bool { return d.Notification().Serial > served.Serial })
	fetches(t, d.Site, 0, 1, func() { d.validate(client) })
	mentions(t, d.Run("verify"), "Hold RRDP and rsync at serial", "south has lost most", "Release the hold")
	mentions(t, d.Run("log", "--kind", "hold"), "Hold RRDP and rsync at serial", "rolled back in commit")
	mentions(t, d.Run("log", "--publisher", "west", "--kind", "query", "-n", "1"), "  unserved  ", "validators never saw it")
	mentions(t, d.Run("log", "--publisher", "north", "-n", "1"), fmt.Sprint("  serial ", served.Serial+1))
	mentions(t, string(must.Return(d.Fetch(d.AuditURL+"/commits"))(t)), "never served")
	if _, stderr, status := d.Try(nil, "rollback", "--held"); status != 1 || !strings.Contains(stderr, "nothing is held") {
		t.Fatalf("a second rollback has status %d: %s", status, stderr)
	}
}

func TestAHoldWithTheServerStopped(t *testing.T) {
	t.Parallel()
	s := pubgittest.NewSite(t).Init(module)
	if _, stderr, status := s.Try(nil, "rrdp", "hold"); status != 1 || !strings.Contains(stderr, "no RRDP serial") {
		t.Fatalf("a hold before the first serial has status %d: %s", status, stderr)
	}
	server, north := s.Serve(), s.AddPublisher("north")
	files, want := map[string][]byte{}, pubgittest.Content{}
	for asn := range rpki.ASN(3) {
		name, data := asn.String()+".txt", strings.Repeat(asn.String(), 100)
		files[name], want[module+"north/"+name] = []byte(data), data
	}
	must.Return(north.Sync(t.Context(), files))(t)
	s.AwaitRRDP(want)
	server.Stop()
	s.Run("rrdp", "hold", "--reason", "a migration")
	server = s.Serve()
	must.Return(north.Sync(t.Context(), nil))(t)
	server.Stop()

	// A restore and a reset each start a session, with what validators had.
	backup, restored := filepath.Join(t.TempDir(), "backup"), pubgittest.NewSite(t)
	s.Run("backup", backup)
	_, said, _ := restored.Try(nil, "restore", backup)
	mentions(t, said, "the backup was made during a hold")
	restored.Serve()
	restored.AwaitRsync(module, want)
	mentions(t, restored.Run("status"), "HOLD", "a migration")
	s.Run("rrdp", "reset", "--yes")

	// The command works as it is printed, in a shell that has no PUBGIT_DATA.
	bare := s.Command("status", "--data", s.Dir)
	bare.Env = []string{"PATH=" + filepath.Dir(bare.Path)}
	undo := regexp.MustCompile(`to undo it +(.*)`).FindStringSubmatch(string(must.Return(bare.Output())(t)))[1]
	pasted := exec.Command("/bin/sh", "-c", undo)
	pasted.Env, pasted.Stdin = bare.Env, strings.NewReader("y\n")
	mentions(t, string(must.Return(pasted.CombinedOutput())(t)), "The hold goes on", "Froze publisher north")

	s.Run("publisher", "thaw", "north")
	s.Run("rrdp", "release")
	s.Serve("--hold-loss", "15%", "--hold-max", "1s")
	if got := s.Snapshot(s.Notification()); !maps.Equal(got, want) {
		t.Fatalf("the snapshot has %d objects", len(got))
	}
	must.Return(north.Sync(t.Context(), nil))(t)
	s.AwaitRRDP(pubgittest.Content{})
	testenv.Eventually(t, "the metric", func() bool { return metric(t, s, "pubgit_rrdp_hold_ran_out_timestamp_seconds") > 0 })
	mentions(t, s.Run("verify"), "as long as --hold-max allows")
}

// The server has --hold-loss as a flag, and stops before the next serial is due.
func TestACommandLeavesAWaitingLossToTheServer(t *testing.T) {
	t.Parallel()
	s := pubgittest.NewSite(t).Init(module)
	server, north := s.Serve(), s.AddPublisher("north")
	data := strings.Repeat("a", 100)
	want := pubgittest.Content{module + "north/a.txt": data, module + "north/b.txt": data}
	must.Return(north.Sync(t.Context(), map[string][]byte{"a.txt": []byte(data), "b.txt": []byte(data)}))(t)
	s.AwaitRRDP(want)
	server.Stop()
	server = s.Serve("--hold-loss", "15%", "--rrdp-interval", "1h")
	must.Return(north.Sync(t.Context(), map[string][]byte{"b.txt": []byte(data)}))(t)
	server.Stop()

	backup, restored := filepath.Join(t.TempDir(), "backup"), pubgittest.NewSite(t)
	s.Run("backup", backup)
	restored.Run("restore", backup)
	s.Run("rrdp", "reset", "--yes")
	for _, site := range []*pubgittest.Site{s, restored} {
		site.Serve("--hold-loss", "15%")
		site.AwaitRsync(module, want)
		testenv.Eventually(t, "a hold", func() bool { return strings.Contains(site.Run("status"), "HOLD") })
	}

	_, said, _ := s.Try(nil, "withdraw", module+"north/b.txt", "--yes")
	mentions(t, said, "a hold keeps this from validators")
	mentions(t, s.Run("rollback", "--held", "--dry-run"), "an operator has withdrawn would be restored\n  "+module+"north/b.txt\nIf")

	s.Run("publisher", "remove", "north", "--withdraw")
	_, said, _ = s.Try(nil, "rollback", "--held")
	mentions(t, said, "add it again")
	s.AddPublisher("north")
	mentions(t, s.Run("rollback", "--held", "--yes"), "This ends the hold, and nothing is lost")
}

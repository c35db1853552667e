package observe_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

func TestMain(m *testing.M) { pubgittest.Main(m) }

const sampleBase = "rsync://krill-ui-dev.do.nlnetlabs.nl/repo/"

// samples lays out the public samples with a notification for a serial. It
// returns the notification's path, and the content of the snapshot.
func samples(t *testing.T, dir string, serial uint64, edit func(*rrdpxml.Notification)) (string, pubgittest.Content) {
	content := pubgittest.Content{}
	n := &rrdpxml.Notification{Header: rrdpxml.Header{Serial: serial}}
	place := func(serial uint64, kind string) (rrdpxml.Reference, []byte) {
		name := fmt.Sprintf("%d-%s.xml", serial, kind)
		data := testenv.ReadShared(t, "samples/rrdp/"+name)
		must.Succeed(t, os.WriteFile(filepath.Join(dir, name), data, 0o644))
		return rrdpxml.Reference{Serial: serial, URI: "https://rrdp.invalid/" + name, Hash: objstore.Sum(data)}, data
	}
	ref, data := place(serial, "snapshot")
	snapshot := must.Return(pubgittest.ParseRRDP(data))(t)
	must.Succeed(t, content.Apply(snapshot))
	n.Session, n.Snapshot = snapshot.Session, ref
	for delta := serial; delta > 2653; delta-- {
		ref, _ := place(delta, "delta")
		n.Deltas = append(n.Deltas, ref)
	}
	if edit != nil {
		edit(n)
	}
	path := filepath.Join(dir, "notification.xml")
	must.Succeed(t, os.WriteFile(path, n.Encode(), 0o644))
	return path, content
}

func expect(t *testing.T, s *pubgittest.Site, status int, message string, args ...string) {
	t.Helper()
	if stdout, stderr, got := s.Try(nil, args...); got != status || !strings.Contains(stdout+stderr, message) {
		t.Errorf("%q: status %d, and not %d with %q:\n%s%s", args, got, status, message, stdout, stderr)
	}
}

// TestMoveInWhileAnAuditorFollows imports a real repository into a server, which
// a second pubgit follows over HTTPS.
func TestMoveInWhileAnAuditorFollows(t *testing.T) {
	t.Parallel()
	dir, site := t.TempDir(), pubgittest.NewSite(t).Init(sampleBase)
	path, content := samples(t, dir, 2653, nil)
	expect(t, site, 0, "Import "+path, "import", "rrdp", path)
	expect(t, site, 0, "Already", "import", "rrdp", path)
	server := site.Serve()
	site.AwaitRRDP(content)

	auditor := pubgittest.NewSite(t)
	args := []string{"import", "rrdp", site.NotificationURL(), "--follow", "--interval", "50ms", "--audit-listen", strings.TrimPrefix(auditor.AuditURL, "http://")}
	expect(t, auditor, 1, "--init", args...)
	expect(t, auditor, 1, "certificate", "import", "rrdp", site.NotificationURL(), "--init", "--observe")
	follow := func() *pubgittest.Process {
		serial := site.Notification().Serial
		p := pubgittest.Start(t, auditor.Command(append(args, "--init", "--ca-file", site.Root)...))
		p.Until("the newest serial", func() bool { return strings.Contains(p.Output(), fmt.Sprintf("Observe serial %d:", serial)) })
		return p
	}
	follow().Kill()

	_, content = samples(t, dir, 2658, nil)
	if out := site.Run("import", "rrdp", path); strings.Count(out, "\n") != 5 {
		t.Errorf("five deltas gave\n%s", out)
	}
	last := site.AwaitRRDP(content)
	follower := follow()
	if log := auditor.Run("log", "--json"); strings.Count(log, `"kind":"observed"`) != int(last.Serial) || strings.Contains(follower.Output(), "warning") {
		t.Errorf("%d serials gave\n%s", last.Serial, follower.Output())
	}
	expect(t, auditor, 0, "manifest", "diff", "serial:1", fmt.Sprint("serial:", last.Serial))
	expect(t, auditor, 1, "is running", args...)
	must.Return(auditor.Fetch(auditor.AuditURL + "/healthz"))(t)
	for uri, want := range content {
		if auditor.Run("cat", uri) != want {
			t.Errorf("%s differs", uri)
		}
		break
	}
	follower.Stop()
	auditor.Fsck(t)

	publisher := site.AddPublisher("Acme-Corp-Wakanda", "--adopt")
	owned := 0
	for uri := range content {
		if journal.Base(sampleBase + "Acme-Corp-Wakanda/").Contains(journal.URI(uri)) {
			owned++
		}
	}
	if listed := must.Return(publisher.List(t.Context()))(t); len(listed) != owned || owned == 0 {
		t.Errorf("the publisher has %d of its %d objects", len(listed), owned)
	}
	expect(t, site, 1, "has publishers", "import", "rrdp", path, "--follow")
	server.Stop()
}

func TestChangedDeltaIsReported(t *testing.T) {
	t.Parallel()
	dir, site := t.TempDir(), pubgittest.NewSite(t)
	path, _ := samples(t, dir, 2658, nil)
	expect(t, site, 2, "--init needs", "import", "rrdp", path, "--init")
	expect(t, site, 0, "Observe serial 2658", "import", "rrdp", path, "--init", "--observe")
	samples(t, dir, 2658, func(n *rrdpxml.Notification) { n.Deltas[2].Hash[0]++ })
	expect(t, site, 0, "delta 2656 changed after publication", "import", "rrdp", path)
	expect(t, site, 0, "delta-changed", "log", "--json")
}

func TestAnImportWarnsOfWhatValidatorsChokeOn(t *testing.T) {
	t.Parallel()
	const head = ` xmlns="http://www.ripe.net/rpki/rrdp" version="1" session_id="9df4b597-af9e-4dca-bdda-719cce2c4e28" serial="1"`
	dir, snapshot := t.TempDir(), `<snapshot`+head+`><publish uri="`+sampleBase+`ca/tiny.roa">AAAA</publish></snapshot>`
	notification := `<notification` + head + `><snapshot uri="https://rrdp.example.net/snapshot.xml" hash="` + pubgittest.HashOf(snapshot) + `"/></notification>`
	must.Succeed(t, os.WriteFile(filepath.Join(dir, "snapshot.xml"), []byte(snapshot), 0o600))
	must.Succeed(t, os.WriteFile(filepath.Join(dir, "notification.xml"), []byte(notification), 0o600))
	expect(t, pubgittest.NewSite(t).Init(sampleBase), 0, "ca/tiny.roa: the object is too small", "import", "rrdp", filepath.Join(dir, "notification.xml"))
}

package e2e

import (
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
)

func TestMain(m *testing.M) { pubgittest.Main(m) }

// A demo is "pubgit demo", changing a ROA only when it is told to.
type demo struct {
	*pubgittest.Site
	process   *pubgittest.Process
	t         *testing.T
	rsyncPort string
	mended    bool
}

func startDemo(t *testing.T) *demo {
	d := &demo{Site: pubgittest.NewSite(t), t: t, rsyncPort: pubgittest.FreePort(t)}
	d.start()
	return d
}

func (d *demo) start(flags ...string) {
	d.process = pubgittest.Start(d.t, d.Command(append([]string{"demo", "--data", d.Dir, "--every", "0s", "--rsync-port", d.rsyncPort,
		"--listen", d.IP.String() + ":8181", "--audit-listen", d.IP.String() + ":8182"}, flags...)...))
	d.process.Until("the demo is ready", func() bool { return strings.Contains(d.process.Output(), "rsyncd.conf") })
	d.Trust(filepath.Join(d.Dir, "tls.pem"))
}

func (d *demo) tal() string { return filepath.Join(d.Dir, "demo.tal") }

func (d *demo) module() string { return "rsync://localhost:" + d.rsyncPort + "/repo/" }

// change has a CA change a ROA, and waits for the serial.
func (d *demo) change() {
	serial := d.Notification().Serial
	must.Return(io.WriteString(d.process.Stdin, "\n"))(d.t)
	d.process.Until("the next serial", func() bool { return d.Notification().Serial > serial })
}

// want asks the CAs, and not the server, what they have published.
func (d *demo) want() []string {
	var saved struct{ Hierarchy json.RawMessage }
	must.Succeed(d.t, json.Unmarshal(must.Return(os.ReadFile(filepath.Join(d.Dir, "demo", "ca.json")))(d.t), &saved))
	var payloads []rpki.Payload
	for _, ca := range must.Return(democa.Load(saved.Hierarchy, democa.Config{Base: d.module()}))(d.t).Children() {
		if ca.Name() != "west" || d.mended {
			payloads = append(payloads, ca.Payloads()...)
		}
	}
	return pubgittest.Payloads(payloads)
}

func (d *demo) validate(v *pubgittest.Validator) {
	d.t.Helper()
	if got, log := v.Run(); len(got) < 4 || !slices.Equal(got, d.want()) {
		d.t.Fatalf("got %v\nwant %v\n%s", got, d.want(), log)
	}
}

// metric returns the value of one series.
func metric(t *testing.T, s *pubgittest.Site, series string) float64 {
	t.Helper()
	text := must.Return(s.Fetch(s.AuditURL + "/metrics"))(t)
	m := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(series) + ` (.*)$`).FindSubmatch(text)
	if m == nil {
		t.Fatalf("no series %s in\n%s", series, text)
	}
	return must.Return(strconv.ParseFloat(string(m[1]), 64))(t)
}

// fetches runs f, and checks by the server's count what was fetched meanwhile.
func fetches(t *testing.T, s *pubgittest.Site, snapshots, deltas float64, f func()) {
	t.Helper()
	count := func(file string) float64 {
		return metric(t, s, `pubgit_rrdp_requests_total{file="`+file+`",status="200"}`)
	}
	snapshotsBefore, deltasBefore := count("snapshot"), count("delta")
	f()
	if s, d := count("snapshot")-snapshotsBefore, count("delta")-deltasBefore; s != snapshots || d != deltas {
		t.Errorf("%v snapshots and %v deltas were fetched, want %v and %v", s, d, snapshots, deltas)
	}
}

func TestValidatorsAcceptTheDemo(t *testing.T) {
	t.Parallel()
	d := startDemo(t)
	client := pubgittest.RPKIClient(t, d.tal(), d.Root)
	fetches(t, d.Site, 1, 0, func() { d.validate(client) })
	fetches(t, d.Site, 1, 0, func() { d.validate(pubgittest.FORT(t, d.tal(), d.Root)) })
	d.change()
	d.change()
	fetches(t, d.Site, 0, 2, func() { d.validate(client) })

	// The printed commands undo the demo's bad publish.
	hint := regexp.MustCompile(`(?m) (rollback .*)$`).FindStringSubmatch(d.process.Output())
	serial := d.Notification().Serial
	d.Run(append(strings.Fields(hint[1]), "--yes")...)
	d.process.Until("the rollback's serial", func() bool { return d.Notification().Serial > serial })
	d.mended = true
	fetches(t, d.Site, 0, 1, func() { d.validate(client) })

	d.AwaitRsync(d.module(), d.Snapshot(d.Notification()))
	d.Rsyncd("127.0.0.1", d.rsyncPort)
	// The locator's first line is the anchor's https URL.
	_, byRsync, _ := strings.Cut(string(must.Return(os.ReadFile(d.tal()))(t)), "\n")
	tal := filepath.Join(filepath.Dir(d.Dir), "rsync.tal")
	must.Succeed(t, os.WriteFile(tal, []byte(byRsync), 0o644))
	fetches(t, d.Site, 0, 0, func() { d.validate(pubgittest.RPKIClient(t, tal, d.Root, "-R")) })

	session := d.Notification().Session
	d.process.Stop()
	d.Fsck(t)
	d.start()
	if d.Notification().Session != session {
		t.Error("a restart changed the session")
	}
	d.validate(client)
}

// Debian's FORT keeps its RRDP state in memory, so it takes deltas only as a
// server, which polls once a minute at the most.
func TestFORTTakesDeltas(t *testing.T) {
	testenv.OnlyInCI(t) // FORT's shortest interval is a minute
	d, dir := startDemo(t), t.TempDir()
	args := pubgittest.FORTArgs(t, dir, d.tal(), d.Root, "--mode=server", "--server.address", d.IP.String(), "--server.port", "8323", "--server.interval.validation", "60")
	var fort *pubgittest.Process
	agrees := func() {
		want := d.want()
		fort.Until("FORT has the ROAs", func() bool {
			csv, _ := os.ReadFile(filepath.Join(dir, "roas.csv"))
			return slices.Equal(pubgittest.ParsePayloads(string(csv)), want)
		})
	}
	fetches(t, d.Site, 1, 0, func() {
		cmd := exec.Command(testenv.Program(t, "fort"), append(args, "--log.output=console", "--validation-log.output=console")...)
		cmd.Env = []string{}
		fort = pubgittest.Start(t, cmd)
		agrees()
	})
	fetches(t, d.Site, 0, 1, func() {
		// FORT asks what has changed since its own last visit, in whole seconds.
		visit := time.Now().Unix()
		testenv.Eventually(t, "the next second", func() bool { return time.Now().Unix() > visit })
		d.change()
		t.Parallel() // only now, so that FORT's minute passes while the other tests run
		agrees()
	})
}

func TestTheDemoLeavesARealRepositoryAlone(t *testing.T) {
	t.Parallel()
	s := pubgittest.NewSite(t).Init(module)
	if _, stderr, status := s.Try(nil, "demo", "--data", s.Dir, "--listen", "127.0.0.1:0"); status != 1 || !strings.Contains(stderr, "not a demo's") {
		t.Errorf("status %d: %s", status, stderr)
	}
}

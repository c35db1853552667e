package krill

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/test/kit/must"
	. "example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/publish/setup"
)

var handles = []journal.Handle{"north", "notes", "registry", "ta"}

// A fixture is a copy of a real Krill's data, and a place to import it to.
type fixture struct {
	Options
	t      *testing.T
	target node.Dir
	// Given is the path that the operator gives, if that is not the directory.
	Given string
}

func recorded(t testing.TB, path ...string) string {
	return filepath.Join(testenv.Root(t), "testdata", "krill", filepath.Join(path...))
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, target: node.Dir(filepath.Join(testenv.ScratchDir(t), "pubgit"))}
	response := f.response("ta")
	f.Options = Options{
		Path: testenv.ScratchDir(t), ServiceBase: strings.TrimSuffix(response.ServiceURI, "rfc8181/ta/"),
		By: journal.Attribution{Operator: "tester"}, Now: response.Anchor.NotBefore.Add(time.Hour),
	}
	must.Succeed(t, os.CopyFS(f.Path, os.DirFS(recorded(t, "data"))))
	return f
}

func (f *fixture) response(h journal.Handle) *setup.RepositoryResponse {
	return must.Return(setup.ParseRepositoryResponse(must.Return(os.ReadFile(recorded(f.t, "answers", string(h)+".xml")))(f.t)))(f.t)
}

// find returns the files that match, shortest name first, so that numbers rise.
func (f *fixture) find(pattern string) []string {
	f.t.Helper()
	paths := must.Return(filepath.Glob(filepath.Join(f.Path, pattern)))(f.t)
	if len(paths) == 0 {
		f.t.Fatalf("the fixture has no %s", pattern)
	}
	slices.SortStableFunc(paths, func(a, b string) int { return len(a) - len(b) })
	return paths
}

func (f *fixture) write(path, text string) {
	must.Succeed(f.t, os.WriteFile(filepath.Join(f.Path, path), []byte(text), 0o600))
}

// conf has the operator give a krill.conf, which lies in the data directory.
func (f *fixture) conf(text string) {
	f.write("krill.conf", text)
	f.Given = filepath.Join(f.Path, "krill.conf")
}

func (f *fixture) remove(pattern string) {
	for _, path := range f.find(pattern) {
		must.Succeed(f.t, os.RemoveAll(path))
	}
}

func (f *fixture) replace(pattern, old, replacement string) {
	for _, path := range f.find(pattern) {
		must.Succeed(f.t, os.WriteFile(path, regexp.MustCompile(old).ReplaceAll(must.Return(os.ReadFile(path))(f.t), []byte(replacement)), 0o600))
	}
}

// log appends a file to one of Krill's logs.
func (f *fixture) log(dir, prefix, text string) {
	paths := f.find(dir + "/" + prefix + "-*.json")
	var last int
	must.Return(fmt.Sscanf(filepath.Base(paths[len(paths)-1]), prefix+"-%d", &last))(f.t)
	f.write(fmt.Sprintf("%s/%s-%d.json", dir, prefix, last+1), text)
}

func (f *fixture) change(change string) { f.log(contentDir, "wal", `{"changes":[`+change+`]}`) }

func (f *fixture) stage(publisher, path string) {
	f.change(fmt.Sprintf(`{"type":"rrdp_delta_staged","publisher":%q,"delta":{"publishes":[{"uri":%q,"base64":"AAAA"}],"updates":[],"withdraws":[]}}`,
		publisher, f.response("ta").Base+path))
}

// run imports, and checks that the source is left as it was.
func (f *fixture) run() (*Report, error) {
	f.t.Helper()
	before := must.Return(ReadTree(f.Path, ""))(f.t)
	o := f.Options
	o.Path = cmp.Or(f.Given, f.Path)
	report, err := Import(f.t.Context(), f.target, o)
	if !maps.Equal(before, must.Return(ReadTree(f.Path, ""))(f.t)) {
		f.t.Error("the source has changed")
	}
	if made := exists(string(f.target)); made != (err == nil && !f.DryRun) {
		f.t.Errorf("the target exists: %v, with the error %v", made, err)
	}
	return report, err
}

func (f *fixture) open() (*node.Node, *Report) {
	f.t.Helper()
	report := must.Return(f.run())(f.t)
	n := must.Return(node.Open(f.t.Context(), f.target, must.Return(settings.Load(string(f.target)))(f.t), slog.New(slog.DiscardHandler)))(f.t)
	f.t.Cleanup(func() { must.Succeed(f.t, n.Close()) })
	return n, report
}

// agreesWithKrill compares the publishers and their objects with Krill's answers.
func (f *fixture) agreesWithKrill(n *node.Node) {
	f.t.Helper()
	head := n.Journal.Head()
	var registered []journal.Handle
	for _, p := range must.Return(head.Publishers())(f.t) {
		registered = append(registered, p.Handle)
		var lines []string
		for o, err := range head.Owned(p.Handle) {
			must.Succeed(f.t, err)
			lines = append(lines, fmt.Sprintln(o.URI, HashOf(string(must.Return(o.Bytes())(f.t)))))
		}
		slices.Sort(lines)
		if got, want := strings.Join(lines, ""), string(must.Return(os.ReadFile(recorded(f.t, "answers", string(p.Handle)+".txt")))(f.t)); got != want {
			f.t.Errorf("%s has:\n%sbut Krill listed:\n%s", p.Handle, got, want)
		}
	}
	if slices.Sort(registered); !slices.Equal(registered, handles) {
		f.t.Errorf("the publishers are %v", registered)
	}
}

// serving brings RRDP up to date if asked, and returns a function that fetches from it.
func serving(t *testing.T, n *node.Node, update bool) func(url string) *RRDPFile {
	w := must.Return(n.RRDP())(t)
	if update {
		must.Succeed(t, w.Update(t.Context()))
	}
	return func(url string) *RRDPFile {
		t.Helper()
		recorder := httptest.NewRecorder()
		if http.StripPrefix("/rrdp", w).ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, url, nil)); recorder.Code != http.StatusOK {
			t.Fatalf("%s: status %d", url, recorder.Code)
		}
		return must.Return(ParseRRDP(recorder.Body.Bytes()))(t)
	}
}

func (f *fixture) notification() *RRDPFile {
	return must.Return(ParseRRDP(must.Return(os.ReadFile(f.find("repo/rrdp/notification.xml")[0]))(f.t)))(f.t)
}

func TestImport(t *testing.T) {
	f := newFixture(t)
	future := time.Now().Add(time.Minute)
	must.Succeed(t, os.Chtimes(f.find("repo/rrdp/notification.xml")[0], future, future))
	n, report := f.open()
	f.agreesWithKrill(n)
	old, url := f.notification(), f.response("ta").NotificationURI
	if report.Session != old.Session || report.Serial != old.Serial || report.Deltas != len(old.Elements)-1 || report.Deltas == 0 || report.Pending != 4 || report.Warnings != nil {
		t.Errorf("%+v", report)
	}
	if modified := n.Journal.LastSerial().Modified; !modified.After(future) {
		t.Errorf("a validator with Krill's notification would be told that it has not changed since %v", modified)
	}

	// It lists Krill's files, and serves their bytes.
	get := serving(t, n, false)
	if got := get(url); got.Serial != old.Serial || !slices.Equal(got.Elements, old.Elements) {
		t.Errorf("the notification is\n%s\nbut was\n%s", got.Raw, old.Raw)
	}
	for _, e := range old.Elements {
		if HashOf(string(get(e.URI).Raw)) != e.Hash {
			t.Errorf("%s has changed", e.URI)
		}
	}
	goesOnByDelta(t, n, url, get(old.Elements[0].URI))

	// Krill's anchor has no keyUsage, and still vouches for replies.
	anchor := must.Return(x509.ParseCertificate(n.Journal.Head().Config().Certificate))(t)
	if anchor.KeyUsage&x509.KeyUsageCRLSign != 0 {
		t.Error("the fixture's anchor has crlSign")
	}
	for _, at := range []time.Time{f.Now, anchor.NotAfter.AddDate(1, 0, 0)} {
		n.Anchors.Now = func() time.Time { return at }
		signer := cms.NewEESigner(n.Keys.Reply, cms.SignerOptions{Now: n.Anchors.Now})
		credentials := must.Return(n.Anchors.Credentials(nil))(t)
		must.Return(cms.Verify(must.Return(signer.SignWith(credentials, []byte("<reply/>")))(t), f.response("north").Anchor.Raw, cms.VerifyOptions{Time: at}))(t)
	}
}

// goesOnByDelta checks that the next serial's delta leads from a snapshot to its own.
func goesOnByDelta(t *testing.T, n *node.Node, url string, snapshot *RRDPFile) {
	t.Helper()
	get := serving(t, n, true)
	next, have, want := get(url), Content{}, Content{}
	if next.Session != snapshot.Session || next.Serial != snapshot.Serial+1 || len(next.Elements) < 3 {
		t.Fatalf("after serial %d comes\n%s", snapshot.Serial, next.Raw)
	}
	must.Succeed(t, errors.Join(have.Apply(snapshot), have.Apply(get(next.Elements[1].URI)), want.Apply(get(next.Elements[0].URI))))
	if !maps.Equal(have, want) {
		t.Error("the delta does not lead to the snapshot")
	}
}

func TestLargeSnapshotIsWrittenAnew(t *testing.T) {
	defer func(size int64) { maxVerbatimSnapshot = size }(maxVerbatimSnapshot)
	maxVerbatimSnapshot = 1000
	f := newFixture(t)
	n, _ := f.open()
	get, url := serving(t, n, false), f.response("ta").NotificationURI
	listed := get(url).Elements[0]
	snapshot := get(listed.URI)
	if listed.URI == f.notification().Elements[0].URI || HashOf(string(snapshot.Raw)) != listed.Hash {
		t.Errorf("the snapshot is %+v", listed)
	}
	goesOnByDelta(t, n, url, snapshot)
}

// saveState does to the changes that are not in RRDP what Krill's daily save does.
func (f *fixture) saveState() {
	c := must.Return(readContent(f.t.Context(), filepath.Join(f.Path, contentDir)))(f.t)
	var old struct {
		RRDP struct {
			Snapshot struct {
				Objects map[string]map[string]string `json:"publishers_current_objects"`
			}
		}
	}
	must.Succeed(f.t, decodeFile(f.find(contentDir + "/" + snapshotFile)[0], &old))
	staged := map[string]map[string]map[string]map[string]string{}
	for publisher, objects := range c.objects {
		staged[publisher] = map[string]map[string]map[string]string{}
		for uri := range old.RRDP.Snapshot.Objects[publisher] {
			staged[publisher][uri] = map[string]map[string]string{"Withdraw": {"uri": uri}}
		}
		for uri, p := range objects {
			kind := "Publish"
			if staged[publisher][uri] != nil {
				kind = "Update"
			}
			staged[publisher][uri] = map[string]map[string]string{kind: {"uri": uri, "base64": base64.StdEncoding.EncodeToString(must.Return(p.read())(f.t).Bytes())}}
		}
	}
	f.write(contentDir+"/"+snapshotFile, fmt.Sprintf(`{"revision":9999,"rrdp":{"staged_elements":%s,"session":%q,"serial":%d,"snapshot":%s}}`,
		must.Return(json.Marshal(staged))(f.t), c.session, c.serial, must.Return(json.Marshal(old.RRDP.Snapshot))(f.t)))
}

func TestSameStateInOtherForms(t *testing.T) {
	t.Parallel()
	for name, edit := range map[string]func(*fixture){
		"no snapshot of the publishers":  func(f *fixture) { f.remove(accessDir + "/" + snapshotFile) },
		"staged changes in the snapshot": (*fixture).saveState,
		"a failed command":               func(f *fixture) { f.log(accessDir, "command", `{"effect":{"result":"error","msg":"no"}}`) },
		"a publisher removed with its objects": func(f *fixture) {
			f.stage("gone", "gone/a.roa")
			f.change(`{"type":"publisher_removed","publisher":"gone"}`)
		},
		"a pid that another program has now": func(f *fixture) { f.write("krill.pid", fmt.Sprint(os.Getpid())) },
		"a repo_dir": func(f *fixture) {
			f.RepoDir = filepath.Join(testenv.ScratchDir(f.t), "moved")
			must.Succeed(f.t, os.Rename(filepath.Join(f.Path, "repo"), f.RepoDir))
		},
		"a storage_uri": func(f *fixture) { f.Given = "local://" + f.Path },
		"a krill.conf": func(f *fixture) {
			must.Succeed(f.t, os.Rename(filepath.Join(f.Path, "repo"), filepath.Join(f.Path, "moved")))
			f.conf(fmt.Sprintf("\ufeffstorage_uri = 'local://%s'\r\nrepo_dir = 'moved'\r\nservice_uri = %q\r\n[testbed]\r\nta_uri = 'x'\r\n", f.Path, f.ServiceBase))
			f.ServiceBase = ""
		},
		"an older krill.conf": func(f *fixture) { f.conf(`data_dir = "."`) },
		"a new session":       func(f *fixture) { f.NewSession = true; f.remove("repo") },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			edit(f)
			n, report := f.open()
			if f.agreesWithKrill(n); (n.Journal.LastSerial() == nil) != f.NewSession || (report.Pending != 4 && !f.NewSession) {
				t.Errorf("%+v", report)
			}
		})
	}
}

func TestWarnings(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Now = f.Now.AddDate(60, 0, 0)
	f.stage("ta", "north/stray.roa")
	_, report := f.open()
	text := strings.Join(report.Warnings, "\n")
	for _, want := range []string{
		"the server's certificate expired", "anchor of north expired", `1 of the objects that "ta" published will belong to north`,
		"whole repository over " + f.response("north").Base + "stray.roa: the object is too small",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	const state = contentDir + "/" + snapshotFile
	for want, edit := range map[string]func(*fixture){
		"older than 0.14":              func(f *fixture) { f.remove("properties"); f.write("pubd/version", `"0.13.1"`) },
		`Krill "0.17.0"`:               func(f *fixture) { f.log("properties/main", "command", upgrade) },
		"not a publication server":     func(f *fixture) { f.remove("pubd") },
		"nothing else holds":           func(f *fixture) { f.remove(state) },
		"empty or cut short":           func(f *fixture) { f.write(state, "") },
		`"revision" is missing`:        func(f *fixture) { f.replace(state, `"revision"`, `"edition"`) },
		"though later files are there": func(f *fixture) { must.Succeed(f.t, os.Remove(f.find(contentDir + "/wal-*")[0])) },
		`change has the type "split"`:  func(f *fixture) { f.change(`{"type":"split"}`) },
		`event has the type "renamed"`: func(f *fixture) {
			f.log(accessDir, "command", `{"effect":{"result":"success","events":[{"type":"renamed"}]}}`)
		},
		"in an HSM":                      func(f *fixture) { f.remove("keys") },
		"is not a handle":                func(f *fixture) { f.replace(accessDir+"/*", `"notes"`, `"no//tes"`) },
		"capitals":                       func(f *fixture) { f.replace(accessDir+"/*", `rsync://`, `rsync://A`) },
		"and by another":                 func(f *fixture) { f.stage("ta", "notes/b.txt") },
		"starts with a dot":              func(f *fixture) { f.stage("north", "north/.git") },
		"both an object and a directory": func(f *fixture) { f.stage("notes", "notes/b.txt/c.txt") },
		"--repo-dir":                     func(f *fixture) { f.remove("repo") },
		"delta.xml: no such file":        func(f *fixture) { f.remove("repo/rrdp/*/*/*/delta.xml") },
		"does not have the hash":         func(f *fixture) { f.replace("repo/rrdp/*/*/*/snapshot.xml", `</snapshot>`, " $0") },
		"no plain path":                  func(f *fixture) { f.replace("repo/rrdp/notification.xml", `/rrdp/`, "/rrdp/../") },
		"has serial 1 of other":          func(f *fixture) { f.change(`{"type":"session_reset","reset":{"session":"other","snapshot":{}}}`) },
		"not from one moment":            func(f *fixture) { f.remove(contentDir + "/wal-*") },
		"the service base":               func(f *fixture) { f.ServiceBase = "publish.example.net" },
		"--service-base":                 func(f *fixture) { f.ServiceBase = "" },
		"is not on a disk":               func(f *fixture) { f.conf(`storage_uri = "memory://1"`) },
		"nor a krill.conf: line 2":       func(f *fixture) { f.conf("\n<xml/>") },
		"if the data is elsewhere":       func(f *fixture) { f.conf("") },
		"never writes to": func(f *fixture) {
			link := filepath.Join(testenv.ScratchDir(f.t), "link")
			must.Succeed(f.t, os.Symlink(filepath.Join(f.Path, "keys"), link))
			f.target = node.Dir(filepath.Join(link, "new", "data"))
		},
		"is still running": func(f *fixture) {
			program := filepath.Join(testenv.ScratchDir(f.t), "krill")
			must.Succeed(f.t, os.Symlink(testenv.Program(f.t, "sh"), program))
			f.write("other.pid", fmt.Sprint(Start(f.t, exec.Command(program)).Pid))
			f.conf("storage_uri = '.'\npid_file = 'other.pid'")
		},
	} {
		t.Run(want, func(t *testing.T) {
			f := newFixture(t)
			edit(f)
			for _, f.DryRun = range []bool{true, false} {
				if _, err := f.run(); err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("dry run %v: %v", f.DryRun, err)
				}
			}
		})
	}
}

const upgrade = `{"effect":{"result":"success","events":[{"type":"krill_version_upgraded","old":"0.16.0","new":"0.17.0"}]}}`

// meddler is a context that runs a function once the import has begun to write.
type meddler struct {
	context.Context
	target node.Dir
	meddle func()
}

func (m *meddler) Err() error {
	if meddle := m.meddle; meddle != nil && exists(m.target.Keys()) {
		m.meddle = nil
		meddle()
	}
	return m.Context.Err()
}

func TestLateFailureLeavesNothing(t *testing.T) {
	t.Parallel()
	for _, want := range []error{errChanged, context.Canceled} {
		f := newFixture(t)
		ctx, cancel := context.WithCancel(t.Context())
		m := &meddler{ctx, f.target, cancel}
		if errors.Is(want, errChanged) {
			m.meddle = func() { f.stage("north", "north/late.roa") }
		}
		if _, err := Import(m, f.target, f.Options); !errors.Is(err, want) || exists(string(f.target)) {
			t.Errorf("got %v, want %v and no directory", err, want)
		}
		cancel()
	}
}

func FuzzContent(f *testing.F) {
	const empty = `{"revision":0,"rrdp":{"session":"s","serial":1,"snapshot":{"publishers_current_objects":{"a":{"rsync://h/m/a": "AA\/A"}}},"staged_elements":{"a":{"u":{"Update":{"uri":"u","base64":"AAAA"}}}}}}`
	f.Add([]byte(empty), []byte(`{"changes":[{"type":"session_reset","reset":{"session":"t","snapshot":[{}]}}]}`))
	f.Add([]byte(empty), []byte(`{"changes":[{"type":"rrdp_delta_staged","publisher":"a","delta":{"publishes":[{"uri":"rsync://H/m/b","base64":"AAAA"}],"updates":[],"withdraws":[{"uri":"u"}]}}]}`))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, snapshot, wal []byte) {
		must.Succeed(t, errors.Join(os.WriteFile(filepath.Join(dir, snapshotFile), snapshot, 0o600), os.WriteFile(filepath.Join(dir, "wal-0.json"), wal, 0o600)))
		c, err := readContent(t.Context(), dir)
		if err != nil {
			return
		}
		if !json.Valid(bytes.TrimSpace(snapshot)) && len(snapshot) < 10000 {
			t.Fatal("it took a snapshot that is not JSON")
		}
		for _, objects := range c.objects {
			for _, p := range objects {
				must.Return(p.read())(t)
			}
		}
	})
}

package backup

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/cluster/bucket"
	"example.org/pubgit/internal/codec/bpki"
	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/anchors"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/test/kit/buckettest"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/journal"
	"example.org/pubgit/rrdp"
)

const someSettings = "# ours\ncheck = \"reject\"\n"

// A source is an open data directory with some history and a serial.
type source struct {
	*journaltest.Repo
	dir node.Dir
	t   testing.TB
}

func newSource(t testing.TB) *source {
	r := journaltest.NewWithAnchor(t, must.Return(bpki.NewAnchor(democa.Key(0), time.Now()))(t).Raw)
	s := &source{r, node.Dir(r.Dir), t}
	keys := &node.Keys{Journal: r.Options.Key, Anchors: anchors.Files{"bpki-ta.key": anchors.InFile(democa.Key(0)).Encode()}, Reply: democa.Key(1)}
	must.Succeed(t, errors.Join(keys.Save(s.dir.Keys()), os.WriteFile(settings.Path(r.Dir), []byte(someSettings), 0o644)))
	r.Add("aspen")
	r.Publish("aspen", map[string][]byte{"a.roa": []byte("first"), "b.roa": []byte("stays")})
	r.Publish("aspen", map[string][]byte{"a.roa": []byte("second")})
	must.Succeed(t, must.Return(rrdp.Open(r.Journal, s.dir.RRDP(), rrdp.Options{Logger: r.Options.Logger}))(t).Update(t.Context()))
	return s
}

func (s *source) backup() []byte {
	s.t.Helper()
	var out bytes.Buffer
	must.Return(Write(s.t.Context(), s.dir, &out, time.Now()))(s.t)
	return out.Bytes()
}

func newDir(t testing.TB) node.Dir { return node.Dir(filepath.Join(testenv.ScratchDir(t), "data")) }

func restore(t testing.TB, dir node.Dir, data []byte) (*Restored, error) {
	return Restore(t.Context(), dir, bytes.NewReader(data), RestoreOptions{})
}

// checkRestored compares a directory with the source's state.
func (s *source) checkRestored(dir node.Dir, want *journal.State) {
	s.t.Helper()
	keys := must.Return(node.LoadKeys(dir.Keys()))(s.t)
	j := must.Return(journal.Open(s.t.Context(), dir.Journal(), journal.Options{Key: keys.Journal}))(s.t)
	defer j.Close()
	if j.Head().Commit().ID != want.Commit().ID || !maps.Equal(journaltest.Contents(s.t, j.Head()), journaltest.Contents(s.t, want)) {
		s.t.Errorf("restored commit %s, want %s", j.Head().Commit().ID, want.Commit().ID)
	}
	if serial := j.LastSerial(); serial.Session == s.LastSerial().Session || serial.Number != 1 || serial.Commit != want.Commit().ID {
		s.t.Errorf("the session was not reset: %+v", serial)
	}
}

func wantNothingAt(t testing.TB, dir node.Dir) {
	t.Helper()
	if entries, err := os.ReadDir(string(dir)); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a failed restore left %v (%v)", entries, err)
	}
}

func TestRoundTrip(t *testing.T) {
	s, dir, file := newSource(t), newDir(t), filepath.Join(testenv.ScratchDir(t), "backup.tar")
	for range 2 { // the second replaces the first
		must.Return(WriteFile(t.Context(), s.dir, file, time.Now()))(t)
	}
	data := must.Return(os.ReadFile(file))(t)
	must.Return(restore(t, dir, data))(t)
	s.checkRestored(dir, s.Head())
	testenv.Run(t, "git", "-C", dir.Journal(), "fsck", "--strict")
	testenv.Run(t, "git", "-C", dir.Journal(), "verify-commit", "main", "rrdp")
	if got := must.Return(os.ReadFile(settings.Path(string(dir))))(t); string(got) != someSettings {
		t.Errorf("the settings are %q", got)
	}
	for path, want := range map[string]fs.FileMode{file: 0o600, dir.Keys(): 0o700, filepath.Join(dir.Keys(), "journal.key"): 0o600} {
		if got := must.Return(os.Stat(path))(t).Mode().Perm(); got != want {
			t.Errorf("%s has mode %v", path, got)
		}
	}
	if _, err := restore(t, dir, data); err == nil || !strings.Contains(err.Error(), "already holds a repository") {
		t.Errorf("restoring over a repository: %v", err)
	}
	s.checkRestored(dir, s.Head())
}

func TestStockToolsReadIt(t *testing.T) {
	s := newSource(t)
	cmd := exec.Command("sh", "-ec", `tar -x; cd pubgit-backup; sha256sum --check --quiet SHA256SUMS
		git -C history.git fsck --strict --no-dangling; git -C history.git show main:rsync/rpki.example/repo/aspen/a.roa`)
	cmd.Dir, cmd.Stdin = testenv.ScratchDir(t), bytes.NewReader(s.backup())
	if out, err := cmd.CombinedOutput(); err != nil || string(out) != "second" {
		t.Errorf("%v: %s", err, out)
	}
}

// A stalled is a reader of a backup that is slow to take the first bytes.
type stalled struct {
	bytes.Buffer
	meanwhile func()
}

func (w *stalled) Write(p []byte) (int, error) {
	if w.Len() == 0 {
		w.meanwhile()
	}
	return w.Buffer.Write(p)
}

func TestCommitsAndMergesGoOnMeanwhile(t *testing.T) {
	s, dir := newSource(t), newDir(t)
	want := s.Head()
	out := &stalled{meanwhile: func() {
		s.Publish("aspen", map[string][]byte{"a.roa": []byte("too late")})
		must.Succeed(t, s.Store().Compact(t.Context()))
	}}
	must.Return(Write(t.Context(), s.dir, out, time.Now()))(t)
	must.Return(restore(t, dir, out.Bytes()))(t)
	s.checkRestored(dir, want)
}

func TestWhatStockGitLeaves(t *testing.T) {
	s, dir := newSource(t), newDir(t)
	// Packed refs, a pack of git's own, and a newest commit that is only loose objects.
	s.Git("gc", "--quiet", "--aggressive")
	packs := filepath.Join(s.GitDir(), "objects", "pack", "*.pack")
	before := must.Return(filepath.Glob(packs))(t)
	s.Publish("aspen", map[string][]byte{"c.roa": []byte("loose")})
	for _, pack := range must.Return(filepath.Glob(packs))(t) {
		if !slices.Contains(before, pack) {
			testenv.Run(t, "sh", "-ec", `exec <"$1.pack"; rm -f "$1.pack" "$1.idx"; git -C "$0" unpack-objects -q`, s.GitDir(), strings.TrimSuffix(pack, ".pack"))
		}
	}
	must.Return(restore(t, dir, s.backup()))(t)
	s.checkRestored(dir, s.Head())
}

// rewrite returns a backup with each file changed by edit, and its hashes to match.
func rewrite(t *testing.T, data []byte, edit func(name string, content []byte) (string, []byte)) []byte {
	var out bytes.Buffer
	in, a := tar.NewReader(bytes.NewReader(data)), &archive{ctx: t.Context(), out: tar.NewWriter(&out)}
	must.Succeed(t, a.out.WriteHeader(must.Return(in.Next())(t)))
	for h := must.Return(in.Next())(t); h.Name != top+sumsFile; h = must.Return(in.Next())(t) {
		if name, content := edit(strings.TrimPrefix(h.Name, top), must.Return(io.ReadAll(in))(t)); name != "" {
			must.Succeed(t, a.addBytes(name, content))
		}
	}
	must.Succeed(t, errors.Join(a.addBytes(sumsFile, bytes.Clone(a.sums.Bytes())), a.out.Close()))
	return out.Bytes()
}

func TestRefusals(t *testing.T) {
	s := newSource(t)
	must.Succeed(t, s.Store().Compact(t.Context()))
	good := s.backup()
	replace := func(old, new string) []byte { return bytes.Replace(good, []byte(old), []byte(new), 1) }
	rename := func(old, new string) []byte {
		return rewrite(t, good, func(name string, content []byte) (string, []byte) {
			if strings.HasSuffix(name, old) {
				name = new
			}
			return name, content
		})
	}
	badHistory := rewrite(t, good, func(name string, content []byte) (string, []byte) {
		return name, bytes.Replace(content, []byte("first"), []byte("wrong"), 1)
	})
	cases := map[string][]byte{
		"not a pubgit backup": []byte("\x1f\x8b\x08"),
		"format version 2, and this pubgit reads up to version 1": replace(`"format": 1`, `"format": 2`),
		"pubgit.toml does not have the hash":                      replace("# ours", "# Ours"),
		".pack does not have the hash":                            replace("stays", "Stays"),
		"invalid tar header":                                      replace(top+"keys/", top+"Keys/"),
		`"keys/../../x.key" does not belong`:                      rename("journal.key", "keys/../../x.key"),
		`"history.git/config" does not belong`:                    rename("HEAD", gitDir+"config"),
		"journal.key":                                             rename("journal.key", ""),
		"no such object":                                          rename(".pack", ""),
		"--skip-audit":                                            badHistory,
	}
	for want, data := range cases {
		dir := newDir(t)
		if _, err := restore(t, dir, data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		wantNothingAt(t, dir)
	}
	dir := newDir(t)
	for size := len(bytes.TrimRight(good, "\x00")) - 1; size > 512; size = (size - 2048) &^ 255 {
		if _, err := restore(t, dir, good[:size]); !errors.Is(err, ErrTruncated) {
			t.Fatalf("cut to %d bytes: %v", size, err)
		}
		wantNothingAt(t, dir)
	}
	must.Return(Restore(t.Context(), dir, bytes.NewReader(badHistory), RestoreOptions{SkipAudit: true}))(t)
	s.checkRestored(dir, s.Head())
}

func TestFailedBackupKeepsTheLast(t *testing.T) {
	s, folder := newSource(t), testenv.ScratchDir(t)
	file := filepath.Join(folder, "backup.tar")
	must.Return(WriteFile(t.Context(), s.dir, file, time.Now()))(t)
	last := must.Return(os.ReadFile(file))(t)
	for name, want := range map[string]string{settings.Path(s.Dir): "not a pubgit backup", folder: "is a folder"} {
		if _, err := WriteFile(t.Context(), s.dir, name, time.Now()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("writing over %s: %v", name, err)
		}
	}
	pack := must.Return(filepath.Glob(filepath.Join(s.GitDir(), "objects", "pack", "*.pack")))(t)[0]
	data := must.Return(os.ReadFile(pack))(t)
	data[len(data)/2] ^= 1
	must.Succeed(t, errors.Join(os.Chmod(pack, 0o644), os.WriteFile(pack, data, 0)))
	if _, err := WriteFile(t.Context(), s.dir, file, time.Now()); err == nil || !strings.Contains(err.Error(), pack+" is damaged") {
		t.Errorf("with a damaged pack: %v", err)
	}
	if !bytes.Equal(must.Return(os.ReadFile(file))(t), last) || len(must.Return(os.ReadDir(folder))(t)) != 1 {
		t.Error("the last backup is not as it was, or not alone")
	}
}

// TestInterruptedRestore stops a restore for good at one operation after another.
func TestInterruptedRestore(t *testing.T) {
	s := newSource(t)
	must.Succeed(t, s.Store().Compact(t.Context()))
	data := s.backup()
	for at, finished := int64(0), false; !finished; at += 3 {
		dir := newDir(t)
		var count atomic.Int64
		stop := durable.Intercept(string(dir), func(op durable.Op, perform func() error) error {
			if count.Add(1) > at {
				return syscall.EIO
			} else if op.Kind == durable.OpSync || op.Kind == durable.OpSyncDir {
				return nil
			}
			return perform()
		})
		_, err := restore(t, dir, data)
		stop()
		if finished = err == nil; dir.Check() == nil {
			s.checkRestored(dir, s.Head())
		} else if finished {
			t.Fatal("a restore succeeded and made no repository")
		} else if at%10 == 0 {
			must.Succeed(t, os.RemoveAll(dir.Keys()))
			must.Return(restore(t, dir, data))(t)
			s.checkRestored(dir, s.Head())
		}
	}
}

func TestClusterNodeComesUpAlone(t *testing.T) {
	s, dir := newSource(t), newDir(t)
	const clustered = someSettings + "rrdp-store = \"s3://cdn/rrdp\"\n  'advertise'='127.0.0.1:8181'\n"
	member := cluster.Membership{Store: must.Return(bucket.ParseURL("s3://rpki/journal"))(t), Node: "one", Key: s.Head().Config().SigningKey}
	join := func() {
		must.Succeed(t, os.WriteFile(filepath.Join(s.GitDir(), "bucket.json"), must.Return(json.Marshal(member))(t), 0o644))
	}
	join()
	down := buckettest.Start(t).Proxy()
	down.Set(buckettest.Drop)
	buckettest.Setenv(t, down.Env())
	must.Succeed(t, os.WriteFile(settings.Path(s.Dir), []byte(clustered), 0o644))
	r := must.Return(restore(t, dir, s.backup()))(t)
	if got := must.Return(settings.Load(string(dir)))(t); got.RRDPStore != "" || got.Advertise != "" || got.Check != "reject" || len(r.Disabled) != 2 {
		t.Errorf("disabled %v, and left %+v", r.Disabled, got)
	}
	if m := must.Return(cluster.ReadMembership(dir.Journal()))(t); m != nil || r.Store != member.Store.String() || r.Doubt == "" {
		t.Errorf("the restored node belongs to %v, and came from %q", m, r.Store)
	}
	s.checkRestored(dir, s.Head())

	member.Replica = true
	join()
	s.backup() // it has been given the keys
	must.Succeed(t, os.RemoveAll(s.dir.Keys()))
	if _, err := Write(t.Context(), s.dir, io.Discard, time.Now()); err == nil || !strings.Contains(err.Error(), "replica") {
		t.Errorf("backing up a replica: %v", err)
	}
}

// FuzzUnpack checks that no archive has a file written outside its two folders.
func FuzzUnpack(f *testing.F) {
	s := newSource(f)
	must.Succeed(f, s.Store().Compact(f.Context()))
	f.Add(s.backup())
	f.Fuzz(func(t *testing.T, data []byte) {
		root := testenv.ScratchDir(t)
		u := &unpacker{ctx: t.Context(), in: tar.NewReader(bytes.NewReader(data)), gitDir: root + "/a/git", keysDir: root + "/a/keys"}
		defer durable.Intercept(root, func(op durable.Op, perform func() error) error {
			if op.Kind == durable.OpSync || op.Kind == durable.OpSyncDir {
				return nil
			} else if op.Kind == durable.OpRename && !strings.HasPrefix(op.Path, u.gitDir+"/") && !strings.HasPrefix(op.Path, u.keysDir+"/") {
				t.Errorf("wrote %s", op.Path)
			}
			return perform()
		})()
		if err := u.unpack(); err == nil && u.info.Format != formatVersion {
			t.Errorf("accepted %+v", u.info)
		}
	})
}

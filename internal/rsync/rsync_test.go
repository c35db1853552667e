package rsync

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/journal"
)

type files = map[string][]byte

type fixture struct {
	*journaltest.Repo
	t    *testing.T
	dir  string
	opts Options
	w    *Writer
	// hook, if set, sees each change in dir. Syncs go no further, for speed.
	hook durable.Interceptor
}

func newFixture(t *testing.T, opts Options) *fixture {
	f := &fixture{Repo: journaltest.New(t), t: t, opts: opts}
	f.opts.IndexDir = f.Options.IndexDir
	f.dir, f.opts.Now, f.opts.Logger = filepath.Join(f.Dir, "rsync"), f.Now, slog.New(slog.DiscardHandler)
	t.Cleanup(durable.Intercept(f.dir, func(op durable.Op, perform func() error) error {
		if strings.HasPrefix(string(op.Kind), "sync") {
			perform = func() error { return nil }
		}
		if f.hook != nil {
			return f.hook(op, perform)
		}
		return perform()
	}))
	f.Add("ca")
	f.restart()
	return f
}

func (f *fixture) restart() {
	var err error
	f.w, err = Open(f.Journal, f.dir, f.opts)
	must.Succeed(f.t, err)
}

// serial publishes, and records a serial.
func (f *fixture) serial(query files) {
	f.t.Helper()
	last, s := f.LastSerial(), journal.Serial{Session: "s", Number: 1, Commit: f.Publish("ca", query).ID, Snapshot: new(journal.SerialFile)}
	if last != nil {
		s.Number += last.Number
	}
	_, err := f.RecordSerial(f.t.Context(), last, s, nil)
	must.Succeed(f.t, err)
}

func (f *fixture) update(query files) {
	f.t.Helper()
	if query != nil {
		f.serial(query)
	}
	must.Succeed(f.t, f.w.Update(f.t.Context()))
	if f.checkTrees(); parseName(f.current()).commit != f.LastSerial().Commit {
		f.t.Fatalf("%s is current", f.current())
	}
}

func (f *fixture) current() string {
	name, _ := os.Readlink(filepath.Join(f.dir, Current))
	return name
}

// checkTrees holds every named tree to its commit, and returns their number.
func (f *fixture) checkTrees() (n int) {
	f.t.Helper()
	entries, err := os.ReadDir(f.dir)
	must.Succeed(f.t, err)
	for _, e := range entries {
		if tree := parseName(e.Name()); tree != nil {
			state, err := f.At(tree.commit)
			must.Succeed(f.t, err)
			if n++; !maps.Equal(readTree(f.t, filepath.Join(f.dir, e.Name())), journaltest.Contents(f.t, state)) {
				f.t.Fatalf("%s does not have its commit's objects", e.Name())
			}
		}
	}
	return n
}

// readTree also checks modes and the times of directories, and that none is empty.
func readTree(t *testing.T, dir string) map[journal.URI]string {
	t.Helper()
	all := map[journal.URI]string{}
	must.Succeed(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		must.Succeed(t, err)
		info, path := stat(t, dir, name), filepath.Join(dir, name)
		if e.IsDir() {
			if entries, _ := os.ReadDir(path); !info.ModTime().Equal(dirTime) || info.Mode().Perm() != 0o755 || (len(entries) == 0 && name != ".") {
				t.Fatalf("%s is %s, of %s, with %d entries", path, info.Mode(), info.ModTime(), len(entries))
			}
			return nil
		}
		data, err := os.ReadFile(path)
		if all[journal.URI(journaltest.Base)+journal.URI(name)] = string(data); info.Mode() != 0o644 {
			t.Fatalf("%s is %s", path, info.Mode())
		}
		return err
	}))
	return all
}

func stat(t *testing.T, path ...string) fs.FileInfo {
	t.Helper()
	info, err := os.Stat(filepath.Join(path...))
	must.Succeed(t, err)
	return info
}

func TestTreesShareFilesAndNeverChangeThem(t *testing.T) {
	f := newFixture(t, Options{MaxTrees: 2})
	defer syscall.Umask(syscall.Umask(0o077))
	f.update(files{"same": []byte("1"), "changes": []byte("1"), "x/y/z": []byte("1"), "file": []byte("1")})
	first := f.current()
	f.update(files{"changes": []byte("2"), "x/y/z": nil, "file": nil, "file/below": []byte("1")})
	old, now := stat(t, f.dir, first, "ca/changes"), stat(t, f.dir, Current, "ca/changes")
	if !os.SameFile(stat(t, f.dir, first, "ca/same"), stat(t, f.dir, Current, "ca/same")) || old.ModTime().Equal(now.ModTime()) {
		t.Error("an unchanged file is not shared, or a changed one has kept its time")
	}
	if mode := stat(t, f.dir).Mode().Perm(); mode != 0o755 || filepath.IsAbs(first) {
		t.Errorf("the directory is %s, and the link is to %s", mode, first)
	}
	f.update(files{"x": []byte("1"), "file/below": nil})
	f.update(files{"x": nil, "same": nil, "changes": nil})
	if f.update(files{"x/y": []byte("1")}); f.checkTrees() != 4 {
		t.Errorf("there are %d trees, beside a bound of 2 old ones", f.checkTrees())
	}
}

func TestExpiredTreesAreBroughtForward(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Options{})
	many := files{}
	for i := range 200 {
		many[fmt.Sprintf("%d/%d", i/10, i)] = []byte("1")
	}
	f.update(many)
	first := f.current()
	f.Skip(5 * time.Hour)
	f.update(files{"0/0": []byte("2")})
	f.Skip(119 * time.Minute)
	f.restart()
	f.update(files{"0/0": []byte("3")})
	inode := stat(t, f.dir, first)

	f.Skip(2 * time.Minute)
	f.restart()
	operations := 0
	f.hook = func(_ durable.Op, perform func() error) error { operations++; return perform() }
	if f.update(files{"0/0": []byte("4")}); operations > 40 || !os.SameFile(inode, stat(t, f.dir, f.w.spare.name)) {
		t.Errorf("the expired tree was not used again: %d operations", operations)
	}
	f.Skip(3 * time.Hour)
	if f.update(nil); f.checkTrees() != 2 {
		t.Errorf("%d trees stay after a quiet spell", f.checkTrees())
	}
}

func TestRemovalGivesWayToASerial(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Options{})
	for i := range 8 {
		f.update(files{"a": fmt.Append(nil, i)})
	}
	f.Skip(3 * time.Hour)
	f.hook = func(_ durable.Op, perform func() error) error {
		f.hook = nil
		f.serial(files{"a": []byte("arrives meanwhile")})
		return perform()
	}
	if must.Succeed(t, f.w.Update(t.Context())); f.checkTrees() != 8 {
		t.Errorf("%d of 9 trees stay, where only one should have gone", f.checkTrees())
	}
	if f.update(nil); f.checkTrees() != 4 {
		t.Errorf("%d trees stay in the end", f.checkTrees())
	}
}

func TestClockStepsBack(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Options{})
	f.update(files{"a": []byte("1")})
	f.opts.Now = func() time.Time { return f.Now().Add(-5 * time.Hour) }
	for i := range 2 {
		f.restart()
		f.update(files{"a": fmt.Append(nil, "v", i)})
	}
	if f.checkTrees() != 4 {
		t.Errorf("%d trees stay", f.checkTrees())
	}
}

func TestTooManyLinks(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Options{})
	f.hook = func(op durable.Op, perform func() error) error {
		if op.Kind == durable.OpLink {
			return syscall.EMLINK
		}
		return perform()
	}
	f.update(files{"a": []byte("1")})
	before := stat(t, f.dir, Current, "ca/a")
	f.update(files{"b": []byte("1")})
	if after := stat(t, f.dir, Current, "ca/a"); os.SameFile(before, after) || !before.ModTime().Equal(after.ModTime()) {
		t.Error("the file was not copied with its time")
	}
}

func TestDeletionIsRepaired(t *testing.T) {
	t.Parallel()
	f := newFixture(t, Options{MaxTrees: 1})
	f.update(files{"d/a": []byte("1"), "b": []byte("1")})
	for i, victims := range []string{".", Current, "2*", "spare-*", "*/ca/d", "spare-*/ca/b"} {
		paths, err := filepath.Glob(filepath.Join(f.dir, victims))
		for _, path := range paths {
			err = errors.Join(err, os.RemoveAll(path))
		}
		must.Succeed(t, err)
		f.Skip(auditEvery)
		f.serial(files{"b": fmt.Append(nil, "v", i)})
		if f.w.Update(t.Context()) != nil {
			must.Succeed(t, f.w.Update(t.Context()))
		}
		if !maps.Equal(readTree(t, filepath.Join(f.dir, Current)), journaltest.Contents(t, f.Head())) {
			t.Fatalf("%s did not come back", victims)
		}
	}
}

func TestTreesOfAnotherJournal(t *testing.T) {
	t.Parallel()
	lost, f := newFixture(t, Options{}), newFixture(t, Options{})
	lost.update(files{"lost": []byte("1")})
	must.Succeed(t, os.Rename(lost.dir, f.dir))
	f.serial(files{"a": []byte("1")})
	if must.Succeed(t, f.w.Update(t.Context())); !maps.Equal(readTree(t, filepath.Join(f.dir, Current)), journaltest.Contents(t, f.Head())) {
		t.Error("the tree was not replaced")
	}
}

// TestEveryOperationFails fails each change of an update: lost, or done but
// reported failed; alone, or with all after it, as in a crash.
func TestEveryOperationFails(t *testing.T) {
	for _, way := range []struct{ done, crash bool }{{false, false}, {true, false}, {true, true}} {
		t.Run(fmt.Sprintf("%+v", way), func(t *testing.T) {
			t.Parallel()
			f, version := newFixture(t, Options{MaxTrees: 1}), 0
			next := func() files {
				version++
				return files{"mft": fmt.Append(nil, version), fmt.Sprint(version, "/roa"): []byte("1"), fmt.Sprint(version-1, "/roa"): nil}
			}
			f.update(files{"0/roa": []byte("1"), "same": []byte("1")})
			f.update(next())
			for at := 1; ; at++ {
				count := 0
				f.serial(next())
				f.hook = func(_ durable.Op, perform func() error) error {
					switch count++; {
					case count < at || (count > at && !way.crash):
						return perform()
					case count == at && way.done:
						_ = perform()
					}
					return syscall.EIO
				}
				err := f.w.Update(t.Context())
				if f.hook = nil; (err == nil) != (count < at) || (err == nil && at < 40) {
					t.Fatalf("operation %d of %d: %v", at, count, err)
				} else if err == nil {
					break
				}
				f.checkTrees()
				if stat(t, f.dir, Current); way.crash {
					f.restart()
				}
				f.update(nil)
				f.update(next())
				if temps, _ := filepath.Glob(filepath.Join(f.dir, durable.TempPrefix+"*")); len(temps) > 0 {
					t.Fatalf("operation %d left %v", at, temps)
				}
			}
		})
	}
}

// TestTreesAreDurableBeforeTheyAreNamed follows what a loss of power would keep.
func TestTreesAreDurableBeforeTheyAreNamed(t *testing.T) {
	t.Parallel()
	f, unsynced, switches := newFixture(t, Options{MaxTrees: 1}), map[string]bool{}, 0
	f.hook = func(op durable.Op, perform func() error) error {
		err, parent := perform(), filepath.Dir(op.Path)
		switch {
		case err != nil || (op.Path == f.dir && op.Kind != durable.OpSyncDir):
		case op.Kind == durable.OpSyncAll:
			clear(unsynced)
		case op.Kind == durable.OpSync || op.Kind == durable.OpSyncDir:
			delete(unsynced, op.Path)
		case op.Kind == durable.OpRename:
			if switches++; len(unsynced) > 0 {
				t.Errorf("%s is named before %v is synced", op.Path, unsynced)
			}
			unsynced[f.dir] = true
		case unsynced[f.dir]:
			t.Errorf("%s changes before the last rename is synced", op.Path)
		case op.Kind == durable.OpWrite || op.Kind == durable.OpSetTime || op.Kind == durable.OpChmod:
			unsynced[op.Path] = true
		case parent != f.dir:
			delete(unsynced, op.Path)
			unsynced[parent] = true
		}
		return err
	}
	for i, n := range []int{1, 1, 3, maxSingleSyncs / 2, maxSingleSyncs, 1, 1, 1} {
		query := files{}
		for k := range n {
			query[fmt.Sprintf("%d/%d", i, k)] = []byte("1")
		}
		if i > 0 {
			query[fmt.Sprint(i-1, "/0")] = nil
		}
		f.update(query)
	}
	if len(unsynced) > 0 || switches == 0 {
		t.Errorf("unsynced after %d renames: %v", switches, unsynced)
	}
}

func TestRealDaemon(t *testing.T) {
	t.Parallel()
	program, f := testenv.Program(t, "rsync"), newFixture(t, Options{})
	query := files{}
	for _, name := range []string{"ripe.cer", "ripe.crl", "ripe.mft", "ripe.roa"} {
		query[name] = testenv.ReadShared(t, "samples/objects/"+name)
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() { f.w.Run(ctx); close(done) }()
	defer func() { cancel(); <-done }()

	config, err := Config(f.dir, journal.Config{RsyncBase: journaltest.Base + "deeper/"})
	must.Succeed(t, err)
	configFile := filepath.Join(testenv.ScratchDir(t), "rsyncd.conf")
	must.Succeed(t, os.WriteFile(configFile, []byte(config), 0o644))
	address := &net.TCPAddr{IP: pubgittest.LoopbackIP(), Port: 8873}
	daemon := exec.CommandContext(ctx, program, "--daemon", "--no-detach", fmt.Sprint("--address=", address.IP), fmt.Sprint("--port=", address.Port), "--config="+configFile)
	must.Succeed(t, daemon.Start())
	defer func() { cancel(); _ = daemon.Wait() }()

	copied := testenv.ScratchDir(t)
	for _, query := range []files{query, {"ripe.roa": nil, "d/a": []byte("1")}, {"d/a": []byte("2")}} {
		f.serial(query)
		for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
			out, err := exec.CommandContext(ctx, program, "-rtp", "--delete", fmt.Sprintf("rsync://%s/repo/", address), copied).CombinedOutput()
			if err == nil && maps.Equal(readTree(t, copied), journaltest.Contents(t, f.Head())) {
				break
			} else if time.Now().After(deadline) {
				t.Fatalf("rsync does not give the content: %v: %s", err, out)
			}
		}
	}
	for _, name := range []string{"ripe.cer", "ripe.crl", "ripe.mft"} {
		if want, ok := rpki.FileTime(name, query[name]); !ok || !stat(t, copied, "ca", name).ModTime().Equal(want) {
			t.Errorf("%s does not have the time %s", name, want)
		}
	}
	if _, err := Config("/srv/%HOME%", journal.Config{RsyncBase: journaltest.Base}); err == nil {
		t.Error("a path that rsync would expand was accepted")
	}
}

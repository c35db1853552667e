package fault

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
)

// removeDerived deletes all that can be rebuilt. Like rm, it may lose a race with
// the server, and then tries again.
func (s *site) removeDerived() {
	for _, dir := range []string{s.dir().RRDP(), s.dir().Rsync(), s.dir().Index()} {
		testenv.Eventually(s.t, "the removal of "+dir, func() bool { return os.RemoveAll(dir) == nil })
	}
}

// awaitFiles waits until the directories hold what the server gives over HTTP.
func (s *site) awaitFiles() *view {
	s.t.Helper()
	v := s.settle()
	testenv.Eventually(s.t, "the RRDP directory to be whole", func() bool {
		onDisk, _ := os.ReadFile(filepath.Join(s.dir().RRDP(), "notification.xml"))
		return bytes.Equal(onDisk, v.Raw) && s.checkRRDPDir(s.dir()) == nil
	})
	return v
}

// awaitQueries waits until a publisher under load has made n more.
func (s *site) awaitQueries(n int) {
	s.t.Helper()
	goal := s.account(s.publishers[0]).known + n
	testenv.Eventually(s.t, "more queries", func() bool { return s.account(s.publishers[0]).known >= goal })
}

func (s *site) wantFailure(want string, args ...string) {
	s.t.Helper()
	if _, stderr, status := s.Try(nil, args...); status != 1 || !strings.Contains(stderr, want) {
		s.t.Errorf("pubgit %s: status %d and %q, want 1 and %q", args[0], status, stderr, want)
	}
}

func TestDerivedFilesComeBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, 2)
	server := s.Serve()
	for range 3 {
		s.publishAll()
		s.settle()
	}
	first := s.publishers[0]
	old := first.at(1)[first.base()+"ca.mft"]
	wantBack := func(before *view) {
		t.Helper()
		if after := s.awaitFiles(); before != nil && !bytes.Equal(after.Raw, before.Raw) {
			t.Errorf("the notification was\n%s\nand is\n%s", before.Raw, after.Raw)
		}
		if got := s.Run("cat", pubgittest.HashOf(old)); got != old {
			t.Errorf("an old object is %q", got)
		}
		if got := strings.Count(s.Run("log", "--json", "--uri", first.base()+"ca.mft"), "\n"); got != s.account(first).known {
			t.Errorf("the log has %d of %d queries", got, s.account(first).known)
		}
	}
	before := s.awaitFiles()

	server.Stop()
	s.removeDerived()
	server = s.Serve()
	must.Succeed(t, s.checkPublishers(s.remote))
	wantBack(before)

	s.removeDerived()
	wantBack(before)

	s.whileLoaded(func() {
		s.awaitQueries(2)
		s.removeDerived()
		s.awaitQueries(2)
	})
	wantBack(nil)

	// The running server kept its deleted indexes open, and the next makes new ones.
	server.Stop()
	server = s.Serve()
	must.Succeed(t, s.checkPublishers(s.remote))
	must.Return(os.Stat(filepath.Join(s.dir().Index(), "journal.db")))(t)
	s.finish(server)
}

func TestGitGCUnderLoad(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	server := s.Serve()
	completed := 0
	s.whileLoaded(func() {
		testenv.Eventually(t, "git gc to complete four times", func() bool {
			s.awaitQueries(3)
			// It may give up when a pack is merged under it, which must harm nothing either.
			if out, err := exec.Command("git", "-C", s.dir().Journal(), "gc", "--quiet").CombinedOutput(); err == nil {
				completed++
			} else {
				t.Logf("git gc: %v: %s", err, out)
			}
			return completed == 4
		})
	})
	server.Kill()
	s.Git("gc", "--quiet", "--aggressive", "--prune=now")
	server = s.Serve()
	must.Succeed(t, s.checkPublishers(s.remote))
	s.finish(server)
}

func TestSecondServerIsRefused(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	server := s.Serve()
	s.whileLoaded(func() {
		s.wantFailure("already running", "serve", "--listen", s.IP.String()+":8191", "--audit-listen", "off")
	})
	// The first still has its socket.
	if out := s.Run("status", "--json"); !strings.Contains(out, `"serving":true`) {
		t.Errorf("status: %s", out)
	}
	s.finish(server)
}

func TestNoRepositoryIsAnError(t *testing.T) {
	t.Parallel()
	s := &site{Site: pubgittest.NewSite(t), t: t}
	tryAll := func() {
		for _, args := range [][]string{s.ServeArgs(), {"status"}, {"log"}, {"publisher", "list"}, {"rrdp", "reset"}, {"verify"}, {"backup", "-"}} {
			s.wantFailure(node.ErrNoRepository.Error(), args...)
		}
	}
	tryAll()
	if _, err := os.Stat(s.Dir); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the missing directory: %v", err)
	}
	must.Succeed(t, os.Mkdir(s.Dir, 0o755))
	tryAll()
	if entries := must.Return(os.ReadDir(s.Dir))(t); len(entries) > 0 {
		t.Errorf("the empty directory has %v", entries)
	}
}

func TestFilesAheadOfTheJournalResetTheSession(t *testing.T) {
	t.Parallel()
	s := newSite(t, 2)
	server := s.Serve()
	s.publishAll()
	s.settle()
	server.Stop()
	older, promised := must.Return(readImage(s.dir().Journal()))(t), s.clone()

	server = s.Serve()
	s.publishAll()
	ahead, modified := s.awaitFiles(), s.lastModified()
	server.Stop()

	must.Succeed(t, errors.Join(os.RemoveAll(s.dir().Journal()), older.write(s.dir().Journal())))
	s.ledger = promised
	s.allowReset()
	server = s.Serve()
	// Not even the first answer may be an earlier serial of the old session.
	if v := must.Return(s.fetch(s.remote))(t); v.Session == ahead.Session || v.Serial != 1 {
		t.Errorf("serial %d of session %s follows serial %d of %s", v.Serial, v.Session, ahead.Serial, ahead.Session)
	}
	if now := s.lastModified(); !now.After(modified) {
		t.Errorf("Last-Modified went from %v to %v", modified, now)
	}
	must.Succeed(t, s.checkPublishers(s.remote))
	s.finish(server)
}

func TestNewerFormatIsRefusedByName(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	git := func(input string, args ...string) string {
		cmd := exec.Command("git", append([]string{"-C", s.dir().Journal(), "-c", "user.name=later", "-c", "user.email=later@example.org"}, args...)...)
		cmd.Stdin = strings.NewReader(input)
		return strings.TrimSpace(string(must.Return(cmd.Output())(t)))
	}
	blob := git(`{"format": 7, "rsync_base": ["unlike ours"]}`, "hash-object", "-w", "--stdin")
	tree := git("100644 blob "+blob+"\tpubgit.json\n", "mktree")
	git("", "update-ref", "refs/heads/main", git("Unlike ours\n", "commit-tree", "-p", "main", tree))
	before := must.Return(readImage(s.dir().Journal()))(t).fingerprint()

	const want = "it has format version 7, and this pubgit reads up to version 3"
	for _, args := range [][]string{s.ServeArgs(), {"status"}, {"rrdp", "reset"}, {"verify"}} {
		s.wantFailure(want, args...)
	}
	if must.Return(readImage(s.dir().Journal()))(t).fingerprint() != before {
		t.Error("the journal was changed")
	}
	file := filepath.Join(testenv.ScratchDir(t), "backup.tar")
	s.Run("backup", file)
	s.wantFailure(want, "restore", "--data", filepath.Join(testenv.ScratchDir(t), "restored"), file)
}

package fault

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/anchors"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/rsync"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/rrdp"
)

// inProcessURL is never dialled.
const inProcessURL = "https://rpki.example"

// A world is what outlives a power cut: the publishers, and the keys.
type world struct {
	publishers []*publisher
	identity   *cms.Identity
	signer     *cms.Signer
	settings   settings.Settings
	// fresh is the data directory once the publishers are registered.
	fresh *image
	// scratch holds the data directories.
	scratch string
}

func newWorld(t *testing.T) *world {
	testenv.Program(t, "git")
	w := &world{identity: must.Return(cms.NewIdentity(democa.Key(1), time.Now()))(t), settings: settings.Default()}
	w.signer = must.Return(cms.NewSigner(w.identity, democa.Key(0), cms.SignerOptions{}))(t)
	// Each serial then has an old snapshot to remove.
	w.settings.RRDPRetain = time.Nanosecond

	w.scratch = testenv.ScratchDir(t)

	dir := node.Dir(filepath.Join(w.scratch, "fresh"))
	plan := node.Plan{RsyncBase: module, RRDPBase: inProcessURL + "/rrdp/", ServiceBase: inProcessURL, Operator: "tester"}
	plan.Anchor, plan.Certificate = anchors.InFile(w.identity.Key), w.identity.Certificate
	plan.Fill = func(j *journal.Journal) (err error) {
		for _, handle := range []string{"aspen", "bay"} {
			client, request := pubgittest.NewPublisher(t, handle)
			p := &publisher{handle, client.Signer}
			w.publishers = append(w.publishers, p)
			registration := journal.Publisher{Handle: journal.Handle(handle), Base: journal.Base(p.base()), Certificate: request.Anchor.Raw}
			_, addErr := j.AddPublisher(t.Context(), registration, journal.AdoptMoved, journal.Attribution{Operator: "tester"})
			err = errors.Join(err, addErr)
		}
		return err
	}
	must.Succeed(t, node.Create(t.Context(), dir, plan))
	w.fresh = must.Return(readImage(string(dir)))(t)
	return w
}

// A stack is a server's parts, in this process, with each piece of background
// work left to the test.
type stack struct {
	*world
	*ledger
	ctx context.Context
	dir node.Dir

	// These are nil while it is down.
	node    *node.Node
	rrdp    *rrdp.Writer
	rsync   *rsync.Writer
	queries http.Handler
}

func (w *world) newStack(ctx context.Context, l *ledger) (s *stack, remove func(), err error) {
	dir, err := os.MkdirTemp(w.scratch, "")
	s = &stack{world: w, ledger: l, ctx: ctx, dir: node.Dir(dir)}
	return s, func() {
		_ = s.stop()
		_ = os.RemoveAll(dir)
	}, err
}

func (s *stack) start() (err error) {
	quiet := slog.New(slog.DiscardHandler)
	if s.node, err = node.Open(s.ctx, s.dir, s.settings, quiet); err != nil {
		return err
	}
	s.node.Serving = true
	var errs [3]error
	s.rrdp, errs[0] = s.node.RRDP()
	s.rsync, errs[1] = rsync.Open(s.node.Journal, s.dir.Rsync(), rsync.Options{Retain: time.Nanosecond, Logger: quiet})
	s.queries, errs[2] = publish.NewHandler(s.node.Journal, s.signer, publish.HandlerOptions{SpoolDir: s.scratch})
	return errors.Join(errs[:]...)
}

func (s *stack) stop() (err error) {
	if s.node != nil {
		err, s.node = s.node.Close(), nil
	}
	return err
}

func (s *stack) remote() remote {
	return remote{&http.Client{Transport: s}, inProcessURL, s.identity.Certificate.Raw}
}

// RoundTrip hands a request to the handlers.
func (s *stack) RoundTrip(r *http.Request) (*http.Response, error) {
	handler, w := s.queries, httptest.NewRecorder()
	if strings.HasPrefix(r.URL.Path, "/rrdp/") {
		handler = http.StripPrefix("/rrdp/", s.rrdp)
	}
	handler.ServeHTTP(w, r)
	return w.Result(), nil
}

// A step is one thing that a server does.
type step struct {
	name string
	run  func(*stack) error
}

var (
	aspenPublishes = step{"query", func(s *stack) error { return s.publish(s.remote(), s.world.publishers[0]) }}
	bayPublishes   = step{"query", func(s *stack) error { return s.publish(s.remote(), s.world.publishers[1]) }}
	makeSerial     = step{"serial", func(s *stack) error { return s.rrdp.Update(s.ctx) }}
	switchTree     = step{"rsync", func(s *stack) error { return s.rsync.Update(s.ctx) }}
	compact        = step{"compaction", func(s *stack) error { return s.node.Journal.Store().Compact(s.ctx) }}
	resetSession   = step{"reset", func(s *stack) error {
		s.allowReset()
		return s.rrdp.Reset(s.ctx)
	}}
	// remake is also how a node of a cluster comes by every one of its files.
	remake = step{"remake", func(s *stack) error {
		if err := errors.Join(durable.Rename(s.dir.RRDP(), s.dir.RRDP()+".deleted"), durable.SyncDir(string(s.dir))); err != nil {
			return err
		}
		return makeSerial.run(s)
	}}
	restart = step{"restart", func(s *stack) error { return errors.Join(s.stop(), s.start()) }}
)

// script takes each write path from nothing, and again from its steady state.
var script = []step{
	aspenPublishes, makeSerial, switchTree,
	bayPublishes, aspenPublishes, makeSerial, switchTree, compact,
	restart, bayPublishes, makeSerial, rotateKey, remake, replaceKey, resetSession, switchTree,
	bayPublishes, archiveHistory, makeSerial,
}

// poll is a validator's visit.
func (s *stack) poll() error {
	// Without any serial, the handler would keep the request waiting for one.
	if s.node == nil || s.node.Journal.LastSerial() == nil {
		return nil
	}
	_, err := s.fetch(s.remote())
	return err
}

// checkRecovers checks a data directory as a crash has left it, starts on it,
// and then has it prove that it works.
func (s *stack) checkRecovers() error {
	if err := s.checkFiles(s.dir); err != nil {
		return fmt.Errorf("before the restart: %w", err)
	}
	if err := s.start(); err != nil {
		return fmt.Errorf("starting: %w", err)
	}
	if err := s.checkKeyFile(); err != nil {
		return err
	}
	return s.checkGoesOn()
}

// checkGoesOn checks a running stack, and stops it.
func (s *stack) checkGoesOn() error {
	for _, do := range []func() error{
		func() error { return s.checkPublishers(s.remote()) },
		s.poll, s.finishArchiving,
		func() error { return aspenPublishes.run(s) },
		func() error { return errors.Join(makeSerial.run(s), switchTree.run(s)) },
		s.checkServed, s.checkIndexes, s.stop,
		func() error { return errors.Join(s.checkFiles(s.dir), s.checkHistory(s.ctx, s.dir)) },
	} {
		if err := do(); err != nil {
			return err
		}
	}
	return nil
}

func (s *stack) checkServed() error {
	v, err := s.fetch(s.remote())
	if err != nil {
		return err
	}
	tree, err := rsyncTree(s.dir)
	if want := s.content(); err != nil || !maps.Equal(v.content, want) || !maps.Equal(tree, want) {
		return errors.Join(errors.New("RRDP or rsync has not caught up"), err)
	}
	return nil
}

// checkIndexes asks each index about every query there has been.
func (s *stack) checkIndexes() error {
	past := s.node.History()
	for _, p := range s.world.publishers {
		known, logged := s.account(p).known, 0
		for _, err := range past.Log(s.ctx, history.Filter{URI: p.base() + "ca.mft"}) {
			if logged++; err != nil {
				return fmt.Errorf("the history index: %w", err)
			}
		}
		archived, err := s.archivedQueries(p)
		if err != nil {
			return err
		}
		if logged+archived != known {
			return fmt.Errorf("the log has %d of %s's %d queries", logged, p.handle, known)
		}
		for generation := max(archived, 1); generation <= known; generation++ {
			if _, err := s.node.Journal.Store().Get(objstore.Sum([]byte(p.at(generation)[p.base()+"ca.mft"]))); err != nil {
				return fmt.Errorf("the SHA-256 index: %w", err)
			}
		}
	}
	return nil
}

// Package server runs a node: its listeners, and the work that follows the
// journal.
package server

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/archive"
	"example.org/pubgit/internal/ops/monitor"
	"example.org/pubgit/internal/ops/scrub"
	"example.org/pubgit/internal/server/tlsfiles"
	"example.org/pubgit/objstore"
	"example.org/pubgit/rrdp"
)

// Options are what a server needs beside its settings.
type Options struct {
	Logger  *slog.Logger
	Version string
	// Listeners, if set, are used in place of the settings' addresses.
	Listeners *Listeners
	// Fallback, if set, answers public requests that nothing else does.
	Fallback http.Handler
	// AuditOnly makes no RRDP files and no rsync trees, for an observer.
	AuditOnly bool
	// Task, if set, runs while the server does. The server stops when it returns.
	Task func(context.Context, *node.Node) error
}

// A server is one run of [Run].
type server struct {
	*node.Node
	Options
	rrdp    *rrdp.Writer
	monitor *monitor.Monitor
	tls     *tlsfiles.Pair // nil for plain HTTP

	stopping atomic.Bool
	// work ends after the listeners have, because requests may need it.
	work    context.Context
	working sync.WaitGroup
}

// Run serves a data directory until ctx ends, and then finishes the requests
// under way. It never makes a repository.
func Run(ctx context.Context, dir node.Dir, s settings.Settings, opts Options) (err error) {
	n, err := open(ctx, dir, s, opts.Logger)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.Close()) }()
	n.Serving, n.OnlyObserves = true, opts.AuditOnly
	srv := &server{Node: n, Options: opts, monitor: monitor.New(n)}
	var stopWork context.CancelFunc
	srv.work, stopWork = context.WithCancel(context.WithoutCancel(ctx))
	defer srv.working.Wait()
	defer stopWork()

	if s.TLSCert != "" {
		srv.tls, err = tlsfiles.Load(s.TLSCert, s.TLSKey)
		if err != nil {
			return err
		}
		srv.background(func(ctx context.Context) { srv.tls.Watch(ctx, n.Log) })
	}
	if srv.Listeners == nil {
		srv.Listeners, err = srv.listen(ctx)
		if err != nil {
			return err
		}
	}
	defer srv.Listeners.Close()
	srv.rrdp, err = n.RRDP()
	if err != nil {
		return err
	}
	if err := srv.startWitnessing(); err != nil {
		return err
	}
	endpoints, err := srv.endpoints(ctx)
	if err != nil {
		return err
	}
	if err := srv.followJournal(); err != nil {
		return err
	}
	return srv.serve(srv.resignOn(ctx), endpoints)
}

// commandWait is how long a starting server waits for a command to finish.
const commandWait = 10 * time.Second

func open(ctx context.Context, dir node.Dir, s settings.Settings, log *slog.Logger) (*node.Node, error) {
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		n, err := node.Open(ctx, dir, s, log)
		switch {
		case !errors.Is(err, objstore.ErrLocked) || ctx.Err() != nil || time.Since(start) > commandWait:
			return n, err
		case ops.Running(ctx, dir):
			return nil, errors.New("another pubgit server is already running on " + string(dir) + ", and holds its lock")
		}
	}
}

func (s *server) background(work func(context.Context)) {
	s.working.Go(func() { work(s.work) })
}

// followJournal starts all that is derived from the journal.
func (s *server) followJournal() error {
	s.background(s.afterPublishers(s.History().Follow))
	if losses := s.Checker.Losses; losses != nil {
		s.background(s.afterPublishers(func(ctx context.Context) { losses.Follow(ctx, s.Log) }))
	}
	s.background(func(ctx context.Context) { scrub.Watch(ctx, s.Node) })
	s.background(func(ctx context.Context) { archive.ShrinkOften(ctx, s.Node) })
	s.background(func(ctx context.Context) { archive.ByAge(ctx, s.Node) })
	if s.AuditOnly {
		return nil
	}
	s.background(s.rrdp.Run)
	s.background(s.afterPublishers(s.Hold().Follow))
	s.background(func(ctx context.Context) { monitor.WatchPublic(ctx, s.Node, "pubgit/"+s.Version) })
	if !s.Settings.Rsync {
		return nil
	}
	s.keepRsyncdConf()
	trees, err := s.Rsync()
	if err != nil {
		return err
	}
	s.background(s.afterPublishers(trees.Run))
	return nil
}

// afterPublishers holds work back until the publishers are in memory, which is
// what the first query after a start waits for.
func (s *server) afterPublishers(work func(context.Context)) func(context.Context) {
	return func(ctx context.Context) {
		_, _ = s.Journal.Head().Publishers() // a query reports the error
		work(ctx)
	}
}

// endpoints returns what each listener serves.
func (s *server) endpoints(ctx context.Context) ([]endpoint, error) {
	queries, err := s.queryHandler()
	if err != nil {
		return nil, err
	}
	audit := s.auditHandler()
	admin, err := s.apiHandler()
	if err != nil {
		return nil, err
	}
	peers, err := s.startHome(ctx, queries)
	if err != nil {
		return nil, err
	}
	socket, err := ops.Listen(s.Node)
	if err != nil {
		return nil, err
	}
	l := s.Listeners
	return []endpoint{
		{name: "listen", listener: l.Main, handler: s.publicHandler(behindProxies(s.Settings.TrustedProxy.Prefixes(), s.Home.ToWriter(queries)), l.RRDP == nil), public: true},
		{name: "rrdp_listen", listener: l.RRDP, handler: s.publicHandler(nil, true), public: true},
		{name: "audit_listen", listener: l.Audit, handler: audit},
		{name: "api_listen", listener: l.API, handler: admin, public: true},
		{name: "socket", listener: socket, handler: ops.SocketHandler(s.Node)},
		peers,
	}, nil
}

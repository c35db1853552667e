// Package node is an open data directory: its settings, its keys, its journal,
// and the parts that are derived from the journal. One process at a time has it.
package node

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/disk/keyring"
	"example.org/pubgit/internal/node/anchors"
	"example.org/pubgit/internal/node/hold"
	"example.org/pubgit/internal/node/metrics"
	"example.org/pubgit/internal/node/refusals"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/node/witnessing"
	"example.org/pubgit/internal/rpki/check"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/internal/rsync"
	"example.org/pubgit/journal"
	"example.org/pubgit/rrdp"
)

// A Node is an open data directory.
type Node struct {
	Dir      Dir
	Settings settings.Settings
	// Keys and Anchors are nil on a replica.
	Keys    *Keys
	Anchors *anchors.Ring
	Journal *journal.Journal
	Log     *slog.Logger
	Metrics *metrics.Set
	Checker *check.Checker
	// Refusals is nil for a clone.
	Refusals *refusals.Book
	// Home is this disk alone, or a cluster's bucket. Whoever opened the node starts it.
	Home cluster.Home

	// Serving says that a server, and not a single command, has the node.
	Serving bool
	// OnlyObserves says that the server makes no RRDP files and no rsync trees.
	OnlyObserves bool
	// Witnessing is nil unless a server has the node.
	Witnessing *witnessing.Log
	// Public is nil until a server has checked its own public URL.
	Public atomic.Pointer[status.Public]

	// signingKeys follow the journal's rotations, which Keys does not. A replica has none.
	signingKeys *keyring.Ring
	// rotating is held while the signing key is rotated.
	rotating sync.Mutex

	rrdpOnce sync.Once
	rrdp     *rrdp.Writer
	rrdpErr  error

	holdOnce sync.Once
	hold     *hold.Keeper

	// Rsync returns the node's one writer of rsync trees.
	Rsync func() (*rsync.Writer, error)

	historyMu sync.Mutex
	history   *history.History

	// Importing is held by the one RRDP client that may run, because two would make
	// the same commits.
	Importing sync.Mutex
	// Archiving is held by the one archiving that may run.
	Archiving sync.Mutex
}

// Open opens a data directory. It fails with [objstore.ErrLocked] if another
// process has it, and never creates anything that cannot be rebuilt.
func Open(ctx context.Context, dir Dir, s settings.Settings, log *slog.Logger) (*Node, error) {
	if err := dir.Check(); err != nil {
		return nil, err
	}
	n := &Node{Dir: dir, Settings: s, Log: log, Metrics: metrics.New(), Checker: check.New(check.Mode(s.Check), nil)}
	n.Rsync = sync.OnceValues(n.openRsync)
	if err := n.openJournal(ctx); err != nil {
		return nil, err
	}
	n.Anchors = n.openAnchors()
	n.Refusals = refusals.Load(dir.Run())
	if check.Mode(s.Check) != check.Off {
		n.Checker.Losses = loss.NewTracker(n.Journal, nil)
	}
	return n, nil
}

func (n *Node) openRsync() (*rsync.Writer, error) {
	return rsync.Open(n.Journal, n.Dir.Rsync(), rsync.Options{
		Retain: n.Settings.RsyncRetain, MaxTrees: n.Settings.RsyncMaxTrees, Logger: n.Log, OnUpdate: n.Metrics.Tree,
		IndexDir: n.Dir.Index(),
	})
}

// History returns the index of the node's history, which it opens at the first call.
// A server also runs its [history.History.Follow].
func (n *Node) History() *history.History {
	n.historyMu.Lock()
	defer n.historyMu.Unlock()
	if n.history == nil {
		n.history = history.Open(n.Journal, n.Dir.Index(), n.Log)
	}
	return n.history
}

// Close closes what follows the journal, and then the journal.
func (n *Node) Close() error {
	err := n.closeHistory()
	n.Home.Close()
	return errors.Join(err, n.Journal.Close())
}

func (n *Node) closeHistory() error {
	n.historyMu.Lock()
	defer n.historyMu.Unlock()
	opened := n.history
	if opened == nil {
		return nil
	}
	n.history = nil
	return opened.Close()
}

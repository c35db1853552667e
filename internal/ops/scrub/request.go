package scrub

import (
	"context"
	"fmt"
	"log/slog"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/rsync"
	"example.org/pubgit/objstore"
)

// A Request asks for a scrub at full speed.
type Request struct {
	// From is the path of a git repository, or empty.
	From string `json:"from"`
}

// A Result is the ledger after a scrub. MendedBefore of its mended things are from
// before the request.
type Result struct {
	Report       damage.Report `json:"report"`
	MendedBefore int           `json:"mended_before"`
	Failure      string        `json:"failure"`
}

// Now scrubs a node at full speed.
func Now(ctx context.Context, n *node.Node, req Request) (result Result, err error) {
	ledger := n.Journal.Store().Damage()
	if n.Serving {
		result.MendedBefore = ledger.Report().Mended
	}
	err = WithStore(ctx, req.From, func(from *objstore.Store) error { return All(ctx, n, from, Unpaced(ctx)) })
	if err != nil {
		result.Failure = err.Error()
	}
	if conf, err := rsync.Config(n.Dir.Rsync(), n.Journal.Head().Config()); err == nil {
		if err := RestoreIfFlipped(n.Dir.RsyncdConf(), []byte(conf), ledger); err != nil {
			return result, err
		}
	}
	result.Report = ledger.Report()
	return result, nil
}

// Unpaced returns the pace of a scrub that never waits, and ends with ctx.
func Unpaced(ctx context.Context) damage.Pace { return func(int) error { return ctx.Err() } }

// WithStore calls use with the repository at gitDir, or with nil for "".
func WithStore(ctx context.Context, gitDir string, use func(*objstore.Store) error) error {
	if gitDir == "" {
		return use(nil)
	}
	store, err := objstore.Open(ctx, gitDir, objstore.Options{ReadOnly: true, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return fmt.Errorf("opening the repository to repair from: %w", err)
	}
	defer store.Close()
	return use(store)
}

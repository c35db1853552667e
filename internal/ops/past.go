package ops

import (
	"context"
	"errors"
	"log/slog"

	"example.org/pubgit/internal/audit/clone"
	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops/archive"
	"example.org/pubgit/journal"
)

// A Source is where questions about history are answered: in a data directory, or else in
// a clone, and in any archives.
type Source struct {
	Dir      node.Dir
	Clone    string
	Archives []string

	// opened is the node that answers in this process, or nil.
	opened *node.Node
}

// Open calls use with the source ready for [Op.Ask]. A clone and archives are read in this
// process, so that no server need read them.
func (s Source) Open(ctx context.Context, use func(Source) error) error {
	with := func(n *node.Node) error {
		s.opened = n
		return use(s)
	}
	if s.Clone != "" {
		return WithClone(ctx, s.Clone, s.Archives, with)
	}
	if len(s.Archives) == 0 {
		return use(s)
	}
	if member, _ := s.Dir.Membership(); member != nil {
		_, _ = CatchUp.Call(ctx, s.Dir, struct{}{}) // like any read, it falls back on this node's copy
	}
	return archive.WithPast(ctx, s.Dir, s.Archives, with)
}

// WithClone calls use with a node that reads the clone at path.
func WithClone(ctx context.Context, path string, archives []string, use func(*node.Node) error) error {
	bundles, release, err := archive.Bundles(ctx, archives)
	if err != nil {
		return err
	}
	defer release()
	quiet := slog.New(slog.DiscardHandler)
	c, err := clone.Open(ctx, path, bundles, quiet)
	if err != nil {
		return err
	}
	return errors.Join(use(node.OfClone(c, quiet)), c.Close())
}

// Ask is [Op.Stream] for a question about history.
func (op Op[Request, Result]) Ask(ctx context.Context, s Source, req Request, emit func(Result) error) error {
	if s.opened == nil {
		return op.Stream(ctx, s.Dir, req, emit)
	}
	return op.work(ctx, s.opened, req, emit)
}

func archivedPart(_ context.Context, n *node.Node, r history.LogRequest) (*journal.Cut, error) {
	return n.History().ArchivedPart(r)
}

func doubts(ctx context.Context, n *node.Node, r history.LogRequest) ([]string, error) {
	return n.History().Doubts(ctx, r)
}

func shrink(ctx context.Context, n *node.Node, _ struct{}) ([]string, error) {
	return archive.Shrink(ctx, n)
}

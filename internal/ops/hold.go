package ops

import (
	"context"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// showHold returns nil if nothing is held.
func showHold(ctx context.Context, n *node.Node, _ struct{}) (*status.Hold, error) {
	return n.Hold().Status(ctx)
}

// startHold returns the hold as it was committed.
func startHold(ctx context.Context, n *node.Node, by journal.Attribution) (*journal.Hold, error) {
	c, err := n.Hold().Start(ctx, by)
	if err != nil {
		return nil, err
	}
	state, err := n.Journal.At(c.ID)
	if err != nil {
		return nil, err
	}
	return state.Hold()
}

// A ReleaseRequest names the newest commit that the operator was shown.
type ReleaseRequest struct {
	Sequence uint64
	By       journal.Attribution
}

func releaseHold(ctx context.Context, n *node.Node, r ReleaseRequest) (objstore.ID, error) {
	c, err := n.Hold().Release(ctx, r.Sequence, r.By)
	if err != nil {
		return objstore.ID{}, err
	}
	return c.ID, nil
}

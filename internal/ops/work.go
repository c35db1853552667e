package ops

import (
	"context"
	"time"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops/monitor"
	"example.org/pubgit/journal"
)

// This file has the work of the operations that are too small for a package.

func takeStatus(ctx context.Context, n *node.Node, _ struct{}) (*status.Status, error) {
	n.CheckAnchors(ctx)
	copyRefusals(ctx, n)
	return monitor.Take(n, time.Now())
}

// catchUp has a node take in all that its cluster has acknowledged.
func catchUp(ctx context.Context, n *node.Node, _ struct{}) (struct{}, error) {
	return struct{}{}, n.Home.Sync(ctx)
}

// A ResetRequest may say who asks for a new session. Servers of earlier releases refuse one that does.
type ResetRequest struct {
	By journal.Attribution `json:",omitzero"`
}

// resetSession starts a new RRDP session, and returns its id.
func resetSession(ctx context.Context, n *node.Node, req ResetRequest) (string, error) {
	writer, err := n.RRDP()
	if err != nil {
		return "", err
	}
	if err := writer.ResetBy(ctx, req.By); err != nil {
		return "", err
	}
	return n.Journal.LastSerial().Session, nil
}

// A NewOrigin is a session that began an origin, and what witnesses must register for it.
type NewOrigin struct{ Session, CheckpointKey string }

func resetOrigin(ctx context.Context, n *node.Node, _ struct{}) (NewOrigin, error) {
	writer, err := n.RRDP()
	if err != nil {
		return NewOrigin{}, err
	}
	if err := writer.ResetOrigin(ctx); err != nil {
		return NewOrigin{}, err
	}
	return NewOrigin{n.Journal.LastSerial().Session, n.CheckpointKey()}, nil
}

func emitLog(ctx context.Context, n *node.Node, r history.LogRequest, emit func(*history.Entry) error) error {
	return n.History().EmitLog(ctx, r, emit)
}

func emitList(ctx context.Context, n *node.Node, r history.ListRequest, emit func(*history.Item) error) error {
	return n.History().EmitList(ctx, r, emit)
}

func showCommit(ctx context.Context, n *node.Node, revision string) (*history.Detail, error) {
	return n.History().Show(ctx, revision, history.Window{})
}

func showObject(ctx context.Context, n *node.Node, r history.ObjectRequest) (*history.Object, error) {
	return n.History().Object(ctx, r.Name, r.At)
}

func diff(ctx context.Context, n *node.Node, r history.DiffRequest) (*history.Diff, error) {
	return n.History().Diff(ctx, r.From, r.To, r.Scope, history.Window{})
}

func objectBytes(ctx context.Context, n *node.Node, r history.ObjectRequest) ([]byte, error) {
	return n.History().Bytes(ctx, r.Name, r.At)
}

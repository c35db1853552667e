package ops

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/refusals"
	"example.org/pubgit/internal/ops/publishers"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal"
)

// The writer answers every query of a cluster, so it alone sees refusals. The other nodes copy
// its book, for their own status, and to go on with if they take over.
const (
	copyInterval = 15 * time.Second
	copyWait     = 2 * time.Second
)

func refusalsSince(_ context.Context, n *node.Node, mark refusals.Bookmark) (refusals.Extract, error) {
	return n.Refusals.Since(mark), nil
}

// FollowRefusals copies the writer's refusals until ctx ends.
func FollowRefusals(ctx context.Context, n *node.Node) {
	for pace.Sleep(ctx, copyInterval) == nil {
		copyRefusals(ctx, n)
	}
}

// copyRefusals leaves the node with what it has if no other answers as the writer.
func copyRefusals(ctx context.Context, n *node.Node) {
	ctx, cancel := context.WithTimeout(ctx, copyWait)
	defer cancel()
	body, _ := json.Marshal(n.Refusals.Copied()) // a string and a number
	n.Home.AskWriter(ctx, cluster.Change{
		Path: Refusals.path(), Body: body,
		ReadReply: func(resp *http.Response) error {
			return readReply(ctx, resp, func(e refusals.Extract) error {
				n.Refusals.Copy(e)
				return nil
			})
		},
	})
}

func listPublishers(ctx context.Context, n *node.Node, h journal.Handle, emit func(status.Registration) error) error {
	copyRefusals(ctx, n)
	return publishers.List(ctx, n, h, emit)
}

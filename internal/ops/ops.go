// Package ops has the operations that commands do on a data directory, in the table
// in table.go. An operation runs wherever the directory is open: in the server, which
// it reaches through a private socket, or else in this process, under the store's lock.
// Its work is written once, and cannot tell which.
package ops

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"time"

	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// work does an operation, and gives each result to emit. Requests and results must
// survive JSON, and an error may reach the caller as its text alone.
type work[Request, Result any] func(ctx context.Context, n *node.Node, req Request, emit func(Result) error) error

// An Op is an operation that commands can call.
type Op[Request, Result any] struct {
	name   string
	writes bool
	work   work[Request, Result]
}

func read[Request, Result any](name string, w work[Request, Result]) Op[Request, Result] {
	return Op[Request, Result]{name: name, work: explained(w)}
}

func write[Request, Result any](name string, w work[Request, Result]) Op[Request, Result] {
	return Op[Request, Result]{name: name, writes: true, work: explained(w)}
}

// explained names the near miss of a handle, in every operation that takes one.
func explained[Request, Result any](w work[Request, Result]) work[Request, Result] {
	return func(ctx context.Context, n *node.Node, req Request, emit func(Result) error) error {
		err := w(ctx, n, req, emit)
		if errors.Is(err, journal.ErrUnknownPublisher) {
			return n.History().ExplainHandle(ctx, err)
		}
		return err
	}
}

// one adapts work that has a single result.
func one[Request, Result any](do func(context.Context, *node.Node, Request) (Result, error)) work[Request, Result] {
	return func(ctx context.Context, n *node.Node, req Request, emit func(Result) error) error {
		result, err := do(ctx, n, req)
		if err != nil {
			return err
		}
		return emit(result)
	}
}

// Call runs the operation on a data directory and returns its last result.
func (op Op[Request, Result]) Call(ctx context.Context, dir node.Dir, req Request) (Result, error) {
	var last Result
	err := op.Stream(ctx, dir, req, func(result Result) error {
		last = result
		return nil
	})
	return last, err
}

// OnWriter is [Op.Call] for the server that has the node. It runs the operation on
// whichever node writes.
func (op Op[Request, Result]) OnWriter(ctx context.Context, n *node.Node, req Request) (Result, error) {
	var last Result
	err := op.asWriter(ctx, n, req, func(result Result) error {
		last = result
		return nil
	})
	return last, err
}

// AskServer runs the operation only if a server has the directory, and drops its
// results. Otherwise it returns [ErrNoServer].
func (op Op[Request, Result]) AskServer(ctx context.Context, dir node.Dir, req Request) error {
	return op.callServer(ctx, dir, req, func(Result) error { return nil })
}

// lockWait is how long a command waits for another, or for a starting server.
const lockWait = time.Minute

// Stream runs the operation on a data directory and gives each result to emit.
func (op Op[Request, Result]) Stream(ctx context.Context, dir node.Dir, req Request, emit func(Result) error) error {
	if err := dir.Check(); err != nil {
		return err
	}
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		if err := op.callServer(ctx, dir, req, emit); !errors.Is(err, ErrNoServer) {
			return err
		}
		n, err := openHere(ctx, dir)
		if errors.Is(err, objstore.ErrLocked) && time.Since(start) <= lockWait && ctx.Err() == nil {
			continue
		}
		if err != nil {
			return err
		}
		return errors.Join(op.runHere(ctx, n, req, emit), n.Close())
	}
}

func openHere(ctx context.Context, dir node.Dir) (*node.Node, error) {
	s, err := settings.Load(string(dir))
	if err != nil {
		return nil, err
	}
	return node.Open(ctx, dir, s, slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})))
}

// runHere runs the operation on a node that no server has.
func (op Op[Request, Result]) runHere(ctx context.Context, n *node.Node, req Request, emit func(Result) error) error {
	if op.writes {
		if err := n.Home.Start(ctx, ""); err != nil {
			return err
		}
		return op.asWriter(ctx, n, req, emit)
	}
	if err := startAndSync(ctx, n.Home); err != nil {
		n.Log.Warn("answering from this node's copy, which may be out of date", "error", err)
	}
	return op.work(ctx, n, req, emit)
}

func startAndSync(ctx context.Context, home cluster.Home) error {
	if err := home.Start(ctx, ""); err != nil {
		return err
	}
	return home.Sync(ctx)
}

// asWriter does the work itself, unless another node of a cluster is the writer.
func (op Op[Request, Result]) asWriter(ctx context.Context, n *node.Node, req Request, emit func(Result) error) error {
	body, err := json.Marshal(req)
	if err != nil {
		return err
	}
	return n.Home.AsWriter(ctx, cluster.Change{
		Here: func(confirm func() error) error {
			return op.work(ctx, n, req, func(result Result) error {
				if err := confirm(); err != nil {
					return err
				}
				return emit(result)
			})
		},
		Path: op.path(), Body: body,
		ReadReply: func(resp *http.Response) error { return readReply(ctx, resp, emit) },
	})
}

package cluster

import (
	"bytes"
	"cmp"
	"context"
	"net/http"
	"sync"
)

// A Change is a command's work that only the writer can do.
type Change struct {
	// Here does the work in this process. It must show no result until confirm has
	// succeeded, as the node may have been deposed without knowing.
	Here func(confirm func() error) error

	// Path and Body ask another node's [Node.PeerHandler] to do the work, and
	// ReadReply takes the answer.
	Path      string
	Body      []byte
	ReadReply func(*http.Response) error
}

// AsWriter implements [Home]. If no node has the lease, this one takes it until it is
// closed.
func (n *Node) AsWriter(ctx context.Context, c Change) error {
	if n.peers == nil {
		return errReplica
	}
	var sendErr error
	term, err := n.findWriter(ctx, func(s state) (settled bool) {
		if s.writerIsReachable() {
			settled, sendErr = n.sendChange(ctx, s.writer, c)
		}
		return settled
	})
	if err != nil {
		n.warnIfUnreachable(err, sendErr)
		return err
	}
	if term == nil {
		return sendErr
	}
	defer n.local.Done()
	mark := term.Mark()
	confirm := sync.OnceValue(func() error {
		if term.Confirm(ctx, mark) != nil {
			return cmp.Or(ctx.Err(), errUnconfirmed)
		}
		return nil
	})
	err = c.Here(confirm)
	// A refusal is drawn from the journal too.
	return cmp.Or(confirm(), err)
}

// AskWriter implements [Home].
func (n *Node) AskWriter(ctx context.Context, c Change) {
	if s := n.look(); n.peers != nil && !s.writes() && s.writerIsReachable() {
		_, _ = n.send(ctx, s.writer, c)
	}
}

// sendChange reports whether the change is settled. If it is not, the writer has
// certainly done nothing, and the change can be tried again.
func (n *Node) sendChange(ctx context.Context, to *writer, c Change) (settled bool, err error) {
	// If the writer lets its lease run out, this node takes it, which ends to.ctx.
	n.waiting.Add(1)
	defer n.waiting.Add(-1)
	return n.send(ctx, to, c)
}

func (n *Node) send(ctx context.Context, to *writer, c Change) (settled bool, err error) {
	sending, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(to.ctx, cancel)()
	request, err := http.NewRequestWithContext(sending, http.MethodPost, "https://"+to.Address+c.Path, bytes.NewReader(c.Body))
	if err != nil {
		return false, err
	}
	resp, connected, err := n.sendToPeer(request)
	if err != nil && !connected {
		return false, err
	}
	if err != nil {
		return true, cmp.Or(ctx.Err(), errUnconfirmed)
	}
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusMisdirectedRequest {
		return false, nil
	}
	return true, c.ReadReply(resp)
}

package publishers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/rpki/check"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// MoveRequest has a publisher answered under another of the server's BPKI keys.
type MoveRequest struct {
	Handle journal.Handle
	Key    objstore.Hash
	By     journal.Attribution
}

// Move changes the key in place, for a CA that only swaps the certificate that it trusts.
func Move(ctx context.Context, n *node.Node, req MoveRequest) (out Outcome, err error) {
	head := n.Journal.Head()
	p, err := head.Publisher(req.Handle)
	if err != nil {
		return out, err
	}
	was := head.Config().AnchorOf(p).Key
	p.ServerKey = req.Key
	out.Response, err = answerableResponse(n, head.Config(), p)
	if err != nil {
		return out, err
	}
	if was != req.Key {
		out.Advice = fmt.Sprintf(`Until its CA has this response, it cannot verify replies. The way back is "pubgit key move %s --in-place --to %.12s".`, p.Handle, was)
	}
	return out.after(n.Journal.MovePublisher(ctx, req.Handle, req.Key, req.By))
}

// answerableResponse refuses to send a publisher to a key that cannot answer it.
func answerableResponse(n *node.Node, config journal.Config, p *journal.Publisher) ([]byte, error) {
	if _, err := n.Anchors.Credentials(p); err != nil {
		return nil, err
	}
	return response(config, config.AnchorOf(p), p)
}

// SucceedRequest registers a publisher a second time, under the current BPKI key.
type SucceedRequest struct {
	Handle, Successor journal.Handle
	// Base is the successor's. The default is its handle, below the rsync base that the first is in.
	Base string
	By   journal.Attribution
}

// Succeed is the move for a CA that takes a new repository_response for a second
// repository, as Krill does. Such a CA publishes at both for the length of a key rollover,
// makes each hold only the objects of one of its keys, and in the end empties the old one.
// With a single registration behind both, it would withdraw its own objects.
func Succeed(ctx context.Context, n *node.Node, req SucceedRequest) (out Outcome, err error) {
	head := n.Journal.Head()
	config := head.Config()
	p, err := head.Publisher(req.Handle)
	if err != nil {
		return out, err
	}
	current := config.AnchorOf(nil).Key
	if config.AnchorOf(p).Key == current {
		return out, fmt.Errorf(`%s is under the current BPKI key already; "pubgit key rotate bpki" adds a new one`, p.Handle)
	}
	p.Handle, p.ServerKey = req.Successor, current
	top, _ := config.RsyncBaseOf(journal.URI(p.Base)) // every publisher has one
	p.Base, err = journal.ParseBase(cmp.Or(req.Base, string(top)+string(p.Handle)))
	if err != nil {
		return out, err
	}
	if err := checkBase(n, p.Base); err != nil {
		return out, err
	}
	if _, err := answerableResponse(n, config, p); err != nil {
		return out, err
	}
	by := req.By
	by.Reason = strings.TrimSuffix(fmt.Sprintf("succeeds %s, under the BPKI key %.12s; %s", req.Handle, current, by.Reason), "; ")
	c, err := n.Journal.AddPublisher(ctx, *p, journal.RefuseMoves, by)
	if errors.Is(err, journal.ErrObjectsWouldMove) {
		return out, fmt.Errorf("%s already has objects below it: choose another --base", p.Base)
	}
	if err != nil {
		return out, err
	}
	if check.Mode(cmp.Or(p.Check, n.Settings.Check)) == check.Reject {
		out.Warnings = append(out.Warnings, fmt.Sprintf(`the check would refuse the CA's emptying of its old base: run "pubgit publisher update %s --check warn"`, req.Handle))
	}
	out.Advice = fmt.Sprintf(`Once its CA has emptied the old base, run "pubgit publisher remove %s". If the CA does not take the response, remove %s.`, req.Handle, p.Handle)
	return out.afterAdding(ctx, n, c)
}

// Package publishers has the operator's work on registrations: RFC 8183
// set-up, changes in place, freezing and removal.
package publishers

import (
	"context"
	"crypto/x509"
	"fmt"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish/setup"
)

// List describes one publisher or, for "", all.
func List(_ context.Context, n *node.Node, h journal.Handle, emit func(status.Registration) error) error {
	head := n.Journal.Head()
	chosen, err := oneOrAll(head, h)
	if err != nil {
		return err
	}
	for _, p := range chosen {
		registration, err := status.Describe(n.Journal, head, p)
		if err != nil {
			return err
		}
		registration.Refusals = n.Refusals.Of(p.Handle, time.Now())
		if err := emit(registration); err != nil {
			return err
		}
	}
	return nil
}

func oneOrAll(head *journal.State, h journal.Handle) ([]*journal.Publisher, error) {
	if h == "" {
		return head.Publishers()
	}
	p, err := head.Publisher(h)
	return []*journal.Publisher{p}, err
}

// Response returns a publisher's repository_response.
func Response(_ context.Context, n *node.Node, h journal.Handle) ([]byte, error) {
	head := n.Journal.Head()
	p, err := head.Publisher(h)
	if err != nil {
		return nil, err
	}
	return response(head.Config(), head.Config().AnchorOf(p), p)
}

func response(c journal.Config, server journal.Anchor, p *journal.Publisher) ([]byte, error) {
	anchor, err := x509.ParseCertificate(server.Certificate)
	if err != nil {
		return nil, fmt.Errorf("the server's certificate: %w", err)
	}
	r := setup.RepositoryResponse{
		Handle: string(p.Handle), Tag: p.Tag, Base: string(p.Base), Anchor: anchor,
		ServiceURI: status.ServiceURI(c, p.Handle), NotificationURI: c.NotificationURL(),
	}
	return r.Marshal()
}

package publishers

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"

	"example.org/pubgit/internal/codec/pemfile"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish/setup"
)

// An Outcome is what a change of publishers did.
type Outcome struct {
	// Summary is one line for the operator.
	Summary  string
	Warnings []string
	// Advice, if set, is what to do next.
	Advice string `json:",omitempty"`
	// Response is the repository_response, where the publisher needs a new one.
	Response []byte
}

// orphaned is the journal's refusal to leave objects without a publisher.
type orphaned interface{ Orphans() int }

func (out Outcome) after(c *journal.Commit, err error) (Outcome, error) {
	switch {
	case errors.Is(err, journal.ErrNoChange):
		out.Summary = "Nothing to change."
		return out, nil
	case errors.As(err, new(orphaned)):
		return out, fmt.Errorf("%w; give --withdraw to withdraw them", err)
	case errors.Is(err, journal.ErrObjectsWouldMove):
		return out, fmt.Errorf("%w; give --adopt to keep them for their new owner, or --withdraw", err)
	case err != nil:
		return out, err
	}
	out.Summary = fmt.Sprintf("%.12s %s", c.ID, c.Subject)
	return out, nil
}

// Terms are a publisher's own settings. Nil leaves one as it is, and a zero
// value, or "default", returns it to the server's.
type Terms struct {
	AllowStaleCRL        *bool
	Check                *string
	MaxObjects, MaxBytes *int64
	Rate                 *float64
	Burst                *int
}

func (t Terms) applyTo(p *journal.Publisher) {
	set(&p.AllowStaleCRL, t.AllowStaleCRL)
	set(&p.MaxObjects, t.MaxObjects)
	set(&p.MaxBytes, t.MaxBytes)
	set(&p.Rate, t.Rate)
	set(&p.Burst, t.Burst)
	set(&p.Check, t.Check)
	if p.Check == "default" {
		p.Check = ""
	}
}

func set[T comparable](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// UpdateRequest changes a registration in place.
type UpdateRequest struct {
	Handle journal.Handle
	// Anchor, if not nil, is a publisher_request, or a certificate in DER or PEM.
	Anchor           []byte
	Base             string
	ResetSigningTime bool
	Terms            Terms
	Moved            journal.Disposal
	By               journal.Attribution
}

// Update changes a registration.
func Update(ctx context.Context, n *node.Node, req UpdateRequest) (out Outcome, err error) {
	var anchor *x509.Certificate
	var request *setup.PublisherRequest
	if req.Anchor != nil {
		anchor, request, err = parseAnchor(req.Anchor)
		if err != nil {
			return out, err
		}
		if err := checkAnchor(n, anchor); err != nil {
			return out, err
		}
		out.warnIfExpired(anchor)
	}
	var base journal.Base
	if req.Base != "" {
		base, err = journal.ParseBase(req.Base)
		if err != nil {
			return out, err
		}
		if err := checkBase(n, base); err != nil {
			return out, err
		}
	}
	edit := func(p *journal.Publisher) {
		req.Terms.applyTo(p)
		if anchor != nil {
			p.Certificate = anchor.Raw
		}
		if request != nil {
			p.Tag = request.Tag
		}
		if base != "" && base != p.Base {
			p.Base = base
			out.Warnings = append(out.Warnings, `the base has changed: send the publisher the output of "pubgit publisher response"`)
		}
	}
	c, err := n.Journal.UpdatePublisher(ctx, req.Handle, journal.Update{Edit: edit, ResetSigningTime: req.ResetSigningTime, Moved: req.Moved}, req.By)
	return out.after(c, err)
}

func parseAnchor(data []byte) (*x509.Certificate, *setup.PublisherRequest, error) {
	request, notRequest := setup.ParsePublisherRequest(data)
	if request != nil { // its handle is not needed
		return request.Anchor, request, nil
	}
	if !pemfile.Is(data) {
		return nil, nil, notRequest
	}
	anchor, err := pemfile.Certificate(data)
	if err != nil {
		return nil, nil, fmt.Errorf("not a BPKI trust anchor: %w", err)
	}
	if anchor.PublicKeyAlgorithm != x509.RSA {
		return nil, nil, errors.New("not a BPKI trust anchor: its key is not RSA")
	}
	return anchor, nil, nil
}

// FreezeRequest freezes or thaws one publisher or, for "", all.
type FreezeRequest struct {
	Handle journal.Handle
	Thaw   bool
	By     journal.Attribution
}

// Freeze freezes or thaws.
func Freeze(ctx context.Context, n *node.Node, req FreezeRequest) (out Outcome, err error) {
	handles := []journal.Handle{req.Handle}
	if req.Handle == "" {
		all, err := n.Journal.Head().Publishers()
		if err != nil {
			return out, err
		}
		handles = handles[:0]
		for _, p := range all {
			handles = append(handles, p.Handle)
		}
	}
	if req.Thaw {
		return out.after(n.Journal.Thaw(ctx, req.By, handles...))
	}
	return out.after(n.Journal.Freeze(ctx, req.By, handles...))
}

// RemoveRequest ends a registration.
type RemoveRequest struct {
	Handle journal.Handle
	Moved  journal.Disposal
	By     journal.Attribution
}

// Remove ends a registration.
func Remove(ctx context.Context, n *node.Node, req RemoveRequest) (out Outcome, err error) {
	return out.after(n.Journal.RemovePublisher(ctx, req.Handle, req.Moved, req.By))
}

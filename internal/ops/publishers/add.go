package publishers

import (
	"cmp"
	"context"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/validators/compat"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/publish/setup"
)

// AddRequest registers the sender of a publisher_request.
type AddRequest struct {
	XML []byte
	// Handle and Base, if set, replace what the request and its referrals say.
	Handle, Base string
	Terms        Terms
	Moved        journal.Disposal
	By           journal.Attribution
}

// Add registers a publisher.
func Add(ctx context.Context, n *node.Node, req AddRequest) (out Outcome, err error) {
	request, err := setup.ParsePublisherRequest(req.XML)
	if errors.Is(err, setup.ErrBadHandle) && req.Handle == "" {
		return out, fmt.Errorf("%w; choose one with --handle", err)
	}
	if request == nil {
		return out, err
	}
	p := journal.Publisher{Certificate: request.Anchor.Raw, Tag: request.Tag}
	p.Handle, err = journal.ParseHandle(cmp.Or(req.Handle, request.Handle))
	if err != nil {
		return out, fmt.Errorf("%w; choose one with --handle", err)
	}
	out.warnIfExpired(request.Anchor)
	head := n.Journal.Head()
	out.warnOfTwin(head, p.Handle)
	base := req.Base
	if base == "" {
		base, p.Referrer, err = out.referredBase(head, request, n.Settings.MaxKeyBits)
		if err != nil {
			return out, fmt.Errorf("%w; to ignore the referral, give --base", err)
		}
	}
	p.Base, err = journal.ParseBase(cmp.Or(base, string(head.Config().RsyncBase)+string(p.Handle)))
	if err != nil {
		return out, err
	}
	if err := errors.Join(checkBase(n, p.Base), checkAnchor(n, request.Anchor)); err != nil {
		return out, err
	}
	req.Terms.applyTo(&p)
	if _, err := response(head.Config(), head.Config().AnchorOf(nil), &p); err != nil {
		return out, err
	}
	c, err := n.Journal.AddPublisher(ctx, p, req.Moved, req.By)
	if errors.Is(err, journal.ErrPublisherExists) {
		err = fmt.Errorf(`%w; choose another --handle, or see "pubgit publisher response" and "update"`, err)
	}
	if err != nil {
		return out.after(c, err)
	}
	return out.afterAdding(ctx, n, c)
}

// afterAdding makes the response only now, since the commit decides the server's key.
func (out Outcome) afterAdding(ctx context.Context, n *node.Node, c *journal.Commit) (_ Outcome, err error) {
	out.Response, err = Response(ctx, n, c.Publisher)
	return out.after(c, err)
}

func checkBase(n *node.Node, base journal.Base) error {
	err := n.Settings.Rules().CheckBase(n.Journal.Head(), base)
	if errors.Is(err, compat.ErrName) {
		return fmt.Errorf("%w (the server's --strict-names)", err)
	}
	return err
}

// checkAnchor refuses an anchor under which every query would be refused.
func checkAnchor(n *node.Node, anchor *x509.Certificate) error {
	if key, ok := anchor.PublicKey.(*rsa.PublicKey); ok && key.N.BitLen() > n.Settings.MaxKeyBits {
		return fmt.Errorf("the key of the publisher's trust anchor has %d bits, and the limit is %d (the server's --max-key-bits)", key.N.BitLen(), n.Settings.MaxKeyBits)
	}
	return nil
}

// referredBase follows the first referral from one of our publishers. A request
// may carry others, meant for other repositories (RFC 8183, section 5.2.3).
func (out *Outcome) referredBase(head *journal.State, request *setup.PublisherRequest, maxKeyBits int) (string, journal.Handle, error) {
	for _, referral := range request.Referrals {
		referrer, err := head.Publisher(journal.Handle(referral.Referrer))
		if errors.Is(err, journal.ErrUnknownPublisher) {
			out.Warnings = append(out.Warnings, fmt.Sprintf("ignoring the referral from %q, who does not publish here", referral.Referrer))
			continue
		}
		if err != nil {
			return "", "", err
		}
		granted, err := referral.Verify(referrer.Certificate, request.Anchor, cms.VerifyOptions{AllowStaleCRL: referrer.AllowStaleCRL, MaxKeyBits: maxKeyBits})
		if err != nil {
			return "", "", fmt.Errorf("the referral from %s: %w", referrer.Handle, err)
		}
		owner, err := head.Owner(journal.URI(granted))
		if err != nil {
			return "", "", err
		}
		if owner != referrer.Handle {
			return "", "", fmt.Errorf("the referral from %s grants %q, which is not its to give", referrer.Handle, granted)
		}
		return granted, referrer.Handle, nil
	}
	return "", "", nil
}

// warnOfTwin is for a second registration where the operator may have meant the first.
func (out *Outcome) warnOfTwin(head *journal.State, handle journal.Handle) {
	all, _ := head.Publishers() // the registration itself fails if they cannot be read
	for _, p := range all {
		if p.Handle != handle && strings.EqualFold(string(p.Handle), string(handle)) {
			out.Warnings = append(out.Warnings, fmt.Sprintf("there is also a publisher %q, and case matters in a handle", p.Handle))
		}
	}
}

func (out *Outcome) warnIfExpired(anchor *x509.Certificate) {
	if time.Now().After(anchor.NotAfter) {
		out.Warnings = append(out.Warnings, fmt.Sprintf("the publisher's trust anchor expired on %s; its key is trusted all the same", anchor.NotAfter.Format(time.DateOnly)))
	}
}

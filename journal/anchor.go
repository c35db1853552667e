package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"example.org/pubgit/objstore"
)

// The actions of a commit of [KindBPKI].
const (
	actionRenew  = "renew"
	actionRotate = "rotate"
	actionRetire = "retire"
)

// ErrAnchorInUse says that publishers are still answered under a key.
var ErrAnchorInUse = errors.New("the key is still in use")

// An Anchor is a BPKI trust anchor of the server's.
type Anchor struct {
	// Key is the SHA-256 of its SubjectPublicKeyInfo.
	Key objstore.Hash `json:"key_sha256"`
	// Certificate is DER, and nil once the key is retired.
	Certificate []byte `json:"bpki_ta,omitempty"`
}

// IsRetired reports whether the server has given the key up for good.
func (a Anchor) IsRetired() bool { return len(a.Certificate) == 0 }

func anchorOf(certificate []byte) Anchor { return Anchor{keyHash(certificate), certificate} }

// Anchors returns all that the server has had, oldest first. The last is the current one.
func (c Config) Anchors() []Anchor {
	return append(slices.Clip(c.FormerAnchors), anchorOf(c.Certificate))
}

// AnchorOf returns the anchor that a publisher is answered under or, for nil, the current
// one. A key that the server never had is returned as retired.
func (c Config) AnchorOf(p *Publisher) Anchor {
	all := c.Anchors()
	if p == nil {
		return all[len(all)-1]
	}
	return c.anchor(cmp.Or(p.ServerKey, all[0].Key))
}

func (c Config) anchor(key objstore.Hash) Anchor {
	for _, a := range c.Anchors() {
		if a.Key == key {
			return a
		}
	}
	return Anchor{Key: key}
}

// serverKeyFor returns the [Publisher.ServerKey] that stands for a key. The first key goes
// unnamed, so that a rotation need not rewrite every registration.
func (c Config) serverKeyFor(key objstore.Hash) objstore.Hash {
	if key == c.Anchors()[0].Key {
		return objstore.Hash{}
	}
	return key
}

// underCurrentAnchor returns a new publisher as it is to be registered.
func (c Config) underCurrentAnchor(p Publisher) *Publisher {
	p.ServerKey = c.serverKeyFor(c.AnchorOf(nil).Key)
	return &p
}

// withAnchor returns the configuration in which changed takes the place of its key's anchor.
func (c Config) withAnchor(changed Anchor) Config {
	i := slices.IndexFunc(c.FormerAnchors, func(a Anchor) bool { return a.Key == changed.Key })
	if i < 0 {
		c.Certificate = changed.Certificate
		return c
	}
	c.FormerAnchors = slices.Clone(c.FormerAnchors)
	c.FormerAnchors[i] = changed
	return c
}

func notInUse(key objstore.Hash) error {
	return fmt.Errorf("%.12s is not a BPKI key that the server has in use", key)
}

// configAfter returns the configuration that an action on an anchor leaves, or why the
// action is not allowed. The sequencer and the audit both go by it.
func (s *State) configAfter(action string, a Anchor) (Config, error) {
	c := s.config
	if action != actionRotate && c.anchor(a.Key).IsRetired() {
		return c, notInUse(a.Key)
	}
	if action != actionRetire && a.IsRetired() {
		return c, errors.New("a BPKI key needs a certificate")
	}
	switch action {
	case actionRenew:
		return c.withAnchor(a), nil
	case actionRotate:
		if slices.ContainsFunc(c.Anchors(), func(had Anchor) bool { return had.Key == a.Key }) {
			return c, fmt.Errorf("%.12s is, or has been, a BPKI key of the server's", a.Key)
		}
		c.FormerAnchors, c.Certificate = c.Anchors(), a.Certificate
		return c, nil
	case actionRetire:
		return c.withAnchor(Anchor{Key: a.Key}), s.checkUnused(a.Key)
	}
	return c, fmt.Errorf("its action %.40q is unknown to this pubgit", action)
}

func (s *State) checkUnused(key objstore.Hash) error {
	if key == s.config.AnchorOf(nil).Key {
		return fmt.Errorf("%w: it is the one that new publishers get", ErrAnchorInUse)
	}
	r, err := s.registered()
	if err != nil {
		return err
	}
	if len(r.lost) > 0 {
		return fmt.Errorf("%w, perhaps, by a publisher whose registration is lost", ErrAnchorInUse)
	}
	named := s.config.serverKeyFor(key)
	for _, p := range r.byHandle.Items() {
		if p.ServerKey == named || p.ServerKey == key {
			return fmt.Errorf("%w, by %s for one", ErrAnchorInUse, p.Handle)
		}
	}
	return nil
}

// RenewAnchor replaces one of the server's certificates by another for the same key.
func (j *Journal) RenewAnchor(ctx context.Context, certificate []byte, by Attribution) (*Commit, error) {
	return j.changeAnchor(ctx, actionRenew, anchorOf(certificate), "Renew the certificate of the BPKI key ", by)
}

// RotateAnchor makes a certificate with a new key the current one, which new publishers
// get. The others stay where they are until [Journal.MovePublisher].
func (j *Journal) RotateAnchor(ctx context.Context, certificate []byte, by Attribution) (*Commit, error) {
	return j.changeAnchor(ctx, actionRotate, anchorOf(certificate), "Rotate to the new BPKI key ", by)
}

// RetireAnchor gives up a former key for good, or fails with [ErrAnchorInUse].
func (j *Journal) RetireAnchor(ctx context.Context, key objstore.Hash, by Attribution) (*Commit, error) {
	return j.changeAnchor(ctx, actionRetire, Anchor{Key: key}, "Retire the BPKI key ", by)
}

func (j *Journal) changeAnchor(ctx context.Context, action string, a Anchor, subject string, by Attribution) (*Commit, error) {
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		if action == actionRenew && slices.Equal(a.Certificate, b.head.config.anchor(a.Key).Certificate) {
			return nil, ErrNoChange
		}
		config, err := b.head.configAfter(action, a)
		if err != nil {
			return nil, err
		}
		d := b.newDraft()
		if err := d.putConfig(config, max(b.head.format, keysFormat)); err != nil {
			return nil, err
		}
		c := &Commit{Kind: KindBPKI, Action: action, Subject: fmt.Sprintf("%s%.12s", subject, a.Key), Operator: by.Operator, Reason: by.Reason}
		return b.commit(d, c, nil)
	})
}

// MovePublisher has a publisher answered under another of the server's keys.
func (j *Journal) MovePublisher(ctx context.Context, h Handle, key objstore.Hash, by Attribution) (*Commit, error) {
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		old, err := b.head.Publisher(h)
		if err != nil {
			return nil, err
		}
		if b.head.config.anchor(key).IsRetired() {
			return nil, notInUse(key)
		}
		moved := *old
		moved.ServerKey = b.head.config.serverKeyFor(key)
		c := publisherCommit(actionUpdate, by, h)
		c.Subject = fmt.Sprintf("Move publisher %s to the BPKI key %.12s", h, key)
		return b.register(c, old, &moved, RefuseMoves)
	})
}

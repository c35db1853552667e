package journal

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"example.org/pubgit/internal/text/phrase"
)

const (
	actionAdd    = "add"
	actionUpdate = "update"
	actionFreeze = "freeze"
	actionThaw   = "thaw"
	actionRemove = "remove"
)

var (
	// ErrPublisherExists says that the handle is taken.
	ErrPublisherExists = errors.New("the publisher exists already")
	// ErrObjectsWouldMove says that a change of publishers needs a [Disposal].
	ErrObjectsWouldMove = errors.New("objects would change owner")
	// ErrNoChange says that an operator's action would do nothing, and made no commit.
	ErrNoChange = errors.New("nothing would change")
)

// A Disposal says what becomes of objects that a change of publishers moves to
// another owner, or to none.
type Disposal int

const (
	// RefuseMoves fails with [ErrObjectsWouldMove].
	RefuseMoves Disposal = iota
	// AdoptMoved keeps them for their new owner, who must exist.
	AdoptMoved
	// WithdrawMoved withdraws them in the same commit.
	WithdrawMoved
)

// AddPublisher registers a publisher.
func (j *Journal) AddPublisher(ctx context.Context, p Publisher, moved Disposal, by Attribution) (*Commit, error) {
	if err := j.loadNotes(ctx, p.Handle); err != nil {
		return nil, err
	}
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		_, err := b.head.Publisher(p.Handle)
		if err == nil {
			return nil, fmt.Errorf("%w: %s", ErrPublisherExists, p.Handle)
		}
		if !errors.Is(err, ErrUnknownPublisher) {
			return nil, err
		}
		c := publisherCommit(actionAdd, by, p.Handle)
		c.replay, err = b.newKeyRecords(p.Handle)
		if err != nil {
			return nil, err
		}
		return b.register(c, nil, b.head.config.underCurrentAnchor(p), moved)
	})
}

// An Update changes a registration in place.
type Update struct {
	// Edit, if set, changes a copy of the registration. A change of Handle or
	// ServerKey is ignored.
	Edit func(*Publisher)
	// ResetSigningTime lets in a publisher whose clock once ran ahead. Queries
	// signed from now on are accepted, but still none that was accepted before.
	// A change of key does the same by itself.
	ResetSigningTime bool
	Moved            Disposal
}

// UpdatePublisher changes a registration.
func (j *Journal) UpdatePublisher(ctx context.Context, h Handle, u Update, by Attribution) (*Commit, error) {
	if err := j.loadNotes(ctx, h); err != nil {
		return nil, err
	}
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		old, err := b.head.Publisher(h)
		if err != nil {
			return nil, err
		}
		p, err := inCaller(b, 0, func() (Publisher, error) {
			edited := *old
			if u.Edit != nil {
				u.Edit(&edited)
			}
			edited.Handle, edited.ServerKey = h, old.ServerKey
			return edited, nil
		})
		if err != nil {
			return nil, err
		}
		c := publisherCommit(actionUpdate, by, h)
		if !slices.Equal(p.Certificate, old.Certificate) {
			c.Subject += ": new certificate"
		}
		switch {
		case u.ResetSigningTime:
			c.replay, err = b.resetRecords(h)
		case keyHash(p.Certificate) != keyHash(old.Certificate):
			c.replay, err = b.newKeyRecords(h)
		case p.Base != old.Base:
			c.replay = j.guard.Settle(b.ledger, string(h))
		}
		if err != nil {
			return nil, err
		}
		return b.register(c, old, &p, u.Moved)
	})
}

// RemovePublisher ends a registration. Its replay protection stays.
func (j *Journal) RemovePublisher(ctx context.Context, h Handle, moved Disposal, by Attribution) (*Commit, error) {
	if err := j.loadNotes(ctx, h); err != nil {
		return nil, err
	}
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		old, err := b.head.Publisher(h)
		if err != nil {
			return nil, err
		}
		c := publisherCommit(actionRemove, by, h)
		c.replay = j.guard.Settle(b.ledger, string(h))
		return b.register(c, old, nil, moved)
	})
}

func publisherCommit(action string, by Attribution, handles ...Handle) *Commit {
	c := &Commit{Kind: KindPublisher, Action: action, Operator: by.Operator, Reason: by.Reason}
	verb := string(action[0]-'a'+'A') + action[1:]
	if len(handles) == 1 {
		c.Publisher, c.Subject = handles[0], verb+" publisher "+string(handles[0])
	} else {
		c.Affected, c.Subject = handles, fmt.Sprintf("%s %d publishers", verb, len(handles))
	}
	return c
}

// register commits the change from old to now, either of which may be nil.
func (b *batch) register(c *Commit, old, now *Publisher, moved Disposal) (*Commit, error) {
	edit := func(d *draft) error {
		if now == nil {
			return d.set(publisherPath(c.Publisher), nil)
		}
		return d.addPublisher(b.head.config, now)
	}
	d := b.newDraft()
	if err := edit(d); err != nil {
		return nil, err
	}
	if old == nil || now == nil || old.Base != now.Base {
		if err := b.dispose(d, c, moved, edit); err != nil {
			return nil, err
		}
	}
	return b.commit(d, c, func(*State) error {
		if len(c.Changes) > 0 {
			c.Subject += ": " + summarize(c.Changes)
		}
		if len(c.replay) == 0 && !slices.ContainsFunc(c.files, func(f fileChange) bool { return f.path != queryFile }) {
			return ErrNoChange
		}
		return nil
	})
}

// addPublisher puts a registration whose base can be written to.
func (d *draft) addPublisher(config Config, p *Publisher) error {
	if err := d.putPublisher(p); err != nil {
		return err
	}
	if _, inside := config.RsyncBaseOf(URI(p.Base)); !inside {
		return fmt.Errorf("the base %s is not below the repository's, %s", p.Base, listOf(config.RsyncBases()))
	}
	path := treePath(p.Base)
	for i := range path {
		file, err := d.lookupKind(false, d.root, path[:i+1]...)
		if err != nil {
			return err
		}
		if file != nil {
			return fmt.Errorf("%w: %q in the base %s is a published object", ErrPathConflict, file.key, p.Base)
		}
	}
	return nil
}

// dispose deals with the objects whose owner an edit of registrations changes.
func (b *batch) dispose(d *draft, c *Commit, how Disposal, edit func(*draft) error) error {
	// Sealing d itself would store trees that no commit comes to use.
	trial := b.newDraft()
	if err := edit(trial); err != nil {
		return err
	}
	trial.seal()
	after, err := b.head.successor(c, trial.root)
	if err != nil {
		return err
	}
	was, err := b.head.registered()
	if err != nil {
		return err
	}
	now, err := after.registered()
	if err != nil {
		return err
	}
	// Only what the publisher owns before or after can have changed hands.
	var moved, orphans []URI
	others := map[Handle]bool{}
	for _, s := range []*State{b.head, after} {
		for o, err := range s.Owned(c.Publisher) {
			if errors.Is(err, ErrUnknownPublisher) {
				break
			} else if err != nil {
				return err
			}
			if from, to := was.owner(o.URI), now.owner(o.URI); from != to {
				moved, others[from], others[to] = append(moved, o.URI), true, true
				if to == "" {
					orphans = append(orphans, o.URI)
				}
			}
		}
	}
	delete(others, "")
	delete(others, c.Publisher)
	c.Affected = slices.Sorted(maps.Keys(others))
	switch {
	case len(moved) == 0:
		return nil
	case len(orphans) > 0 && (how == RefuseMoves || how == AdoptMoved):
		return orphansError(orphans)
	case how == RefuseMoves:
		return fmt.Errorf("%w: %d, such as %s", ErrObjectsWouldMove, len(moved), moved[0])
	case how == WithdrawMoved:
		for _, uri := range moved {
			if err := d.set(treePath(uri), nil); err != nil {
				return err
			}
		}
	}
	return nil
}

// Freeze refuses the publishers' changes from now on. They can still list.
func (j *Journal) Freeze(ctx context.Context, by Attribution, handles ...Handle) (*Commit, error) {
	return j.setFrozen(ctx, actionFreeze, by, handles)
}

// Thaw undoes [Journal.Freeze].
func (j *Journal) Thaw(ctx context.Context, by Attribution, handles ...Handle) (*Commit, error) {
	if err := j.loadNotes(ctx, handles...); err != nil {
		return nil, err
	}
	return j.setFrozen(ctx, actionThaw, by, handles)
}

func (j *Journal) setFrozen(ctx context.Context, action string, by Attribution, handles []Handle) (*Commit, error) {
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		d := b.newDraft()
		var freeze *Freeze
		if action == actionFreeze {
			freeze = b.newFreeze(by)
		}
		changed, err := b.freeze(d, freeze, handles)
		if err != nil {
			return nil, err
		}
		if len(changed) == 0 {
			return nil, ErrNoChange
		}
		c := publisherCommit(action, by, changed...)
		if freeze == nil {
			for _, h := range changed {
				c.replay = append(c.replay, j.guard.Thaw(b.ledger, string(h)))
			}
		}
		return b.commit(d, c, nil)
	})
}

func (b *batch) newFreeze(by Attribution) *Freeze {
	return &Freeze{Since: b.time, Operator: oneLine(by.Operator), Reason: oneLine(by.Reason)}
}

// freeze freezes publishers or, with nil, thaws them, and returns those that
// were not so already.
func (b *batch) freeze(d *draft, freeze *Freeze, handles []Handle) (changed []Handle, err error) {
	for _, h := range slices.Compact(slices.Sorted(slices.Values(handles))) {
		p, err := b.head.Publisher(h)
		if err != nil {
			return nil, err
		}
		if (p.Frozen == nil) != (freeze == nil) {
			p.Frozen, changed = freeze, append(changed, h)
			if err := d.putPublisher(p); err != nil {
				return nil, err
			}
		}
	}
	return changed, nil
}

// An orphansError is [ErrObjectsWouldMove] for objects that would be below no publisher's base.
type orphansError []URI

func (e orphansError) Error() string {
	return fmt.Sprintf("%s, such as %s, would be below no publisher's base, so nobody can adopt them", phrase.Count(len(e), "object"), e[0])
}

func (orphansError) Unwrap() error { return ErrObjectsWouldMove }

// Orphans lets a caller tell it from the refusal that adoption would overcome.
func (e orphansError) Orphans() int { return len(e) }

package hold

import (
	"cmp"
	"context"
	"slices"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/journal"
)

// usualPercent tells harmed publishers from the others, where no limit is set.
const usualPercent = 15

// Status describes the hold that lasts, or returns nil.
func (k *Keeper) Status(ctx context.Context) (*status.Hold, error) {
	if h, err := k.journal.Head().Hold(); err != nil || !h.Lasts() {
		return nil, err // without waiting for a count
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	// In this order, head is never older than the serial's commit.
	last, head := k.journal.LastSerial(), k.journal.Head()
	h, err := head.Hold()
	if err != nil || !h.Lasts() || last == nil {
		return nil, err
	}
	s := &status.Hold{
		Since: h.Since, Ends: h.Until, Percent: h.Percent, Operator: h.Operator, Reason: h.Reason,
		Serial: last.Number, Served: last.Commit, Newest: head.Commit().Sequence, Commits: head.Commit().Sequence - last.Sequence,
		Publishers: []loss.Part{}, Harmed: []journal.Handle{}, Release: "pubgit rrdp release",
	}
	if err := k.describe(ctx, s, head, last, h); err != nil {
		s.Problem = err.Error()
	}
	return s, ctx.Err()
}

func (k *Keeper) describe(ctx context.Context, s *status.Hold, head *journal.State, last *journal.Serial, h *journal.Hold) error {
	first, err := k.renewals.first(head, last, h)
	if err != nil {
		return err
	}
	if first != nil && endFor(first.Expires, h).Before(s.Ends) {
		s.Ends, s.Renewal = endFor(first.Expires, h), first
	}
	terms := k.terms(h)
	s.Loss, err = k.counter.Measure(ctx, head, terms)
	if err != nil {
		return err
	}
	parts, err := k.counter.Parts()
	if err != nil {
		return err
	}
	served, err := k.renewals.servedState(head, last)
	if err != nil {
		return err
	}
	s.Publishers = append(s.Publishers, parts...)
	// A rollback gives nothing to a publisher that has been removed, or added since.
	parts = slices.DeleteFunc(parts, func(p loss.Part) bool {
		_, err := served.Publisher(p.Publisher)
		return err != nil || p.Waiting.IsZero()
	})
	s.Harmed = append(s.Harmed, harmed(parts, s.Loss, cmp.Or(terms.Limit, usualPercent))...)
	if len(s.Harmed) > 0 {
		s.Undo = "pubgit rollback --held"
	}
	return nil
}

// harmed returns the publishers to roll back: those that have lost the limit of their own
// content, and as many of the next as it takes to bring the whole under it. The rest have
// only done what CAs do every day.
func harmed(parts []loss.Part, whole loss.Loss, limit float64) (handles []journal.Handle) {
	slices.SortStableFunc(parts, func(a, b loss.Part) int { return cmp.Compare(b.OwnPercent(), a.OwnPercent()) })
	for _, p := range parts {
		if p.OwnPercent() < limit && !whole.Reaches(limit) {
			break
		}
		handles, whole = append(handles, p.Publisher), whole.Without(p.Waiting)
	}
	return handles
}

// A Forecast says how a rollback and a hold bear on each other.
type Forecast struct {
	// Serial is the one that validators have.
	Serial uint64 `json:"serial"`
	// Commits counts those that are held. It is zero if no hold lasts.
	Commits uint64 `json:"held_commits"`
	// Loss is what is left of it after the rollback.
	Loss loss.Loss `json:"loss"`
	// Held says that a hold would last after the rollback, and ByHand that an operator asked for it.
	Held   bool `json:"held_afterwards"`
	ByHand bool `json:"by_hand,omitempty"`
}

// Forecast returns nil if no hold lasts, and the differences from a state would start none.
func (k *Keeper) Forecast(ctx context.Context, from *journal.State, differences []journal.Difference) (*Forecast, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	last := k.journal.LastSerial()
	h, err := from.Hold()
	if err != nil || last == nil || (!h.Lasts() && k.opts.Percent == 0) {
		return nil, err
	}
	terms := k.terms(h)
	if _, err := k.counter.Measure(ctx, from, terms); err != nil {
		return nil, err
	}
	after, err := k.counter.After(differences)
	if err != nil {
		return nil, err
	}
	f := &Forecast{Serial: last.Number, Loss: after, Held: after.Reaches(terms.Limit)}
	if !h.Lasts() && !f.Held {
		return nil, nil
	}
	if h.Lasts() {
		f.Commits, f.ByHand = max(from.Commit().Sequence, last.Sequence)-last.Sequence, h.Percent == 0
		f.Held = f.Held || f.ByHand
	}
	return f, nil
}

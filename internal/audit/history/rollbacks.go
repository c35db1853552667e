package history

import (
	"context"
	"errors"
	"slices"
	"sync"

	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A rollback is what a commit of that kind did, without its changes.
type rollback struct {
	id objstore.ID
	// restores is the number of the commit that it went back to, or 0 if that is archived.
	sequence, restores uint64
	// publishers is sorted.
	publishers []journal.Handle
}

// rollbacks has all of a journal's, oldest first. They are few, and every flagged commit
// that is shown asks for them.
type rollbacks struct {
	mu   sync.Mutex
	all  []rollback
	upTo *journal.Commit
}

// allRollbacks returns a list that must not be changed.
func (h *History) allRollbacks(ctx context.Context) ([]rollback, error) {
	head := h.journal.Head().Commit()
	h.rollbacks.mu.Lock()
	known, upTo := h.rollbacks.all, h.rollbacks.upTo
	h.rollbacks.mu.Unlock()
	if upTo != nil && upTo.ID == head.ID {
		return known, nil
	}
	f := Filter{Kind: journal.KindRollback, Before: head.Sequence + 1}
	if h.isOnMain(upTo) {
		f.After = upTo.Sequence
	} else {
		known = nil
	}
	var added []rollback
	err := h.each(ctx, &f, func(c *journal.Commit, _ []Match) (bool, error) {
		r, err := h.rollbackOf(c)
		added = append(added, r)
		return true, err
	})
	if err != nil {
		return nil, err
	}
	slices.Reverse(added)
	all := slices.Concat(known, added)
	h.rollbacks.mu.Lock()
	defer h.rollbacks.mu.Unlock()
	if h.rollbacks.upTo == upTo {
		h.rollbacks.all, h.rollbacks.upTo = all, head
	}
	return all, nil
}

// isOnMain is false for nil. An open clone can fetch a rewritten history.
func (h *History) isOnMain(c *journal.Commit) bool {
	if c == nil {
		return false
	}
	now, err := h.journal.CommitAt(c.Sequence)
	return err == nil && now.ID == c.ID
}

func (h *History) rollbackOf(c *journal.Commit) (rollback, error) {
	r := rollback{id: c.ID, sequence: c.Sequence, publishers: slices.Concat(c.Affected, []journal.Handle{c.Publisher})}
	slices.Sort(r.publishers)
	restored, err := h.journal.At(c.Restores)
	if errors.Is(err, journal.ErrArchived) || errors.Is(err, journal.ErrUnknownRevision) {
		return r, nil
	}
	if err != nil {
		return r, err
	}
	r.restores = restored.Commit().Sequence
	return r, nil
}

// RolledBackBy returns the rollback that took a query's publisher back to before it, or zero. A
// later rollback that brings the query's effect back makes that zero again.
func (h *History) RolledBackBy(ctx context.Context, c *journal.Commit) (objstore.ID, error) {
	if c.Kind != journal.KindQuery {
		return objstore.ID{}, nil
	}
	all, err := h.allRollbacks(ctx)
	if err != nil {
		return objstore.ID{}, err
	}
	// Follow the publisher's content back from the present, through each state that was restored.
	at := ^uint64(0)
	for _, r := range slices.Backward(all) {
		if _, concerns := slices.BinarySearch(r.publishers, c.Publisher); !concerns || r.sequence > at || r.sequence < c.Sequence {
			continue
		}
		if r.restores < c.Sequence {
			return r.id, nil
		}
		at = r.restores
	}
	return objstore.ID{}, nil
}

// Unrepaired returns the newest flagged query that meets a filter and has not been rolled
// back, or nil.
func (h *History) Unrepaired(ctx context.Context, f Filter) (found *journal.Commit, err error) {
	f.Flagged, f.Kind = true, journal.KindQuery
	err = h.each(ctx, &f, func(c *journal.Commit, _ []Match) (bool, error) {
		repair, err := h.RolledBackBy(ctx, c)
		if err == nil && repair.IsZero() {
			found = c
		}
		return found == nil, err
	})
	return found, err
}

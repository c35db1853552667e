package loss

import (
	"time"

	"example.org/pubgit/journal"
)

// patience is how long one update of the count is waited for, as after a start or a very large
// commit. It is not granted to each query afresh, since the wait is charged to its publisher.
const patience = 2 * time.Second

// Judge returns the mass withdrawal that a publisher's PDUs would begin or add to, or nil. Only
// PDUs that take something away wait for the count. If it stays behind they are not judged,
// and [Tracker.Withdrawals] still has them.
//
// Call it before the query is queued. It knows nothing of other queries that are under way.
func (t *Tracker) Judge(h journal.Handle, pdus []journal.PDU) *Withdrawal {
	head := t.journal.Head()
	e, err := editOf(head, h, pdus)
	if err != nil || !e.removes() {
		return nil // the journal reports what is wrong with the query
	}
	t.await(head.Commit().Sequence)
	lastQuery := t.journal.Activity(h).LastQuery
	t.mu.Lock()
	defer t.mu.Unlock()
	t.expire()
	a := t.accounts[h]
	if a == nil || t.counted == 0 || t.counted < lastQuery {
		return nil
	}
	own, takes := a.after(e)
	if takes.IsZero() {
		return nil
	}
	if w := withdrawalBy(h, own); w != nil {
		return w
	}
	var all spread
	all.add(own.missing)
	for other, b := range t.losers {
		if other != h {
			all.add(b.missing)
		}
	}
	return all.withdrawal(t.total.minus(a.tally).plus(own))
}

// await returns once the commit with a number is counted, or patience ends.
func (t *Tracker) await(sequence uint64) {
	deadline := time.Now().Add(patience)
	for {
		t.mu.Lock()
		counted, updated, until := t.counted, t.updated, t.waitUntil
		t.mu.Unlock()
		if counted >= sequence {
			return
		}
		if !until.IsZero() && until.Before(deadline) {
			deadline = until
		}
		select {
		case t.wanted <- struct{}{}:
		default:
		}
		select {
		case <-updated:
		case <-time.After(time.Until(deadline)):
			return
		}
	}
}

// editOf returns the effect that PDUs would have on a state. It reads each of the publisher's
// objects at most once, and nobody else's.
func editOf(state *journal.State, h journal.Handle, pdus []journal.PDU) (*edit, error) {
	final, replaces := make(map[journal.URI]*journal.PDU, len(pdus)), false
	for i := range pdus {
		pdu := &pdus[i]
		final[pdu.URI] = pdu
		replaces = replaces || pdu.Withdraw || pdu.OldHash != nil && !hasOneForEachKey(pdu.URI)
	}
	e := new(edit)
	if !replaces {
		return e, nil
	}
	for uri, pdu := range final {
		before, err := itemsAt(state, h, uri)
		if err != nil {
			return nil, err
		}
		if !pdu.Withdraw {
			e.change(before, itemsOf(uri, pdu.Content.Bytes()))
		} else if before != nil {
			e.change(before, nil)
		}
	}
	return e, nil
}

// itemsAt returns nil if there is no object.
func itemsAt(state *journal.State, h journal.Handle, uri journal.URI) ([]item, error) {
	owner, err := state.Owner(uri)
	if err != nil {
		return nil, err
	}
	if owner != h {
		return nil, journal.ErrNotOwner
	}
	o, exists, err := state.Lookup(uri)
	if err != nil || !exists {
		return nil, err
	}
	return itemsOfStored(uri, o.Bytes)
}

package loss

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

const (
	// maxReplayed bounds the commits that a start reads.
	maxReplayed = 250_000
	// followInterval lets commits gather while no query waits for the count.
	followInterval = time.Second
	// retryInterval is the rest after a failure.
	retryInterval = time.Minute
)

// A Tracker notices a mass withdrawal that is spread over many queries or many publishers, or
// that takes payloads out of ROAs and leaves the files. Where a [Counter] compares serials, it
// follows commits, and keeps each publisher apart, so that none can hide another's loss.
//
// What a query takes away is lost until it comes back, or for the [Window]. None of the work
// is done in the sequencer. A Tracker is safe for concurrent use.
type Tracker struct {
	journal *journal.Journal
	now     func() time.Time
	// wanted has the follower go on at once.
	wanted    chan struct{}
	following atomic.Bool

	// reading is held while the journal is read, and guards the fields below it.
	reading sync.Mutex
	// last is the newest commit that is counted, or nil to begin afresh.
	last *journal.Commit
	// near is a state whose directories the next one that is needed can share.
	near *journal.State
	// earliest keeps a new beginning from meeting a commit that could not be read.
	earliest uint64

	// mu is never held while the journal is read.
	mu       sync.Mutex
	accounts map[journal.Handle]*account
	// losers are the accounts that have lost something.
	losers map[journal.Handle]*account
	total  tally
	// counted is the number of the last commit in the accounts, or 0 while they are not whole.
	counted uint64
	// expired is the minute before which losses have been forgotten.
	expired int64
	// updated is closed, and replaced, at the end of each update.
	updated chan struct{}
	// waitUntil is when the update under way, or one that failed, is no longer waited for.
	// It is zero after one that succeeded.
	waitUntil time.Time
}

// NewTracker returns the tracker of j. It reads nothing yet. A nil clock means the real one.
func NewTracker(j *journal.Journal, now func() time.Time) *Tracker {
	if now == nil {
		now = time.Now
	}
	return &Tracker{journal: j, now: now, wanted: make(chan struct{}, 1), updated: make(chan struct{})}
}

// Follow keeps the count up to date until ctx ends. [Tracker.Judge] depends on it.
func (t *Tracker) Follow(ctx context.Context, log *slog.Logger) {
	t.following.Store(true)
	defer t.following.Store(false)
	for {
		wanted, rest := t.wanted, followInterval
		if err := t.update(ctx); err != nil && ctx.Err() == nil {
			log.Warn("losses across queries are not counted for now", "error", err)
			wanted, rest = nil, retryInterval
		}
		select {
		case <-ctx.Done():
			return
		case <-wanted:
		case <-time.After(rest):
		}
	}
}

// ErrCounting says that the count is not whole yet, as after a start.
var ErrCounting = errors.New("losses are still being counted")

// Withdrawals returns the mass withdrawals as of the newest commit: that of the repository, and
// then those of single publishers by handle. It waits only briefly for [Tracker.Follow]. Without
// that it does the work itself, and may read every object.
func (t *Tracker) Withdrawals(ctx context.Context) ([]Withdrawal, error) {
	head := t.journal.Head().Commit()
	if head.Time.Before(t.start()) {
		return nil, nil
	}
	if t.following.Load() {
		t.await(head.Sequence)
	} else if err := t.update(ctx); err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counted == 0 {
		return nil, ErrCounting
	}
	t.expire()
	var found []Withdrawal
	var all spread
	for _, h := range slices.Sorted(maps.Keys(t.losers)) {
		all.add(t.losers[h].missing)
		if w := withdrawalBy(h, t.losers[h].tally); w != nil {
			found = append(found, *w)
		}
	}
	if w := all.withdrawal(t.total); w != nil {
		found = slices.Insert(found, 0, *w)
	}
	return found, nil
}

// start is a time before all losses that have not expired, which they do by the minute.
func (t *Tracker) start() time.Time { return t.now().Add(-Window - time.Minute) }

func (t *Tracker) update(ctx context.Context) error {
	t.reading.Lock()
	defer t.reading.Unlock()
	t.mu.Lock()
	t.waitUntil = time.Now().Add(patience)
	t.mu.Unlock()
	err := t.readCommits(ctx)
	t.near = nil
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counted, t.waitUntil = 0, time.Time{}
	if err != nil {
		t.waitUntil = time.Now()
	}
	if t.last != nil {
		t.counted = t.last.Sequence
	}
	t.expire()
	close(t.updated)
	t.updated = make(chan struct{})
	return err
}

// expire forgets the losses that have left the window. The caller holds mu.
func (t *Tracker) expire() {
	cutoff := wholeMinute(t.now().Add(-Window).Unix())
	if cutoff == t.expired || t.counted == 0 {
		return
	}
	t.expired = cutoff
	for h := range t.losers {
		t.alter(h, func(a *account) { a.expire(cutoff) })
	}
}

// readCommits counts all that are new. If one cannot be read, the next call begins after it.
func (t *Tracker) readCommits(ctx context.Context) error {
	head, pacer := t.journal.Head(), pace.New()
	t.near = head
	if t.last == nil || t.last.Sequence > head.Commit().Sequence {
		if err := t.begin(ctx, head, pacer); err != nil {
			t.last, t.earliest = nil, head.Commit().Sequence
			return err
		}
	}
	for t.last.Sequence < head.Commit().Sequence {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := t.readNext(ctx, pacer); err != nil {
			t.last, t.earliest = nil, t.last.Sequence+1
			return err
		}
	}
	return nil
}

// begin counts all objects as they were when the window opened.
func (t *Tracker) begin(ctx context.Context, head *journal.State, pacer *pace.Pacer) error {
	first, err := t.journal.SequenceAt(t.start())
	if err != nil {
		return err
	}
	newest := head.Commit().Sequence
	first = max(first, 1, t.earliest, newest-min(newest, maxReplayed))
	if cut := t.journal.Cut(); cut != nil {
		first = max(first, cut.Sequence)
	}
	t.last, err = t.journal.CommitAt(min(first, newest))
	if err != nil {
		return err
	}
	t.mu.Lock()
	t.accounts, t.losers, t.total = map[journal.Handle]*account{}, map[journal.Handle]*account{}, tally{}
	t.counted, t.expired = 0, 0
	t.mu.Unlock()
	state, err := t.stateOf(t.last)
	if err != nil {
		return err
	}
	return t.recountAll(ctx, state, pacer)
}

func (t *Tracker) stateOf(c *journal.Commit) (*journal.State, error) {
	state, err := t.near.Advance(c.ID)
	if err != nil {
		return nil, err
	}
	t.near = state
	return state, nil
}

var errOtherHistory = errors.New("the journal has another history than before")

func (t *Tracker) readNext(ctx context.Context, pacer *pace.Pacer) error {
	pacer.GiveWay()
	c, err := t.journal.CommitAt(t.last.Sequence + 1)
	if err != nil {
		return err
	}
	if c.Parent != t.last.ID {
		return errOtherHistory
	}
	switch c.Kind {
	case journal.KindQuery:
		err = t.countChanges(c.Publisher, c.Changes, c.Time, pacer)
	case journal.KindRollback, journal.KindWithdrawal, journal.KindImport:
		err = t.countOperators(ctx, c, pacer)
	case journal.KindPublisher:
		err = t.countRegistrations(ctx, c, pacer)
	}
	if err != nil {
		return err
	}
	t.last = c
	return nil
}

// countOperators counts a rollback, a withdrawal or an import. What an operator takes away is no loss.
func (t *Tracker) countOperators(ctx context.Context, c *journal.Commit, pacer *pace.Pacer) error {
	state, err := t.stateOf(c)
	if err != nil {
		return err
	}
	if c.Kind == journal.KindImport && len(c.Affected) > 0 {
		return t.recountAll(ctx, state, pacer) // its new publishers may own what others did
	}
	owned := map[journal.Handle][]journal.Change{}
	for _, change := range c.Changes {
		owner, err := state.Owner(change.URI)
		if err != nil {
			return err
		}
		owned[owner] = append(owned[owner], change)
	}
	delete(owned, "")
	for h, changes := range owned {
		if err := t.countChanges(h, changes, time.Time{}, pacer); err != nil {
			return err
		}
	}
	return nil
}

// countRegistrations counts afresh the publishers between whom objects may have moved.
func (t *Tracker) countRegistrations(ctx context.Context, c *journal.Commit, pacer *pace.Pacer) error {
	if c.Action == "freeze" || c.Action == "thaw" {
		return nil
	}
	state, err := t.stateOf(c)
	if err != nil {
		return err
	}
	for _, h := range slices.Concat([]journal.Handle{c.Publisher}, c.Affected) {
		if err := t.recount(ctx, state, h, pacer); err != nil {
			return err
		}
	}
	return nil
}

func (t *Tracker) countChanges(h journal.Handle, changes []journal.Change, at time.Time, pacer *pace.Pacer) error {
	var e edit
	for _, c := range changes {
		pacer.GiveWay()
		before, err := t.itemsOfVersion(c.URI, c.OldHash)
		if err != nil {
			return err
		}
		after, err := t.itemsOfVersion(c.URI, c.Hash)
		if err != nil {
			return err
		}
		e.change(before, after)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.alter(h, func(a *account) { a.apply(&e, at) })
	return nil
}

func (t *Tracker) recountAll(ctx context.Context, state *journal.State, pacer *pace.Pacer) error {
	publishers, err := state.Publishers()
	if err != nil {
		return err
	}
	for _, p := range publishers {
		if err := t.recount(ctx, state, p.Handle, pacer); err != nil {
			return err
		}
	}
	return nil
}

// recount makes a publisher's account from its objects. One that is not registered has none.
func (t *Tracker) recount(ctx context.Context, state *journal.State, h journal.Handle, pacer *pace.Pacer) error {
	fresh := newAccount()
	for o, err := range state.Owned(h) {
		if errors.Is(err, journal.ErrUnknownPublisher) {
			t.remove(h)
			return nil
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		pacer.GiveWay()
		items, err := itemsOfStored(o.URI, o.Bytes)
		if err != nil {
			return err
		}
		fresh.addFile(items)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.alter(h, func(a *account) {
		fresh.inherit(a)
		*a = *fresh
	})
	return nil
}

func (t *Tracker) remove(h journal.Handle) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.alter(h, func(a *account) { *a = account{} })
	delete(t.accounts, h)
}

// alter changes an account, and keeps the sums in step. The caller holds mu.
func (t *Tracker) alter(h journal.Handle, change func(*account)) {
	a := t.accounts[h]
	if a == nil {
		a = newAccount()
		t.accounts[h] = a
	}
	t.total = t.total.minus(a.tally)
	change(a)
	t.total = t.total.plus(a.tally)
	if len(a.lost) == 0 {
		delete(t.losers, h)
		return
	}
	t.losers[h] = a
}

// itemsOfVersion returns nil for the zero hash.
func (t *Tracker) itemsOfVersion(uri journal.URI, hash objstore.Hash) ([]item, error) {
	if hash.IsZero() {
		return nil, nil
	}
	return itemsOfStored(uri, func() ([]byte, error) { return t.journal.Store().Get(hash) })
}

// itemsOfStored reads an object only if it must. One that damage has destroyed says nothing.
func itemsOfStored(uri journal.URI, read func() ([]byte, error)) ([]item, error) {
	if hasOneForEachKey(uri) {
		return itemsOf(uri, nil), nil
	}
	data, err := read()
	if err != nil && !errors.Is(err, damage.ErrLost) {
		return nil, err
	}
	return itemsOf(uri, data), nil
}

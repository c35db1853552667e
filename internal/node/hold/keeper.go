// Package hold keeps a serial from validators if it would lose too much, and decides when
// such a hold ends.
//
// All that must last is in the journal, as a [journal.Hold] and the serials. So a restart
// or another node of a cluster goes on where the last writer stopped.
package hold

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/journal"
)

// Options configure [New].
type Options struct {
	// Percent is the loss at which a serial is held. With zero, only an operator starts a hold.
	Percent float64
	// Max is the longest that a hold lasts.
	Max time.Duration
	Log *slog.Logger
	Now func() time.Time
}

// server is the author of the commits that no operator asked for.
const server = "pubgit"

// A Keeper starts and ends one journal's holds. It is safe for concurrent use.
type Keeper struct {
	journal *journal.Journal
	opts    Options

	mu       sync.Mutex
	counter  *loss.Counter
	renewals renewals
}

// New returns a keeper, and reads nothing yet.
func New(j *journal.Journal, opts Options) *Keeper {
	return &Keeper{journal: j, opts: opts, counter: loss.NewCounter(j)}
}

func (k *Keeper) now() time.Time { return k.opts.Now().UTC().Truncate(time.Second) }

// terms stops the clock while a hold lasts. Otherwise waiting would make its loss look smaller.
func (k *Keeper) terms(h *journal.Hold) loss.Terms {
	terms := loss.Terms{End: k.opts.Now(), Limit: k.opts.Percent}
	if h.Lasts() {
		terms.End = h.Since
	}
	if h.Lasts() && h.Percent > 0 {
		terms.Limit = h.Percent
	}
	return terms
}

// Follow keeps the count up to date until ctx ends, so that no serial waits for every
// object to be read, not even the first after a failover.
func (k *Keeper) Follow(ctx context.Context) {
	var backoff pace.Backoff
	for ctx.Err() == nil {
		began, wait := time.Now(), time.Second
		if err := k.follow(ctx); err != nil && ctx.Err() == nil && !errors.Is(err, loss.ErrNoSerial) {
			wait = backoff.AfterFailure(time.Since(began))
			k.opts.Log.Warn("counting objects and payloads for the hold failed", "error", err, "retry_in", wait)
		} else {
			backoff.Reset()
		}
		_ = pace.Sleep(ctx, wait) // the loop ends with ctx
	}
}

func (k *Keeper) follow(ctx context.Context) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	h, err := k.journal.Head().Hold()
	if err != nil || h.Lasts() {
		return err
	}
	k.renewals = renewals{}
	if k.opts.Percent == 0 {
		k.counter = loss.NewCounter(k.journal) // a hold by hand may have left a count
		return nil
	}
	_, err = k.counter.Measure(ctx, nil, k.terms(h))
	return err
}

// Gate has the type of rrdp.Options.Gate. It ends a hold whose time has come, and starts
// one if head has lost too much.
func (k *Keeper) Gate(ctx context.Context, last *journal.Serial, head *journal.State) (*journal.State, error) {
	h, err := head.Hold()
	if err != nil {
		return nil, err
	}
	if !h.Lasts() && k.isHarmless(last, head) {
		return head, nil
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if h.Lasts() {
		if err := k.endIfDue(ctx); err != nil {
			return nil, err
		}
		head = k.journal.Head()
		h, err = head.Hold()
		if err != nil {
			return nil, err
		}
	}
	if h.Lasts() {
		return k.renewals.servedState(head, last)
	}
	next, err := k.judge(ctx, head, h)
	if err != nil || next == nil {
		return head, err
	}
	// What was released goes out first, so that no commit waits through two holds.
	released, err := k.stillToGoOut(last, h)
	if err != nil || released != nil {
		return released, err
	}
	c, err := k.journal.StartHold(ctx, *next)
	if err != nil && !errors.Is(err, journal.ErrNoChange) {
		return nil, fmt.Errorf("starting a hold: %w", err)
	}
	if err == nil {
		k.opts.Log.Warn(`holding RRDP and rsync: see "pubgit status"`, "serial", last.Number, "because", c.Reason, "until", next.Until, "commit", c.ID)
	}
	return k.renewals.servedState(head, last)
}

// isHarmless spares most serials the wait for the count that follows a start. The newest
// serial is always under the limit, so one that takes nothing from it is too.
func (k *Keeper) isHarmless(last *journal.Serial, head *journal.State) bool {
	if k.opts.Percent == 0 {
		return true
	}
	served, err := head.Advance(last.Commit)
	return err == nil && loss.TakesNothing(served, head)
}

// judge returns the hold that a state calls for, or nil. earlier is the last one, if any.
func (k *Keeper) judge(ctx context.Context, state *journal.State, earlier *journal.Hold) (*journal.Hold, error) {
	if k.opts.Percent == 0 {
		return nil, nil
	}
	whole, err := k.counter.Measure(ctx, state, k.terms(earlier))
	if err != nil {
		return nil, fmt.Errorf("counting what the serial would lose: %w", err)
	}
	if !whole.Reaches(k.opts.Percent) {
		return nil, nil
	}
	parts, err := k.counter.Parts()
	if err != nil {
		return nil, err
	}
	now := k.now()
	h := &journal.Hold{
		Since: now, Until: now.Add(k.opts.Max), Percent: k.opts.Percent, Operator: server,
		Reason: fmt.Sprintf("the next serial would lose %v, and the limit is %g%%", whole, k.opts.Percent),
	}
	counted := whole
	for _, p := range parts {
		if k.isResting(p.Publisher, earlier, now) {
			counted = counted.Without(p.Lost)
		} else if h.Publisher == "" {
			h.Publisher = p.Publisher
		}
	}
	if !counted.Reaches(k.opts.Percent) {
		k.opts.Log.Warn("not holding a serial, because its publisher caused the last hold", "publisher", earlier.Publisher, "loses", whole.String())
		return nil, nil
	}
	if h.Publisher != "" {
		h.Reason += fmt.Sprintf("; %s has lost most", h.Publisher)
	}
	return h, nil
}

// isResting reports whether a publisher's loss does not count for now. If it caused a hold
// that kept others waiting, and no operator dealt with that, it causes no other for as long
// as that one lasted. So it cannot keep them waiting for more than half of the time.
func (k *Keeper) isResting(p journal.Handle, earlier *journal.Hold, now time.Time) bool {
	if earlier == nil || p == "" || p != earlier.Publisher {
		return false
	}
	end := earlier.Release
	if end.Cause == byOperator || end.Cause == byRollback {
		return false
	}
	lasted := min(end.Time.Sub(earlier.Since), earlier.Until.Sub(earlier.Since))
	return now.Before(end.Time.Add(lasted)) && k.keptOthersWaiting(earlier)
}

// keptOthersWaiting also reports true if the commits cannot be read, as once they are archived.
func (k *Keeper) keptOthersWaiting(h *journal.Hold) bool {
	for sequence := h.Release.Sequence; sequence > h.Served; sequence-- {
		c, err := k.journal.CommitAt(sequence)
		if err != nil || (len(c.Changes) > 0 && c.Publisher != h.Publisher) {
			return true
		}
	}
	return false
}

// stillToGoOut returns the state that a hold's release let through, unless validators
// have its objects already.
func (k *Keeper) stillToGoOut(last *journal.Serial, h *journal.Hold) (*journal.State, error) {
	if h == nil || h.Release.Sequence <= last.Sequence {
		return nil, nil
	}
	c, err := k.journal.CommitAt(h.Release.Sequence)
	if err != nil {
		return nil, err
	}
	head := k.journal.Head()
	released, errReleased := head.Advance(c.ID)
	served, errServed := k.renewals.servedState(head, last)
	if err := errors.Join(errReleased, errServed); err != nil {
		return nil, err
	}
	for _, err := range journal.Diff(served, released) {
		return released, err
	}
	return nil, nil
}

// Start starts a hold for an operator, or takes over and extends the one that lasts.
func (k *Keeper) Start(ctx context.Context, by journal.Attribution) (*journal.Commit, error) {
	now := k.now()
	h := journal.Hold{Since: now, Until: now.Add(k.opts.Max), Operator: by.Operator, Reason: by.Reason}
	c, err := k.journal.StartHold(ctx, h)
	if err != nil {
		return nil, err
	}
	k.opts.Log.Info("holding RRDP and rsync", "operator", c.Operator, "until", h.Until, "commit", c.ID)
	return c, nil
}

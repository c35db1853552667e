package hold

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

// The causes of a release, as the journal stores them.
const (
	byOperator = "operator"
	byRollback = "rollback"
	byRecovery = "recovered"
	byTime     = "time"
	byManifest = "manifest"
)

// RanOut reports whether a hold ended while nobody had dealt with it.
func RanOut(r *journal.Release) bool { return r != nil && (r.Cause == byTime || r.Cause == byManifest) }

// Release ends the hold for an operator. The commits up to the one with the number
// sequence go out whatever they lose.
func (k *Keeper) Release(ctx context.Context, sequence uint64, by journal.Attribution) (*journal.Commit, error) {
	return k.end(ctx, journal.Release{Time: k.now(), Cause: byOperator, Sequence: sequence}, by)
}

func (k *Keeper) end(ctx context.Context, r journal.Release, by journal.Attribution) (*journal.Commit, error) {
	c, err := k.journal.EndHold(ctx, r, by)
	if err != nil {
		return nil, err
	}
	level := slog.LevelInfo
	if RanOut(&r) {
		level = slog.LevelWarn
	}
	k.opts.Log.Log(ctx, level, "released the hold", "operator", c.Operator, "because", c.Reason, "commit", c.ID)
	return c, nil
}

// EndIfDue ends a hold whose cause is gone, or whose time has come.
func (k *Keeper) EndIfDue(ctx context.Context) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.endIfDue(ctx)
}

func (k *Keeper) endIfDue(ctx context.Context) error {
	head := k.journal.Head()
	h, err := head.Hold()
	if err != nil || !h.Lasts() {
		return err
	}
	why, err := k.whyEnd(ctx, head, h)
	if why.cause == "" {
		return err
	}
	release := journal.Release{Time: k.now(), Cause: why.cause, Sequence: head.Commit().Sequence}
	_, err = k.end(ctx, release, journal.Attribution{Operator: server, Reason: why.reason})
	if err != nil && !errors.Is(err, journal.ErrNoChange) { // an operator came first
		return fmt.Errorf("ending the hold: %w", err)
	}
	return nil
}

type ending struct{ cause, reason string }

// whyEnd returns a zero ending if the hold goes on. A failure to find one reason does not
// hide another, so damage cannot make a hold last.
func (k *Keeper) whyEnd(ctx context.Context, head *journal.State, h *journal.Hold) (ending, error) {
	why, errCause := k.causeGone(ctx, head, h)
	if why.cause != "" {
		return why, nil
	}
	if !k.now().Before(h.Until) {
		return ending{byTime, fmt.Sprintf("it has lasted %v, as long as --hold-max allows", h.Until.Sub(h.Since))}, nil
	}
	first, err := k.renewals.first(head, k.journal.LastSerial(), h)
	if first != nil && !k.now().Before(endFor(first.Expires, h)) {
		reason := fmt.Sprintf("%s has renewed %s, which expires at %s", first.Publisher, first.URI, phrase.Stamp(first.Expires))
		return ending{byManifest, reason}, nil
	}
	return ending{}, errors.Join(errCause, err)
}

func (k *Keeper) causeGone(ctx context.Context, head *journal.State, h *journal.Hold) (ending, error) {
	if h.Percent == 0 {
		return ending{}, nil
	}
	left, err := k.counter.Measure(ctx, head, k.terms(h))
	if err != nil || left.Reaches(h.Percent) {
		return ending{}, err
	}
	rest := fmt.Sprintf("; the loss is down to %v", left)
	for sequence := head.Commit().Sequence; sequence > h.Sequence; sequence-- {
		c, err := k.journal.CommitAt(sequence)
		if err != nil {
			return ending{}, err
		}
		if c.Kind == journal.KindRollback {
			return ending{byRollback, fmt.Sprintf("%s rolled back in commit %.12s%s", c.Operator, c.ID, rest)}, nil
		}
	}
	return ending{byRecovery, "the publishers have published again" + rest}, nil
}

package journal

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/objstore"
)

// ErrPlanOutdated says that content changed between a rollback's plan and its
// execution.
var ErrPlanOutdated = errors.New("the content has changed since the rollback was previewed")

// A RollbackPlan is what a rollback would do.
type RollbackPlan struct {
	// From is the state that was planned from, and To the one to go back to.
	From, To *State
	// Differences lead from From to the result. They cover only the URIs that
	// have the same owner in both states.
	Differences []Difference
	// Publishers own the differences.
	Publishers []Handle
	// Skipped counts the differences left alone because their owner changed.
	Skipped int
	// Omitted are the objects that [Rollback.Omit] keeps from coming back.
	Omitted []URI
	// Digest identifies the differences, for [Rollback].
	Digest objstore.Hash
}

// PlanRollback works out what it takes to give a publisher back the content that it
// had at the commit with the id to. An empty handle means all publishers.
func (j *Journal) PlanRollback(to objstore.ID, publisher Handle) (*RollbackPlan, error) {
	return j.Plan(Rollback{To: to, Publisher: publisher})
}

// Plan is [Journal.PlanRollback] for a rollback that may omit objects.
func (j *Journal) Plan(r Rollback) (*RollbackPlan, error) {
	then, err := cmp.Or(r.Past, j).At(r.To)
	if err != nil {
		return nil, err
	}
	return r.plan(j.Head(), then)
}

func (r Rollback) plan(now, then *State) (*RollbackPlan, error) {
	publisher := r.Publisher
	var base Base
	if publisher != "" {
		p, err := now.Publisher(publisher)
		if err != nil {
			return nil, err
		}
		if _, err := then.Publisher(publisher); err != nil {
			return nil, fmt.Errorf("at commit %.12s: %w", then.commit.ID, err)
		}
		base = p.Base
	}
	ownersNow, err := now.registered()
	if err != nil {
		return nil, err
	}
	ownersThen, err := then.registered()
	if err != nil {
		return nil, err
	}
	plan := &RollbackPlan{From: now, To: then}
	owners := map[Handle]bool{}
	digest := sha256.New()
	for d, err := range diffBelow(now, then, base) {
		if err != nil {
			return nil, err
		}
		owner, former := ownersNow.owner(d.URI), ownersThen.owner(d.URI)
		if publisher != "" && owner != publisher && former != publisher {
			continue
		}
		if r.held != nil && !r.held.publishers[owner] && !r.held.publishers[former] {
			continue
		}
		if owner != former || owner == "" || ownersNow.checkRoom(d.URI) != nil {
			plan.Skipped++
			continue
		}
		change, err := d.Change()
		if err != nil {
			return nil, err
		}
		if d.New != nil && r.Omit != nil && r.Omit.Omits(now, d) {
			plan.Omitted = append(plan.Omitted, d.URI)
			continue
		}
		fmt.Fprintln(digest, change.URI, change.OldHash, change.Hash)
		plan.Differences, owners[owner] = append(plan.Differences, d), true
	}
	plan.Publishers = slices.Sorted(maps.Keys(owners))
	digest.Sum(plan.Digest[:0])
	return plan, nil
}

// A Rollback carries out a [RollbackPlan].
type Rollback struct {
	// To and Publisher are as for [Journal.PlanRollback].
	To        objstore.ID
	Publisher Handle
	// Digest is [RollbackPlan.Digest]. If the plan has changed since, the rollback
	// fails with [ErrPlanOutdated].
	Digest objstore.Hash
	// Freeze freezes the publishers whose content changes, in the same commit.
	Freeze bool
	// Omit, if set, is asked about each object that would be restored.
	Omit Omitter `json:"-"`
	// Past, if set, is this same repository, opened with the bundles that have To.
	Past *Journal `json:"-"`

	// held is a pointer, because a map would keep rollbacks from being compared.
	held *heldPublishers
}

type heldPublishers struct{ publishers map[Handle]bool }

// UndoHeld limits a rollback to some publishers, and to the time of a [Hold]. Validators have
// seen nothing of what those publish meanwhile, so it needs no Digest. It fails with
// [ErrPlanOutdated] unless a hold lasts and To is the commit of the newest serial.
func (r *Rollback) UndoHeld(publishers []Handle) {
	r.held = &heldPublishers{map[Handle]bool{}}
	for _, h := range publishers {
		r.held.publishers[h] = true
	}
}

// checkCurrent fails if a plan, which the sequencer has just made, is not what was agreed to.
func (r Rollback) checkCurrent(plan, ahead *RollbackPlan, last *Serial) error {
	if r.held == nil {
		if plan.Digest != r.Digest || (r.Past != nil && ahead.Digest != r.Digest) {
			return ErrPlanOutdated
		}
		return nil
	}
	hold, err := plan.From.Hold()
	if err != nil {
		return err
	}
	if !hold.Lasts() || last == nil || last.Commit != r.To {
		return ErrPlanOutdated
	}
	return nil
}

// An Omitter keeps objects out of a [Rollback].
type Omitter interface {
	// Omits reports whether to skip the difference d, which would be applied to the
	// state now. All other commits wait for it, so it must be quick.
	Omits(now *State, d Difference) bool
}

// Rollback restores earlier content as a new commit. It returns [ErrNoChange] if
// there is nothing to restore.
func (j *Journal) Rollback(ctx context.Context, r Rollback, by Attribution) (*Commit, error) {
	then, err := cmp.Or(r.Past, j).At(r.To)
	if err != nil {
		return nil, err
	}
	// This reads what the plan needs, so that the sequencer finds it in memory.
	ahead, err := r.plan(j.Head(), then)
	if err != nil {
		return nil, err
	}
	copies, err := r.copies(ahead)
	if err != nil {
		return nil, err
	}
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		if cut := j.Cut(); cut != nil && r.Past == nil && then.commit.Sequence < cut.Sequence {
			return nil, cut.Explain("the commit to go back to has just left the journal")
		}
		now, size := b.head, len(ahead.Differences)+len(ahead.Omitted)+ahead.Skipped
		plan, err := inCaller(b, size, func() (*RollbackPlan, error) { return r.plan(now, then) })
		if err != nil {
			return nil, err
		}
		if err := r.checkCurrent(plan, ahead, j.LastSerial()); err != nil {
			return nil, err
		}
		if len(plan.Differences) == 0 {
			return nil, ErrNoChange
		}
		d := b.newDraft()
		if err := d.restore(plan.Differences, copies); err != nil {
			return nil, err
		}
		if r.Freeze {
			freeze := b.newFreeze(by)
			freeze.Reason = "rolled back"
			if by.Reason != "" {
				freeze.Reason += ": " + oneLine(by.Reason)
			}
			if _, err := b.freeze(d, freeze, plan.Publishers); err != nil {
				return nil, err
			}
		}
		c := &Commit{Kind: KindRollback, Publisher: r.Publisher, Restores: r.To, Operator: by.Operator, Reason: by.Reason}
		who := string(r.Publisher)
		if r.Publisher == "" {
			who, c.Affected = "all publishers", plan.Publishers
		}
		if r.held != nil {
			who = "the held commits of " + phrase.Count(len(plan.Publishers), "publisher")
		}
		return b.commit(d, c, func(*State) error {
			c.Subject = fmt.Sprintf("Roll back %s to %.12s: %s", who, r.To, summarize(c.Changes))
			return nil
		})
	})
}

// copies reads the objects that come back from an archive, which the store may lack.
func (r Rollback) copies(plan *RollbackPlan) (map[URI]objstore.Blob, error) {
	copies := map[URI]objstore.Blob{}
	for _, d := range plan.Differences {
		if d.New == nil || r.Past == nil {
			continue
		}
		data, err := d.New.Bytes()
		if err != nil {
			return nil, err
		}
		copies[d.URI] = objstore.NewBlob(data)
	}
	return copies, nil
}

// restore makes the differences. Withdrawals go first, to clear the way for a
// file that was a directory or the reverse.
func (d *draft) restore(differences []Difference, copies map[URI]objstore.Blob) error {
	for _, withdrawals := range []bool{true, false} {
		for _, diff := range differences {
			if (diff.New == nil) != withdrawals {
				continue
			}
			var file *entry
			if blob, copied := copies[diff.URI]; copied {
				file = newFile(diff.URI.Name(), blob)
			} else if diff.New != nil {
				file = diff.New.file
			}
			if err := d.set(treePath(diff.URI), file); err != nil {
				return fmt.Errorf("%s: %w", diff.URI, err)
			}
		}
	}
	return nil
}

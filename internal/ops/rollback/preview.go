// Package rollback says what a rollback would do, and what it cannot do, before
// the operator commits to it.
package rollback

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/node/hold"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/rpki/check"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Request is the rollback that an operator asks for.
type Request struct {
	// To is a revision.
	To string `json:"to"`
	// Publisher is empty for all of them.
	Publisher journal.Handle `json:"publisher,omitempty"`
	Freeze    bool           `json:"freeze"`
	// Held asks for the publishers whose loss is held, in place of To and Publisher.
	Held bool `json:"held,omitempty"`
	// Archives have the commit to go back to, if the journal no longer does.
	Archives []string `json:"archives,omitempty"`
}

// A Preview is what a rollback would do.
type Preview struct {
	// Time is when the preview was made, and From the newest commit then.
	Time      time.Time      `json:"time"`
	From      objstore.ID    `json:"from"`
	To        objstore.ID    `json:"to"`
	ToTime    time.Time      `json:"to_time"`
	Publisher journal.Handle `json:"publisher,omitempty"`
	Freeze    bool           `json:"freeze"`
	// Digest identifies the changes, so that only these are carried out.
	Digest objstore.Hash `json:"digest"`

	Changes  []history.Change `json:"changes"`
	Payloads history.Payloads `json:"payloads"`
	// Skipped counts the URIs left alone because their owner has changed.
	Skipped int `json:"skipped"`
	// Omitted are the objects that stay away because validators could drop the
	// repository over them.
	Omitted []journal.URI `json:"omitted,omitempty"`
	// Expired are the restored objects that have expired.
	Expired    []check.Expiry `json:"expired"`
	Superseded []Superseded   `json:"superseded"`
	// Publishers are those whose content changes.
	Publishers []Publisher `json:"publishers"`

	// Held is as in [Request]. Hold is nil unless a hold lasts, or the rollback would start one.
	Held bool           `json:"held,omitempty"`
	Hold *hold.Forecast `json:"hold,omitempty"`
	// Withdrawn are the objects that come back although an operator withdrew them in the hold.
	Withdrawn []journal.URI `json:"withdrawn_by_operator,omitempty"`

	differences []journal.Difference
}

// A Publisher is one whose content a rollback changes.
type Publisher struct {
	Handle journal.Handle `json:"handle"`
	// FirstExpiry is when the first of its manifests expires after the rollback, if it has
	// any.
	FirstExpiry check.Expiry `json:"first_expiry,omitzero"`
}

// Rollback returns what to give [journal.Journal.Rollback] for exactly the
// changes previewed.
func (p *Preview) Rollback() journal.Rollback {
	return journal.Rollback{To: p.To, Publisher: p.Publisher, Digest: p.Digest, Freeze: p.Freeze}
}

// Plan previews a rollback, and changes nothing.
func Plan(ctx context.Context, j *journal.Journal, r Request, omit journal.Omitter, now time.Time) (*Preview, error) {
	to, err := j.Resolve(r.To)
	if err != nil {
		return nil, err
	}
	return preview(ctx, j, journal.Rollback{To: to.ID, Publisher: r.Publisher, Freeze: r.Freeze, Omit: omit}, now)
}

func preview(ctx context.Context, j *journal.Journal, r journal.Rollback, now time.Time) (*Preview, error) {
	plan, err := j.Plan(r)
	if err != nil {
		return nil, err
	}
	to := plan.To.Commit()
	p := &Preview{
		Time: now.UTC().Truncate(time.Second), From: plan.From.Commit().ID, To: to.ID, ToTime: to.Time,
		Publisher: r.Publisher, Freeze: r.Freeze, Digest: plan.Digest, Skipped: plan.Skipped, Omitted: plan.Omitted,
		Changes: []history.Change{}, Expired: []check.Expiry{}, Publishers: []Publisher{}, differences: plan.Differences,
	}
	var tally history.Tally
	manifests := restored{}
	slices.SortFunc(plan.Differences, func(a, b journal.Difference) int { return cmp.Compare(a.URI, b.URI) })
	for _, d := range plan.Differences {
		if err := errors.Join(p.add(d, &tally, manifests), ctx.Err()); err != nil {
			return nil, err
		}
	}
	expiries := check.New(check.Off, nil)
	for _, h := range plan.Publishers {
		for o, err := range plan.From.Owned(h) {
			if err != nil {
				return nil, err
			}
			if err := errors.Join(tally.Standing(o), ctx.Err()); err != nil {
				return nil, err
			}
		}
		first, err := expiries.Earliest(plan.To, h)
		if err != nil {
			return nil, err
		}
		p.Publishers = append(p.Publishers, Publisher{h, first})
	}
	p.Payloads = tally.Payloads()
	p.Superseded, err = manifests.superseded(ctx, j, to.Sequence)
	return p, err
}

func (p *Preview) add(d journal.Difference, tally *history.Tally, manifests restored) error {
	current, err := describe(d.Old)
	if err != nil {
		return err
	}
	former, err := describe(d.New)
	if err != nil {
		return err
	}
	tally.Change(d.URI, current, former)
	c := journal.Change{URI: d.URI}
	if current != nil {
		c.OldHash = current.Hash
	}
	if former != nil {
		c.Hash = former.Hash
		if expires := former.Expires(); !expires.IsZero() && !expires.After(p.Time) {
			p.Expired = append(p.Expired, check.Expiry{URI: d.URI, Time: expires})
		}
		manifests.add(d.URI, former)
	}
	change := history.ChangeOf(c)
	change.Type = cmp.Or(former, current).Kind
	p.Changes = append(p.Changes, change)
	return nil
}

// describe returns nil for no object.
func describe(o *journal.Object) (*rpki.Description, error) {
	if o == nil {
		return nil, nil
	}
	return history.Describe(*o)
}

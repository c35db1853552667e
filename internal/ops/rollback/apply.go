package rollback

import (
	"context"
	"errors"
	"fmt"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops/archive"
	"example.org/pubgit/internal/validators/compat"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// An Order is a previewed rollback that an operator has agreed to.
type Order struct {
	Rollback journal.Rollback
	By       journal.Attribution
	// Held and Archives are as in [Request].
	Held     bool     `json:",omitempty"`
	Archives []string `json:",omitempty"`
}

// A Result names the commit that a rollback made.
type Result struct {
	Commit objstore.ID `json:"commit"`
	// Publishers counts those whose held commits were rolled back.
	Publishers int `json:"publishers,omitempty"`
	// StillHeld says that a hold keeps the rollback from validators.
	StillHeld bool `json:"still_held,omitempty"`
}

// PlanOn runs [Plan] on a node, under its limits.
func PlanOn(ctx context.Context, n *node.Node, r Request) (p *Preview, err error) {
	if len(r.Archives) == 0 {
		return planIn(ctx, n, n.Journal, r)
	}
	err = archive.WithPast(ctx, n.Dir, r.Archives, func(past *node.Node) (err error) {
		p, err = planIn(ctx, n, past.Journal, r)
		return err
	})
	return p, err
}

// planIn plans in j, which is the node's journal or that with its archives.
func planIn(ctx context.Context, n *node.Node, j *journal.Journal, r Request) (p *Preview, err error) {
	if r.Held {
		p, err = planHeld(ctx, n, r)
	} else {
		p, err = Plan(ctx, j, r, omitUnfit(n), time.Now())
	}
	if err != nil {
		return nil, err
	}
	return p, p.addForecast(ctx, n)
}

// Apply carries out an order.
func Apply(ctx context.Context, n *node.Node, o Order) (result Result, err error) {
	if len(o.Archives) == 0 {
		return apply(ctx, n, o)
	}
	err = archive.WithPast(ctx, n.Dir, o.Archives, func(past *node.Node) (err error) {
		o.Rollback.Past = past.Journal
		result, err = apply(ctx, n, o)
		return err
	})
	return result, err
}

func apply(ctx context.Context, n *node.Node, o Order) (Result, error) {
	if o.Held {
		if err := o.renew(ctx, n); err != nil {
			return Result{}, err
		}
	}
	o.Rollback.Omit = omitUnfit(n)
	c, err := n.Journal.Rollback(ctx, o.Rollback, o.By)
	if errors.Is(err, journal.ErrPlanOutdated) {
		return Result{}, fmt.Errorf(`%w, so nothing was done; run it again, after "pubgit publisher freeze" if the CA keeps publishing`, err)
	}
	if err != nil {
		return Result{}, err
	}
	n.Log.Info("rolled back", "commit", c.ID, "to", c.Restores, "publisher", c.Publisher, "changes", len(c.Changes), "operator", c.Operator)
	result := Result{Commit: c.ID}
	if o.Held {
		result.Publishers = len(c.Affected)
	}
	if err := n.Hold().EndIfDue(ctx); err != nil {
		n.Log.Warn("the hold has not ended yet; the server tries again", "error", err)
	}
	hold, _ := n.Journal.Head().Hold() // the rollback is made whatever this says
	result.StillHeld = hold.Lasts()
	return result, nil
}

// omitUnfit leaves out of a rollback the objects over which validators could drop the
// whole repository.
func omitUnfit(n *node.Node) journal.Omitter {
	names := compat.NewNames(n.Journal, n.Settings.Rules())
	names.CatchUp()
	return names
}

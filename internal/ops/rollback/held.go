package rollback

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

// undoing returns the rollback of the publishers whose loss is held, to what validators have.
func undoing(ctx context.Context, n *node.Node) (journal.Rollback, error) {
	h, err := n.Hold().Status(ctx)
	switch {
	case err != nil:
		return journal.Rollback{}, err
	case h == nil:
		return journal.Rollback{}, errors.New(`nothing is held; "pubgit log --kind hold" says how the last hold ended, and --to rolls back what has gone out`)
	case h.Problem != "":
		return journal.Rollback{}, fmt.Errorf("the loss is not known, so use --to serial:%d: %s", h.Serial, h.Problem)
	case len(h.Harmed) == 0 && slices.ContainsFunc(h.Publishers, isRemoved):
		return journal.Rollback{}, errors.New(`no rollback brings back the objects of a removed publisher: add it again with the same handle and base, and then run this again`)
	case len(h.Harmed) == 0:
		return journal.Rollback{}, fmt.Errorf(`the held commits lose nothing that --held would bring back; to undo them all the same, use --to serial:%d with --publisher or --all`, h.Serial)
	}
	r := journal.Rollback{To: h.Served}
	r.UndoHeld(h.Harmed)
	return r, nil
}

func isRemoved(p loss.Part) bool { return p.Publisher == "" && !p.Waiting.IsZero() }

func planHeld(ctx context.Context, n *node.Node, r Request) (*Preview, error) {
	rollback, err := undoing(ctx, n)
	if err != nil {
		return nil, err
	}
	rollback.Freeze, rollback.Omit = r.Freeze, omitUnfit(n)
	p, err := preview(ctx, n.Journal, rollback, time.Now())
	if err != nil {
		return nil, err
	}
	p.Held = true
	p.Withdrawn, err = restoredWithdrawals(n.Journal, p)
	return p, err
}

// restoredWithdrawals returns the objects that an operator has withdrawn, and that the rollback restores.
func restoredWithdrawals(j *journal.Journal, p *Preview) (uris []journal.URI, err error) {
	restored := map[journal.URI]bool{}
	for _, d := range p.differences {
		restored[d.URI] = d.New != nil
	}
	to, err := j.At(p.To)
	if err != nil {
		return nil, err
	}
	for sequence := j.Head().Commit().Sequence; sequence > to.Commit().Sequence; sequence-- {
		c, err := j.CommitAt(sequence)
		if err != nil {
			return nil, err
		}
		for _, change := range c.Changes {
			if c.Kind == journal.KindWithdrawal && restored[change.URI] {
				uris = append(uris, change.URI)
			}
		}
	}
	return uris, nil
}

// renew works out an order's publishers again. In an incident they go on publishing, and more
// of them fail, so the content never stays as it was previewed.
func (o *Order) renew(ctx context.Context, n *node.Node) error {
	now, err := undoing(ctx, n)
	if err != nil {
		return err
	}
	if now.To != o.Rollback.To {
		return errors.New("the hold that was previewed has ended, so nothing was done")
	}
	now.Freeze = o.Rollback.Freeze
	o.Rollback = now
	return nil
}

// addForecast says in the preview what becomes of a hold. Damage that keeps the loss from
// being counted must not keep an operator from rolling back.
func (p *Preview) addForecast(ctx context.Context, n *node.Node) error {
	from, err := n.Journal.At(p.From)
	if err != nil {
		return err
	}
	p.Hold, err = n.Hold().Forecast(ctx, from, p.differences)
	if err != nil {
		n.Log.Warn("the preview says nothing of holds", "error", err)
	}
	return ctx.Err()
}

func (p *Preview) holdText() string {
	f := p.Hold
	if f == nil {
		return ""
	}
	if f.Commits == 0 {
		return fmt.Sprintf("\nWarning: this loses %v, so it would start a hold.\n\"pubgit rrdp release\" would then let it go out.\n", f.Loss)
	}
	text := fmt.Sprintf("\nA hold keeps validators at serial %d. They saw none of the %s since.\n", f.Serial, phrase.Count(f.Commits, "commit"))
	switch {
	case f.ByHand:
		return text + "The hold was started by hand, and lasts until \"pubgit rrdp release\".\n"
	case f.Held:
		return text + fmt.Sprintf("The hold would go on, because the loss would still be %v.\n", f.Loss)
	case f.Loss.Lost.IsZero():
		return text + "This ends the hold, and nothing is lost.\n"
	}
	return text + fmt.Sprintf("This ends the hold. What stays lost, with what went out before it, is %v.\n", f.Loss)
}

package hold

import (
	"context"

	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/journal"
)

// A Postponer is the gate of a command that starts a session while no server runs. It cannot know
// the server's --hold-loss, so it leaves to the server whatever that might hold.
type Postponer struct{ Journal *journal.Journal }

// Gate has the type of rrdp.Options.Gate. It stays at the last serial's commit if a hold lasts,
// or if queries wait and there would be fewer objects, or a payload would be gone.
func (p Postponer) Gate(ctx context.Context, last *journal.Serial, head *journal.State) (*journal.State, error) {
	h, err := head.Hold()
	if err != nil {
		return nil, err
	}
	if !h.Lasts() && !p.queriesWait(last, head) {
		return head, nil
	}
	served, err := head.Advance(last.Commit)
	if err != nil || h.Lasts() {
		return served, err
	}
	// This window has only the last serial.
	l, err := loss.NewCounter(p.Journal).Measure(ctx, head, loss.Terms{End: last.Time.Add(loss.Window)})
	if err != nil || !l.Lost.IsZero() {
		return served, ctx.Err() // a loss that cannot be counted is left to the server too
	}
	return head, nil
}

// queriesWait also reports true if the commits cannot be read.
func (p Postponer) queriesWait(last *journal.Serial, head *journal.State) bool {
	for sequence := head.Commit().Sequence; sequence > last.Sequence; sequence-- {
		c, err := p.Journal.CommitAt(sequence)
		if err != nil || c.Kind == journal.KindQuery {
			return true
		}
	}
	return false
}

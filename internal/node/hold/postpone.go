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
// or if queries wait and something would be taken away.
func (p Postponer) Gate(_ context.Context, last *journal.Serial, head *journal.State) (*journal.State, error) {
	h, err := head.Hold()
	if err != nil {
		return nil, err
	}
	if !h.Lasts() && !p.queriesWait(last, head) {
		return head, nil
	}
	served, err := head.Advance(last.Commit)
	if err != nil || h.Lasts() || !loss.TakesNothing(served, head) {
		return served, err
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

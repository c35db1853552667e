package monitor

import (
	"context"
	"errors"
	"slices"
	"time"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/journal"
)

const (
	// refusalMemory is how long the status names a publisher for one refusal.
	refusalMemory = 24 * time.Hour
	// unverifiedMemory outlasts a CA's pause between tries. The alert waits longer, so that one
	// burst of forgeries does not fire it.
	unverifiedMemory = 30 * time.Minute
	// historyWait bounds the wait for the index of history, which may be being made.
	historyWait = 5 * time.Second
)

func addRefusals(s *status.Status, n *node.Node, p *status.Publisher) {
	p.Refusals = n.Refusals.Of(p.Handle, s.Time)
	if p.Refusals == nil {
		return
	}
	isRecent := func(list []status.Refusal) bool { return len(list) > 0 && s.Time.Sub(list[0].Time) < refusalMemory }
	if p.IsFailing() {
		s.Failing = append(s.Failing, p)
	}
	if p.IsFailing() || isRecent(p.Refusals.Own) {
		s.Refused = append(s.Refused, p)
	}
	if isRecent(p.Refusals.Unproven) {
		s.Unproven = append(s.Unproven, p)
	}
	if p.Refusals.IsUnverified() && s.Time.Sub(p.Refusals.UnverifiedAt) < unverifiedMemory {
		s.Unverified = append(s.Unverified, p)
	}
}

// dropRepaired takes away the flags that a rollback has undone. Where history cannot tell, they stay.
func dropRepaired(s *status.Status, n *node.Node) {
	ctx, cancel := context.WithTimeout(context.Background(), historyWait)
	defer cancel()
	s.Flagged = slices.DeleteFunc(s.Flagged, func(p *status.Publisher) bool {
		c, err := unrepairedFlag(ctx, n, p.Handle, s.Time)
		if err != nil {
			return false
		}
		if c == nil {
			c = new(journal.Commit)
		}
		p.Flags, p.FlaggedCommit = c.Flags, c.ID
		return len(p.Flags) == 0
	})
}

// unrepairedFlag returns a publisher's last flagged query or, if that was rolled back, a recent
// one that was not. It returns nil if there is none.
func unrepairedFlag(ctx context.Context, n *node.Node, h journal.Handle, now time.Time) (*journal.Commit, error) {
	last, err := n.Journal.CommitAt(n.Journal.Activity(h).LastFlagged)
	if err != nil {
		return nil, err
	}
	repair, err := n.History().RolledBackBy(ctx, last)
	if err != nil || repair.IsZero() {
		return last, err
	}
	return n.History().Unrepaired(ctx, history.Filter{Publisher: h, Since: now.Add(-flagMemory), Before: last.Sequence})
}

func addMassWithdrawals(s *status.Status, n *node.Node) error {
	s.MassWithdrawals = []loss.Withdrawal{}
	if n.Checker.Losses == nil {
		return nil
	}
	found, err := n.Checker.Losses.Withdrawals(context.Background())
	// A cut may have come meanwhile, and the rows on damage say the rest.
	s.CountingLosses = errors.Is(err, loss.ErrCounting) || errors.Is(err, journal.ErrArchived) || errors.Is(err, damage.ErrDamaged)
	if s.CountingLosses {
		return nil
	}
	s.MassWithdrawals = append(s.MassWithdrawals, found...)
	return err
}

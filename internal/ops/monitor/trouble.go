package monitor

import (
	"context"
	"errors"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/journal"
)

const (
	// refusalMemory is how long the status names a publisher for one refusal.
	refusalMemory = 24 * time.Hour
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
}

func addMassWithdrawals(s *status.Status, n *node.Node) error {
	s.MassWithdrawals = []loss.Withdrawal{}
	if n.Checker.Losses == nil {
		return nil
	}
	found, err := n.Checker.Losses.Withdrawals(context.Background())
	if errors.Is(err, loss.ErrCounting) || errors.Is(err, journal.ErrArchived) || errors.Is(err, damage.ErrDamaged) {
		return nil // a cut has come meanwhile, or the rows on damage say it
	}
	s.MassWithdrawals = append(s.MassWithdrawals, found...)
	return err
}

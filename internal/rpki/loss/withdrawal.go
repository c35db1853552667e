package loss

import (
	"fmt"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

const (
	// least is the smallest loss that is a mass withdrawal, in objects or in payloads.
	least = 25
	// publisherPercent and repositoryPercent are the shares that each must lose.
	publisherPercent, repositoryPercent = 50, 10
)

// A Withdrawal is a mass withdrawal: what queries have taken away within the [Window], of
// all that is there or was taken.
type Withdrawal struct {
	// Publisher is empty for the loss of the whole repository, and Publishers then counts
	// those that have a part in it.
	Publisher  journal.Handle `json:"publisher,omitempty"`
	Publishers int            `json:"publishers,omitempty"`
	Loss
}

func (w Withdrawal) String() string {
	if w.Publisher != "" {
		return fmt.Sprintf("%s has lost %s within an hour", w.Publisher, w.Loss)
	}
	return fmt.Sprintf("the repository has lost %s within an hour, across %s", w.Loss, phrase.Count(w.Publishers, "publisher"))
}

// A tally is what is there, and what has gone within the [Window].
type tally struct{ present, missing Amount }

func (t tally) plus(u tally) tally {
	return tally{t.present.plus(u.present), t.missing.plus(u.missing)}
}

func (t tally) minus(u tally) tally {
	return tally{t.present.minus(u.present), t.missing.minus(u.missing)}
}

func (t tally) loss() Loss { return Loss{Lost: t.missing, Of: t.present.plus(t.missing)} }

func isMass(l Loss, limit float64) bool {
	return l.Lost.Objects >= least && percent(l.Lost.Objects, l.Of.Objects) >= limit ||
		l.Lost.Payloads >= least && percent(l.Lost.Payloads, l.Of.Payloads) >= limit
}

// withdrawalBy returns nil if a publisher's tally shows no mass withdrawal.
func withdrawalBy(h journal.Handle, t tally) *Withdrawal {
	if !isMass(t.loss(), publisherPercent) {
		return nil
	}
	return &Withdrawal{Publisher: h, Loss: t.loss()}
}

// A spread is how a loss lies among publishers.
type spread struct {
	publishers int
	largest    Amount
}

func (s *spread) add(lost Amount) {
	s.publishers++
	s.largest = Amount{max(s.largest.Objects, lost.Objects), max(s.largest.Payloads, lost.Payloads)}
}

// withdrawal returns nil if the repository's tally shows no mass withdrawal. The largest part
// does not count, so that no publisher alone can have others flagged.
func (s spread) withdrawal(t tally) *Withdrawal {
	if !isMass(t.loss().Without(s.largest), repositoryPercent) {
		return nil
	}
	return &Withdrawal{Publishers: s.publishers, Loss: t.loss()}
}

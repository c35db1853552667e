// Package loss counts what a repository would lose, in objects and in ROA payloads,
// against its serials of the past hour. That is a [Counter], for the hold. A [Tracker]
// counts what queries have taken away in that hour, for the flags.
//
// Each reads every object once. From then on its work is in proportion to what
// has changed. It keeps nothing that the journal does not have, so any process that
// has the journal can make one.
package loss

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

// Window is how far back serials count.
const Window = time.Hour

// An Amount is a number of objects and of ROA payloads.
type Amount struct {
	Objects  int `json:"objects"`
	Payloads int `json:"payloads"`
}

func (a Amount) plus(b Amount) Amount {
	return Amount{a.Objects + b.Objects, a.Payloads + b.Payloads}
}

func (a Amount) minus(b Amount) Amount {
	return Amount{a.Objects - b.Objects, a.Payloads - b.Payloads}
}

// positive leaves out a gain, which makes up for no loss of the other kind.
func (a Amount) positive() Amount { return Amount{max(a.Objects, 0), max(a.Payloads, 0)} }

// IsZero reports whether the amount is nothing.
func (a Amount) IsZero() bool { return a == Amount{} }

func (a Amount) String() string {
	return phrase.Count(a.Objects, "object") + " and " + phrase.Count(a.Payloads, "ROA payload")
}

// A Loss is what a state lacks.
type Loss struct {
	// Lost has how many fewer objects there are, and how many payloads are gone.
	Lost Amount `json:"lost"`
	// Of has the most objects in any serial of the window, and all of their payloads.
	Of Amount `json:"of"`
}

func percent(part, whole int) float64 {
	if part <= 0 || whole <= 0 {
		return 0
	}
	return 100 * float64(part) / float64(whole)
}

// Percent returns the greater of the two shares.
func (l Loss) Percent() float64 {
	return max(percent(l.Lost.Objects, l.Of.Objects), percent(l.Lost.Payloads, l.Of.Payloads))
}

// Reaches reports whether either share is at least limit, in percent. Nothing reaches zero.
func (l Loss) Reaches(limit float64) bool { return limit > 0 && l.Percent() >= limit }

// Without returns the loss if part of it does not count.
func (l Loss) Without(part Amount) Loss { return Loss{l.Lost.minus(part).positive(), l.Of} }

func (l Loss) String() string {
	share := func(part, whole int, noun string) string {
		// Rounding down, a loss never seems to reach a limit that it is under.
		tenths := int(10 * percent(part, whole))
		text := strings.TrimSuffix(fmt.Sprintf("%d.%d", tenths/10, tenths%10), ".0")
		return fmt.Sprintf("%d of %s (%s%%)", part, phrase.Count(whole, noun), text)
	}
	return share(l.Lost.Objects, l.Of.Objects, "object") + " and " + share(l.Lost.Payloads, l.Of.Payloads, "ROA payload")
}

// A Part is one publisher's part of a [Loss].
type Part struct {
	// Publisher is empty for objects that no longer have an owner.
	Publisher journal.Handle `json:"publisher"`
	Lost      Amount         `json:"lost"`
	// Waiting is what it has lost since the newest serial, and so validators still have.
	Waiting Amount `json:"waiting"`
	// Left is what it has.
	Left Amount `json:"left"`
}

// OwnPercent returns how much of what the publisher has in the newest serial is waiting
// to be lost.
func (p Part) OwnPercent() float64 { return Loss{p.Waiting, p.Waiting.plus(p.Left)}.Percent() }

// greatestFirst orders parts by their share of the whole.
func greatestFirst(whole Amount) func(a, b Part) int {
	return func(a, b Part) int {
		return cmp.Or(
			cmp.Compare(Loss{b.Lost, whole}.Percent(), Loss{a.Lost, whole}.Percent()),
			cmp.Compare(a.Publisher, b.Publisher),
		)
	}
}

package status

import (
	"fmt"
	"slices"
	"time"

	"example.org/pubgit/internal/text/phrase"
)

// failingAfter is how many refusals in a row make a publisher one that keeps failing.
const failingAfter = 3

// Refusals are a publisher's refused requests of the past week. Each list has the newest first.
type Refusals struct {
	// InARow counts its own since it last had its way.
	InARow int `json:"in_a_row"`
	// Own are those that only the publisher can have sent.
	Own []Refusal `json:"own,omitempty"`
	// Unproven are those that anyone can have sent: their signature was bad or was not reached, or
	// they were copies. Their text is a stranger's.
	Unproven []Refusal `json:"unproven,omitempty"`
	// Unverified counts those of them that were refused for their signature or signing time, since
	// the publisher last sent a query of its own. UnverifiedAt is the time of the last.
	Unverified   int       `json:"unverified,omitempty"`
	UnverifiedAt time.Time `json:"unverified_at,omitzero"`
}

// A Refusal is one or more requests that were refused alike. All but Count describe the last.
type Refusal struct {
	Time  time.Time `json:"time"`
	Count int       `json:"count"`
	// Code is an RFC 8181 error code, or http_ and a status.
	Code string `json:"code"`
	// Cause is what the sender was told.
	Cause string `json:"cause"`
	// Remote is the sender's address. It is for the operator, and on no page.
	Remote string `json:"remote,omitempty"`
}

// IsFailing reports whether the publisher keeps being refused. r may be nil.
func (r *Refusals) IsFailing() bool { return r != nil && r.InARow >= failingAfter }

// IsUnverified reports whether all that arrives for the publisher is what a CA would send after
// it had changed its key, or set its clock back. A stranger can send the same. r may be nil.
func (r *Refusals) IsUnverified() bool { return r != nil && r.Unverified >= failingAfter }

func (r *Refusals) describeUnverified(when string) string {
	return fmt.Sprintf("%s with a bad signature or signing time, last %s, and none of its own since the first; ask whether its key or its clock has changed",
		phrase.Count(r.Unverified, "request"), when)
}

func (r Refusal) describe(when string) string {
	if r.Count > 1 {
		when = fmt.Sprintf("%d times, last %s", r.Count, when)
	}
	if r.Remote != "" {
		when += " from " + r.Remote
	}
	return fmt.Sprintf("%s, %s: %s", when, r.Code, r.Cause)
}

const unprovenNote = "anyone may have sent this: "

// rows lists them all, for one publisher. r may be nil.
func (r *Refusals) rows(row func(name, value string)) {
	if r == nil {
		return
	}
	if r.IsFailing() {
		row("failing", phrase.Count(r.InARow, "refusal")+" in a row")
	}
	if r.IsUnverified() {
		row("unverified", r.describeUnverified(phrase.Stamp(r.UnverifiedAt)))
	}
	for _, refusal := range r.Own {
		row("refused", refusal.describe(phrase.Stamp(refusal.Time)))
	}
	for _, refusal := range r.Unproven {
		row("unproven", unprovenNote+refusal.describe(phrase.Stamp(refusal.Time)))
	}
}

// shownUnproven is few, since a stranger can make a row for every publisher.
const shownUnproven = 3

// refusalRows gives the newest refusal of each publisher. Those that keep failing come first.
func (s *Status) refusalRows(row func(name, value string)) {
	if s.Cluster != nil && s.Cluster.Role == RoleReplica {
		row("refused", "not known to a replica; ask a node that has the keys")
		return
	}
	if len(s.Refused) == 0 {
		row("refused", "none")
	}
	others := slices.DeleteFunc(slices.Clone(s.Refused), func(p *Publisher) bool { return p.IsFailing() })
	someRows(row, "FAILING", len(s.Failing), func(i int) string {
		p := s.Failing[i]
		last := p.Refusals.Own[0]
		last.Count = 1
		return fmt.Sprintf("%s: %s in a row, last %s", p.Handle, phrase.Count(p.Refusals.InARow, "refusal"), last.describe(s.when(last.Time)))
	})
	someRows(row, "refused", len(others), func(i int) string {
		last := others[i].Refusals.Own[0]
		return string(others[i].Handle) + ": " + last.describe(s.when(last.Time))
	})
	someRows(row, "unverified", len(s.Unverified), func(i int) string {
		p := s.Unverified[i]
		return string(p.Handle) + ": " + p.Refusals.describeUnverified(s.when(p.Refusals.UnverifiedAt))
	})
	for _, p := range s.Unproven[:min(len(s.Unproven), shownUnproven)] {
		last := p.Refusals.Unproven[0]
		row("unproven", string(p.Handle)+": "+unprovenNote+last.describe(s.when(last.Time)))
	}
	if more := len(s.Unproven) - shownUnproven; more > 0 {
		row("unproven", fmt.Sprintf("and %d more; see --json", more))
	}
}

// IsFailing reports whether the publisher keeps being refused, and not for being frozen.
func (p *Publisher) IsFailing() bool { return p.Freeze == nil && p.Refusals.IsFailing() }

package status

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Hold keeps RRDP and rsync at one serial.
type Hold struct {
	Since time.Time `json:"since"`
	// Ends is when it ends by itself. Renewal is set if that is early, for a manifest's sake.
	Ends    time.Time `json:"ends"`
	Renewal *Renewal  `json:"renewal,omitempty"`
	// Percent is the limit that was reached, or zero for a hold by hand.
	Percent  float64 `json:"loss_percent,omitempty"`
	Operator string  `json:"operator"`
	Reason   string  `json:"reason,omitempty"`

	// Serial is the one that validators have, and Served its commit.
	Serial uint64      `json:"serial"`
	Served objstore.ID `json:"served_commit"`
	// Commits counts those since, of which the last has the sequence number Newest.
	Commits uint64 `json:"commits"`
	Newest  uint64 `json:"newest_sequence"`

	// Loss is that of the newest commit. Publishers have a part in it, the greatest first.
	Loss       loss.Loss   `json:"loss"`
	Publishers []loss.Part `json:"publishers"`
	// Undo is the command that rolls back the Harmed. It is empty if there are none.
	Harmed []journal.Handle `json:"harmed"`
	Undo   string           `json:"undo,omitempty"`
	// Release is the command that lets it all go out.
	Release string `json:"release"`
	// Problem is why the loss could not be counted.
	Problem string `json:"problem,omitempty"`
}

// A Renewal is a manifest that validators have, and that a held commit renews.
type Renewal struct {
	Publisher journal.Handle `json:"publisher"`
	URI       journal.URI    `json:"uri"`
	Expires   time.Time      `json:"expires"`
}

// Summary says what is held.
func (h *Hold) Summary() string {
	return fmt.Sprintf("RRDP and rsync stay at serial %d; validators have not seen the %s since", h.Serial, phrase.Count(h.Commits, "commit"))
}

// Why says who or what started the hold.
func (h *Hold) Why() string {
	switch {
	case h.Percent > 0:
		return fmt.Sprintf("a serial would have reached --hold-loss %g%%", h.Percent)
	case h.Reason == "":
		return h.Operator + " asked for it"
	}
	return h.Operator + " asked for it: " + h.Reason
}

// Left says how long it still lasts, to the minute.
func (h *Hold) Left() string {
	left := time.Until(h.Ends)
	switch {
	case left <= 0:
		return "due now"
	case left < time.Minute:
		return "in under a minute"
	}
	return "in " + strings.TrimSuffix(left.Truncate(time.Minute).String(), "0s")
}

// WhyItEnds says what sets the end.
func (h *Hold) WhyItEnds() string {
	if r := h.Renewal; r != nil {
		return fmt.Sprintf("early, because %s has renewed %s, which expires at %s", r.Publisher, r.URI, phrase.Stamp(r.Expires))
	}
	return "by --hold-max"
}

// Losses says what is lost in all, and then by whom, in up to limit more lines.
func (h *Hold) Losses(limit int) []string {
	if h.Problem != "" {
		return []string{"not known: " + h.Problem}
	}
	if h.Loss.Lost.IsZero() && len(h.Publishers) == 0 {
		return []string{"nothing"}
	}
	lines := []string{h.Loss.String() + ", against the hour before the hold"}
	for i, p := range h.Publishers {
		if i == limit {
			return append(lines, fmt.Sprintf(`and %s; "pubgit status --json" lists them`, phrase.Count(len(h.Publishers)-i, "more publisher")))
		}
		lines = append(lines, fmt.Sprintf("%s: %s", cmp.Or(string(p.Publisher), "removed publishers"), describePart(p)))
	}
	return lines
}

func describePart(p loss.Part) string {
	switch {
	case p.Waiting.IsZero():
		return p.Lost.String() + ", which went out before the hold"
	case p.Lost.Objects <= p.Waiting.Objects && p.Lost.Payloads <= p.Waiting.Payloads:
		return p.Waiting.String()
	}
	return fmt.Sprintf("%v, of which %v are held", p.Lost, p.Waiting)
}

// LosesAnything reports whether a release may take something from validators.
func (h *Hold) LosesAnything() bool {
	for _, p := range h.Publishers {
		if !p.Waiting.IsZero() {
			return true
		}
	}
	return h.Problem != ""
}

func (s *Status) holdRows(row func(name, value string)) {
	h := s.Hold
	if h == nil {
		return
	}
	row("HOLD", h.Summary())
	row("held since", s.when(h.Since)+"; "+h.Why())
	row("held until", fmt.Sprintf("%s (%s), %s", phrase.Stamp(h.Ends), h.Left(), h.WhyItEnds()))
	for _, line := range h.Losses(shownOfEach) {
		row("would lose", line)
	}
	if h.Undo != "" {
		row("to undo it", h.Undo)
	}
	row("to let it out", h.Release)
}

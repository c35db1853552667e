package history

import (
	"cmp"
	"fmt"
	"strings"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
)

// A page is text for a terminal. Every line of it is made printable, since a
// clone's commits may come from anyone.
type page struct{ strings.Builder }

func (p *page) line(format string, args ...any) {
	p.WriteString(printable.Line(fmt.Sprintf(format, args...)))
	p.WriteByte('\n')
}

// field writes nothing for an empty value.
func (p *page) field(name, value string) {
	if value != "" {
		p.line("%-13s %s", name+":", value)
	}
}

func (p *page) changes(indent string, changes []Change) {
	for _, c := range changes {
		note := ""
		if c.Unserved {
			note = " (changed again before validators saw it)"
		}
		p.line("%s%s %s%s", indent, c.Verb(), c.URI, note)
		for _, s := range c.Statements {
			p.line("%s    %s", indent, s.Text)
		}
	}
}

func (p *page) totals(t Totals) {
	if t.Payloads == nil || len(t.Payloads.Gained)+len(t.Payloads.Lost) == 0 {
		return
	}
	p.line("")
	p.line("ROA payloads: %d gained, %d lost", len(t.Payloads.Gained), len(t.Payloads.Lost))
	for _, s := range t.Payloads.Statements() {
		p.line("    %s", s.Text)
	}
}

// Who names the publisher of a query, and otherwise the operator.
func (p Point) Who() string {
	if p.Kind == journal.KindQuery {
		return string(p.Publisher)
	}
	return "operator " + p.Operator
}

// Text returns the entry as a line of a log, and its details indented below.
func (e *Entry) Text() string {
	var p page
	serial, subject := "-", e.Subject
	if e.Number != 0 {
		serial = fmt.Sprint("serial ", e.Number)
	}
	if e.Unserved {
		serial = "unserved"
	}
	if e.Kind != journal.KindQuery && e.Kind != journal.KindObserved {
		subject += " (" + e.Who() + ")"
	}
	if e.SessionChange {
		p.line("-- from here down, the serials are of the earlier session %s: name one as serial:%.8s:N", e.Session, e.Session)
	}
	p.line("%.12s  %s  %-11s  %s", e.Commit, phrase.Stamp(e.Time), serial, subject)
	if e.Unserved {
		p.line("    %s", e.unservedText())
	}
	if e.Reason != "" {
		p.line("    reason: %s", e.Reason)
	}
	for _, f := range e.Flags {
		p.line("    flag %s: %s", f.Code, f.Text)
	}
	if !e.RolledBackBy.IsZero() {
		p.line("    rolled back by %.12s", e.RolledBackBy)
	}
	if len(e.Changes) > 0 {
		p.changes("    ", e.Changes)
		return p.String()
	}
	for _, m := range e.Matches {
		p.line("    %s", m.Text)
	}
	if e.MoreMatches {
		p.line("    ...")
	}
	return p.String()
}

func (e *Entry) unservedText() string {
	return fmt.Sprintf("validators never saw it: held, and changed again before serial %d", e.Number)
}

// Text describes the commit in full.
func (d *Detail) Text() string {
	var p page
	p.field("commit", d.Commit.String())
	p.field("time", phrase.Stamp(d.Time))
	p.field("kind", strings.TrimSpace(string(d.Kind)+" "+d.Action))
	p.field("publisher", string(d.Publisher))
	for _, h := range d.Affected {
		p.field("affects", string(h))
	}
	p.field("operator", d.Operator)
	p.field("reason", d.Reason)
	p.field("source", d.Source)
	if !d.Restores.IsZero() {
		p.field("restores", d.Restores.String())
	}
	if !d.SigningTime.IsZero() {
		p.field("query signed", phrase.Stamp(d.SigningTime))
	}
	if d.Unserved {
		p.field("RRDP", d.unservedText())
	} else if d.Number != 0 {
		p.field("RRDP", fmt.Sprintf("serial %d of session %s, at %s", d.Number, d.Session, phrase.Stamp(d.SerialTime)))
	} else if d.TotalChanges > 0 {
		p.field("RRDP", "not yet in a serial")
	}
	for _, f := range d.Flags {
		p.field("flag", f.Code+": "+f.Text)
	}
	if !d.RolledBackBy.IsZero() {
		p.field("rolled back", "by "+d.RolledBackBy.String())
	}
	p.line("")
	p.line("%s", d.Subject)
	for _, line := range d.Registration {
		p.line("    %s", line)
	}
	p.totals(d.Totals)
	if len(d.Changes) > 0 {
		p.line("")
		p.changes("", d.Changes)
	}
	return p.String()
}

// Text lists the changes, and then their net effect. It is empty if there are none.
func (d *Diff) Text() string {
	var p page
	p.changes("", d.Changes)
	p.totals(d.Totals)
	return p.String()
}

// Text returns the item as a line of a listing.
func (i *Item) Text() string {
	var p page
	p.line("%s  %s", i.URI, cmp.Or(strings.Join(i.Matched, ", "), i.Summary))
	return p.String()
}

// Text says when the object was live, and then describes it.
func (o *Object) Text() string {
	var p page
	point := func(word string, at Point) {
		serial := "not yet in a serial"
		if at.Number != 0 {
			serial = fmt.Sprintf("serial %d at %s", at.Number, phrase.Stamp(at.SerialTime))
		}
		p.line("    %-5s %s  commit %.12s by %s, %s", word, phrase.Stamp(at.Time), at.Commit, at.Who(), serial)
	}
	for _, s := range o.Spans {
		p.line("live at %s", s.URI)
		if s.Archived {
			p.line("    from  %s or earlier", phrase.Stamp(s.From.Time))
		} else {
			point("from", s.From)
		}
		if s.Until == nil {
			p.line("    until now")
			continue
		}
		point("until", *s.Until)
		if !s.Served() {
			p.line("    in no serial, so validators never saw it")
		}
	}
	switch {
	case o.Cut != nil && len(o.Cut.Archives) == 0:
		p.line("%s", o.Cut)
	case o.Cut != nil:
		p.line("%s; --archive reads it", o.Cut)
	case len(o.Spans) == 0:
		p.line("stored, but never published")
	}
	p.line("")
	return p.String() + o.Description.Text()
}

package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Window picks part of a long list. Its zero value is the whole list.
type Window struct {
	Offset int `json:"offset,omitempty"`
	Limit  int `json:"limit,omitempty"`
}

func cut[T any](items []T, w Window) []T {
	items = items[min(max(w.Offset, 0), len(items)):]
	if w.Limit > 0 {
		items = items[:min(w.Limit, len(items))]
	}
	return items
}

// A Detail is a commit with its meaning. Its Changes are those in the window,
// by URI, decoded.
type Detail struct {
	Entry
	Totals
	// Registration says what the commit did to publishers' registrations.
	Registration []string `json:"registration,omitempty"`
}

// Totals describe all of a set of changes, whatever the window.
type Totals struct {
	TotalChanges int `json:"total_changes"`
	// Payloads is nil if the window has a limit and thousands of ROAs changed.
	Payloads *Payloads `json:"payloads,omitempty"`
}

// Show returns the commit that a revision names.
func (h *History) Show(ctx context.Context, revision string, w Window) (*Detail, error) {
	after, err := h.State(revision)
	if err != nil {
		return nil, err
	}
	c := after.Commit()
	if cut := h.journal.Cut(); cut != nil && c.ID == cut.Commit {
		return nil, cut.Explain("only the state after this commit is here, and not what it replaced")
	}
	e, err := h.entryOf(ctx, c, &serialFinder{journal: h.journal})
	if err != nil {
		return nil, err
	}
	d := &Detail{Entry: *e}
	d.Changes, d.Totals, err = h.decode(ctx, after, e.Changes, w)
	if err != nil {
		return nil, err
	}
	if err := h.markUnserved(d); err != nil {
		return nil, err
	}
	if c.Kind != journal.KindQuery && !c.Parent.IsZero() {
		d.Registration, err = h.registration(after)
	}
	return d, err
}

// State returns the state that a revision names. An empty one is the newest.
func (h *History) State(revision string) (*journal.State, error) {
	c, err := h.journal.Resolve(cmp.Or(revision, "HEAD"))
	if err != nil {
		return nil, err
	}
	return h.journal.At(c.ID)
}

func (h *History) markUnserved(d *Detail) error {
	if d.state.IsZero() || d.state == d.Commit {
		return nil
	}
	served, err := h.journal.At(d.state)
	if err != nil {
		return err
	}
	for i, c := range d.Changes {
		hash, err := HashAt(served, c.URI)
		if err != nil {
			return err
		}
		d.Changes[i].Unserved = hash != c.Hash
	}
	return nil
}

// HashAt returns the hash of the object at uri, or zero if there is none.
func HashAt(s *journal.State, uri journal.URI) (hash objstore.Hash, err error) {
	o, ok, err := s.Lookup(uri)
	if ok {
		hash, _, err = o.Stat()
	}
	return hash, err
}

// A Diff is the net difference between two commits. Its Changes are those in
// the window, by URI, decoded.
type Diff struct {
	From    objstore.ID `json:"from"`
	To      objstore.ID `json:"to"`
	Changes []Change    `json:"changes"`
	Totals
}

// Diff compares two revisions, in either order, within a scope.
func (h *History) Diff(ctx context.Context, from, to string, scope Scope, w Window) (*Diff, error) {
	before, err := h.State(from)
	if err != nil {
		return nil, err
	}
	after, err := h.State(to)
	if err != nil {
		return nil, err
	}
	if scope.Publisher != "" {
		if _, err := before.Publisher(scope.Publisher); err != nil {
			if _, err := after.Publisher(scope.Publisher); err != nil {
				return nil, err
			}
		}
	}
	changes := []Change{}
	for d, err := range journal.Diff(before, after) {
		err = errors.Join(err, ctx.Err())
		if err != nil {
			return nil, err
		}
		inScope, err := scope.has(d.URI, before, after)
		if err != nil {
			return nil, err
		}
		if !inScope {
			continue
		}
		c, err := d.Change()
		if err != nil {
			return nil, err
		}
		changes = append(changes, ChangeOf(c))
	}
	d := &Diff{From: before.Commit().ID, To: after.Commit().ID}
	d.Changes, d.Totals, err = h.decode(ctx, after, changes, w)
	return d, err
}

// maxROAs is about as many as can be decoded while someone waits for a page.
const maxROAs = 2000

// decode explains the changes in a window, and totals all of them.
func (h *History) decode(ctx context.Context, after *journal.State, all []Change, w Window) ([]Change, Totals, error) {
	slices.SortFunc(all, func(a, b Change) int { return cmp.Compare(a.URI, b.URI) })
	totals, shown := Totals{TotalChanges: len(all)}, cut(all, w)
	var tally Tally
	if err := h.explain(ctx, shown, &tally); err != nil {
		return nil, totals, err
	}
	roas := slices.DeleteFunc(slices.Clone(all), func(c Change) bool { return !isROA(c.URI) })
	if w.Limit > 0 && len(roas) > maxROAs {
		return shown, totals, nil
	}
	dirs := map[journal.Base]bool{}
	for _, c := range roas {
		dirs[c.URI.Dir()] = true
		if c.Type == "" { // outside the window
			if err := h.explain(ctx, []Change{c}, &tally); err != nil {
				return nil, totals, err
			}
		}
	}
	for dir := range dirs {
		if err := tallyNeighbours(&tally, after, dir); err != nil {
			return nil, totals, err
		}
	}
	totals.Payloads = new(tally.Payloads())
	return shown, totals, nil
}

// explain decodes changes in place, and counts them.
func (h *History) explain(ctx context.Context, changes []Change, tally *Tally) error {
	for i := range changes {
		c := &changes[i]
		old, now, err := versions(c.raw(), h.DescribeHash)
		err = errors.Join(err, ctx.Err())
		if err != nil {
			return err
		}
		tally.Change(c.URI, old, now)
		c.Type, c.Statements = cmp.Or(now, old).Kind, rpki.Diff(old, now)
	}
	return nil
}

// tallyNeighbours counts a directory's unchanged ROAs, if there are few enough.
func tallyNeighbours(tally *Tally, s *journal.State, dir journal.Base) error {
	var files []journal.Object
	for o, err := range s.Files(dir) {
		files = append(files, o)
		if err != nil || len(files) > maxROAs {
			return err
		}
	}
	for _, o := range files {
		if err := tally.Standing(o); err != nil {
			return err
		}
	}
	return nil
}

// registration says how a commit changed the registrations of its publishers, or the
// server's BPKI keys.
func (h *History) registration(after *journal.State) (lines []string, err error) {
	c := after.Commit()
	before, err := after.Advance(c.Parent)
	if err != nil {
		return nil, err
	}
	lines = anchorChanges(before.Config(), after.Config())
	for _, handle := range slices.Concat([]journal.Handle{c.Publisher}, c.Affected) {
		if handle == "" {
			continue
		}
		old, errBefore := settings(before, handle)
		now, errAfter := settings(after, handle)
		if err := errors.Join(errBefore, errAfter); err != nil {
			return nil, err
		}
		if old != nil && now == nil {
			lines = append(lines, fmt.Sprintf("%s: removed", handle))
		}
		for i, s := range now {
			switch {
			case old == nil && s.Value != unset:
				lines = append(lines, fmt.Sprintf("%s: %s %s", handle, s.Name, s.Value))
			case old != nil && old[i] != s:
				lines = append(lines, fmt.Sprintf("%s: %s %s to %s", handle, s.Name, old[i].Value, s.Value))
			}
		}
	}
	return lines, nil
}

const unset = "unset"

// settings returns a registration in a fixed order, or nil if there is none.
func settings(s *journal.State, handle journal.Handle) ([]rpki.Field, error) {
	p, err := s.Publisher(handle)
	if errors.Is(err, journal.ErrUnknownPublisher) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	state, tag := "active", ""
	if p.Frozen != nil {
		state = "frozen"
	}
	if p.Tag != nil {
		tag = *p.Tag
	}
	return []rpki.Field{
		setting("base", p.Base), setting("certificate SHA-256", objstore.Sum(p.Certificate)), setting("state", state),
		setting("tag", tag), setting("referrer", p.Referrer), setting("check", p.Check), setting("allow stale CRL", p.AllowStaleCRL),
		setting("max objects", p.MaxObjects), setting("max bytes", p.MaxBytes), setting("rate", p.Rate), setting("burst", p.Burst),
		setting("server's BPKI key", p.ServerKey),
	}, nil
}

func setting[T comparable](name string, value T) rpki.Field {
	if value == *new(T) {
		return rpki.Field{Name: name, Value: unset}
	}
	return rpki.Field{Name: name, Value: printable.Line(fmt.Sprint(value))}
}

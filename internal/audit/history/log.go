package history

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Point names a commit, and says when validators could first fetch it.
type Point struct {
	Commit    objstore.ID    `json:"commit"`
	Sequence  uint64         `json:"sequence"`
	Time      time.Time      `json:"time"`
	Kind      journal.Kind   `json:"kind"`
	Publisher journal.Handle `json:"publisher"`
	Operator  string         `json:"operator,omitempty"`
	// Serial is absent until there is one, and if no object changed.
	Serial
}

// A Serial is the first RRDP serial that covers a commit. For an observed
// repository it is that repository's, and the time is when it was seen.
type Serial struct {
	Number     uint64    `json:"serial,omitempty"`
	Session    string    `json:"session,omitempty"`
	SerialTime time.Time `json:"serial_time,omitzero"`

	state objstore.ID
}

// An Entry is a commit in a log. See [journal.Commit] for its fields.
type Entry struct {
	Point
	Parent      objstore.ID      `json:"parent,omitzero"`
	Subject     string           `json:"subject"`
	Affected    []journal.Handle `json:"affected,omitempty"`
	Action      string           `json:"action,omitempty"`
	Reason      string           `json:"reason,omitempty"`
	Restores    objstore.ID      `json:"restores,omitzero"`
	Source      string           `json:"source,omitempty"`
	SigningTime time.Time        `json:"signing_time,omitzero"`
	Flags       []journal.Flag   `json:"flags,omitempty"`
	// RolledBackBy is the rollback that undid a flagged query.
	RolledBackBy objstore.ID `json:"rolled_back_by,omitzero"`
	// Unserved says that it waited in a hold, and that all its changes were undone or replaced
	// before its serial.
	Unserved bool `json:"unserved,omitempty"`
	// SessionChange says that its serial is of another session than that of the entry before
	// it in the log or, for the first entry with a serial, than the current one.
	SessionChange bool `json:"session_change,omitempty"`
	// Changes is all of them, whatever the filter.
	Changes []Change `json:"changes"`
	// Matches is what met a filter by URI, hash, prefix or AS number.
	Matches     []Match `json:"matches,omitempty"`
	MoreMatches bool    `json:"more_matches,omitempty"`
}

// An Op is what a change did, in RFC 8181's words.
type Op string

// The operations. A publish with an old hash is a replacement.
const (
	Publish  Op = "publish"
	Withdraw Op = "withdraw"
)

// A Change is what happened at one URI.
type Change struct {
	Op      Op            `json:"op"`
	URI     journal.URI   `json:"uri"`
	Hash    objstore.Hash `json:"hash,omitzero"`
	OldHash objstore.Hash `json:"old_hash,omitzero"`
	// Type and Statements are set where a view decodes the objects.
	Type       rpki.Kind        `json:"type,omitempty"`
	Statements []rpki.Statement `json:"statements,omitempty"`
	// Unserved says that a later commit undid the change before the next
	// serial, so that validators never saw it.
	Unserved bool `json:"unserved,omitempty"`
}

// ChangeOf returns a change, not decoded.
func ChangeOf(c journal.Change) Change {
	op := Publish
	if c.Hash.IsZero() {
		op = Withdraw
	}
	return Change{Op: op, URI: c.URI, Hash: c.Hash, OldHash: c.OldHash}
}

// Verb is "published", "replaced" or "withdrew".
func (c Change) Verb() string { return verbOn(c.raw(), objstore.Hash{}) }

func (c Change) raw() journal.Change {
	return journal.Change{URI: c.URI, Hash: c.Hash, OldHash: c.OldHash}
}

// A Match is a part of a commit that met a filter.
type Match struct {
	URI journal.URI `json:"uri"`
	rpki.Statement
}

// Log returns the commits that meet a filter, newest first. Stop when you have
// enough: the cost is that of the entries taken.
func (h *History) Log(ctx context.Context, f Filter) iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		serials, session := serialFinder{journal: h.journal}, h.currentSession()
		err := h.each(ctx, &f, func(c *journal.Commit, matches []Match) (bool, error) {
			e, err := h.entryOf(ctx, c, &serials)
			if err != nil {
				return false, err
			}
			if e.Session != "" {
				e.SessionChange, session = e.Session != session, e.Session
			}
			e.Matches, e.MoreMatches = matches[:min(len(matches), maxMatches)], len(matches) > maxMatches
			return yield(e, nil), nil
		})
		if err != nil {
			yield(nil, err)
		}
	}
}

func (h *History) currentSession() string {
	if observed := h.journal.Observed(); observed != nil {
		return observed.Source.Session
	}
	return cmp.Or(h.journal.LastSerial(), new(journal.Serial)).Session
}

// each visits the commits that meet a filter, newest first, while visit says so.
func (h *History) each(ctx context.Context, f *Filter, visit func(*journal.Commit, []Match) (bool, error)) error {
	first, last, err := f.bounds(h.journal)
	if err != nil {
		return err
	}
	for found, err := range h.candidates(ctx, f.clauses(), first, last) {
		if err != nil {
			return err
		}
		c, matches, err := h.confirm(f, found)
		if err != nil {
			return err
		}
		if c == nil {
			continue
		}
		if more, err := visit(c, matches); !more || err != nil {
			return err
		}
	}
	return nil
}

// confirm returns a candidate's commit if it does meet the filter, or else nil.
func (h *History) confirm(f *Filter, found candidate) (*journal.Commit, []Match, error) {
	c, err := h.journal.CommitAt(found.sequence)
	if err != nil {
		return nil, nil, err
	}
	matches, ok, err := h.matches(f, c, found.changes)
	if !ok {
		return nil, nil, err
	}
	return c, matches, nil
}

func (h *History) entryOf(ctx context.Context, c *journal.Commit, serials *serialFinder) (*Entry, error) {
	at, err := serials.point(c)
	if err != nil {
		return nil, err
	}
	e := &Entry{
		Point: at, Parent: c.Parent, Subject: c.Subject, Affected: c.Affected, Action: c.Action, Reason: c.Reason,
		Restores: c.Restores, Source: c.Source.Name, SigningTime: c.SigningTime, Flags: c.Flags,
		Changes: make([]Change, len(c.Changes)),
	}
	for i, change := range c.Changes {
		e.Changes[i] = ChangeOf(change)
	}
	e.Unserved, err = serials.endedInHold(c)
	if err != nil {
		return nil, err
	}
	if len(c.Flags) > 0 {
		e.RolledBackBy, err = h.RolledBackBy(ctx, c)
	}
	return e, err
}

// A serialFinder finds the serials of commits, and is quick for neighbours.
type serialFinder struct {
	journal *journal.Journal
	// last is the first serial to cover the commits after floor, up to its own.
	last  *journal.Serial
	floor uint64
	// served is a serial's state, kept for the next commit.
	served *journal.State
}

func (s *serialFinder) point(c *journal.Commit) (Point, error) {
	at := Point{Commit: c.ID, Sequence: c.Sequence, Time: c.Time, Kind: c.Kind, Publisher: c.Publisher, Operator: c.Operator}
	if c.Kind == journal.KindObserved {
		at.Serial = Serial{c.Source.Serial, c.Source.Session, c.Time, c.ID}
		return at, nil
	}
	if len(c.Changes) == 0 {
		return at, nil
	}
	if s.last == nil || c.Sequence <= s.floor || c.Sequence > s.last.Sequence {
		var err error
		s.last, err = s.journal.SerialOf(c.Sequence)
		if s.last == nil {
			return at, err
		}
		// The serial before gives a lower floor. In an earlier session the lookup fails
		// or finds a later serial, and the floor stays.
		s.floor = c.Sequence - 1
		if previous, err := s.journal.SerialByNumber(s.last.Number - 1); err == nil {
			s.floor = min(s.floor, previous.Sequence)
		}
	}
	at.Serial = Serial{s.last.Number, s.last.Session, s.last.Time, s.last.Commit}
	return at, nil
}

// endedInHold reports whether a commit, whose point has just been found, waited in a hold and
// has no change in its serial. Without a hold that is too rare to read a state for.
func (s *serialFinder) endedInHold(c *journal.Commit) (bool, error) {
	if len(c.Changes) == 0 || c.Kind == journal.KindObserved || s.last == nil || s.last.Commit == c.ID {
		return false, nil
	}
	head := s.journal.Head()
	if latest, err := head.Hold(); latest == nil {
		return false, err
	}
	if s.served == nil || s.served.Commit().ID != s.last.Commit {
		served, err := cmp.Or(s.served, head).Advance(s.last.Commit)
		if err != nil {
			return false, err
		}
		s.served = served
	}
	// A release lets out a state that still has the hold, or a later one.
	hold, err := s.served.Hold()
	if hold == nil || (!hold.Lasts() && hold.Release.Sequence < c.Sequence) {
		return false, err
	}
	for _, change := range c.Changes {
		hash, err := HashAt(s.served, change.URI)
		if err != nil || hash == change.Hash {
			return false, err
		}
	}
	return true, nil
}

// A Bucket counts the commits from Start until the next bucket's.
type Bucket struct {
	Start   time.Time `json:"start"`
	Commits uint64    `json:"commits"`
}

// Activity counts the commits that meet a filter in n steps of time from start,
// in whole seconds. With no filter, or one by publisher, kind or flag, it reads
// none of them.
func (h *History) Activity(ctx context.Context, f Filter, start time.Time, step time.Duration, n int) ([]Bucket, error) {
	first, last, err := f.bounds(h.journal)
	if err != nil {
		return nil, err
	}
	// edges[i] is the last commit before bucket i.
	buckets, edges := make([]Bucket, n), make([]uint64, n+1)
	for i := range edges {
		at := start.Add(time.Duration(i) * step)
		edge, err := h.journal.SequenceAt(at.Add(-time.Second))
		if err != nil {
			return nil, err
		}
		edges[i] = max(min(edge, last), first-1)
		if i < n {
			buckets[i].Start = at
		}
	}
	clauses := f.clauses()
	if len(clauses) == 0 {
		for i := range buckets {
			buckets[i].Commits = edges[i+1] - edges[i]
		}
		return buckets, nil
	}
	indexIsExact := f.URI == "" && f.Hash.IsZero() && !f.decodes()
	for found, err := range h.candidates(ctx, clauses, edges[0]+1, edges[n]) {
		if err != nil {
			return nil, err
		}
		if !indexIsExact || !found.indexed {
			c, _, err := h.confirm(&f, found)
			if err != nil {
				return nil, err
			}
			if c == nil {
				continue
			}
		}
		i, _ := slices.BinarySearch(edges, found.sequence)
		buckets[i-1].Commits++
	}
	return buckets, nil
}

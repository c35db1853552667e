package loss

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal"
)

// A Counter measures one journal. It is not safe for concurrent use.
type Counter struct {
	journal *journal.Journal
	// census is of state, and is nil until the first measurement and after a failure.
	census *census
	state  *journal.State
	// serial is the newest that has been taken in.
	serial *journal.Serial
	// past has the serials of the window but the newest, oldest first.
	past []pastSerial
	// gone has the payloads that one of those has, and the newest lacks.
	gone map[fingerprint]departure
}

// A pastSerial is a serial that another replaced at the time until.
type pastSerial struct {
	until   time.Time
	objects int
	// withdrawn has how many fewer objects each directory had in the next serial.
	withdrawn map[journal.Base]int
}

type departure struct {
	time time.Time
	dir  journal.Base
}

// NewCounter returns a counter, and reads nothing yet.
func NewCounter(j *journal.Journal) *Counter { return &Counter{journal: j} }

// Terms say which serials a state is measured against.
type Terms struct {
	// End is when the window ends. A serial counts if it was the newest at any time in it, or since.
	End time.Time
	// Limit is a loss in percent, or zero. A serial that went out with that much was
	// meant to, so those before it do not count.
	Limit float64
}

// ErrNoSerial says that there is nothing to measure against.
var ErrNoSerial = errors.New("there is no RRDP serial yet")

// Measure returns what a state has lost. With a nil state it only takes in new serials.
func (c *Counter) Measure(ctx context.Context, state *journal.State, terms Terms) (Loss, error) {
	last := c.journal.LastSerial()
	if last == nil || last.Commit.IsZero() {
		return Loss{}, ErrNoSerial
	}
	var err error
	// What was counted may since have been archived, or lost to damage. Then count afresh.
	// If an old serial cannot be read, do without the old ones.
	for _, reach := range []time.Duration{Window, Window, 0} {
		err = c.moveTo(ctx, last, state, terms, reach)
		if err == nil {
			return c.loss(), nil
		}
		c.census = nil
		if ctx.Err() != nil {
			break
		}
	}
	return Loss{}, err
}

func (c *Counter) moveTo(ctx context.Context, last *journal.Serial, state *journal.State, terms Terms, reach time.Duration) error {
	serials, err := c.serialsToTake(terms.End.Add(-reach))
	if err != nil {
		return err
	}
	if reach == 0 {
		serials = []*journal.Serial{last}
	}
	for _, s := range serials {
		if err := c.take(ctx, s, terms); err != nil {
			return err
		}
	}
	c.forgetBefore(terms.End.Add(-Window))
	if state == nil {
		return nil
	}
	return c.count(ctx, state)
}

// serialsToTake returns the new serials, oldest first, back to the one that was the newest at start.
func (c *Counter) serialsToTake(start time.Time) (serials []*journal.Serial, err error) {
	for s, err := range c.journal.Serials() {
		if err != nil {
			return nil, err
		}
		if s.Commit.IsZero() || (c.census != nil && s.Record == c.serial.Record) {
			break
		}
		serials = append(serials, s)
		if !s.Time.After(start) {
			break
		}
	}
	slices.Reverse(serials)
	return serials, nil
}

// take makes s the newest serial.
func (c *Counter) take(ctx context.Context, s *journal.Serial, terms Terms) (err error) {
	if c.census == nil {
		*c = Counter{journal: c.journal, census: newCensus(), gone: map[fingerprint]departure{}}
	}
	state := c.state
	if state == nil || state.Commit().ID != s.Commit {
		state, err = c.journal.Head().Advance(s.Commit)
		if err != nil {
			return err
		}
	}
	if err := c.count(ctx, state); err != nil {
		return err
	}
	c.forgetBefore(slices.MinFunc([]time.Time{s.Time, terms.End}, time.Time.Compare).Add(-Window))
	if c.serial == nil || c.loss().Reaches(terms.Limit) {
		c.past, c.gone = nil, map[fingerprint]departure{}
	} else {
		c.retire(s.Time)
	}
	c.census.markServed()
	c.serial = s
	return nil
}

// retire adds to the past the serial that the counted state replaces.
func (c *Counter) retire(until time.Time) {
	maps.DeleteFunc(c.census.withdrawn, func(_ journal.Base, fewer int) bool { return fewer == 0 })
	withdrawn := map[journal.Base]int{} // a map never gives memory back
	maps.Copy(withdrawn, c.census.withdrawn)
	c.past = append(c.past, pastSerial{until, c.servedObjects(), withdrawn})
	for p := range c.census.added {
		delete(c.gone, p)
	}
	for p, dir := range c.census.dropped {
		if len(c.gone) < maxPayloads {
			c.gone[p] = departure{until, dir}
		}
	}
}

func (c *Counter) forgetBefore(start time.Time) {
	before := len(c.past)
	c.past = slices.DeleteFunc(c.past, func(s pastSerial) bool { return !s.until.After(start) })
	if len(c.past) < before {
		maps.DeleteFunc(c.gone, func(_ fingerprint, d departure) bool { return !d.time.After(start) })
	}
}

// count moves the census to another state.
func (c *Counter) count(ctx context.Context, state *journal.State) error {
	pacer := pace.New()
	for d, err := range journal.Diff(c.state, state) {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		pacer.GiveWay()
		if err := c.census.replace(d.Old, d.New); err != nil {
			return err
		}
	}
	c.state = state
	return nil
}

func (c *Counter) servedObjects() int {
	objects := len(c.census.tasks)
	for _, fewer := range c.census.withdrawn {
		objects += fewer
	}
	return objects
}

// peak returns the most objects in a serial, and the past from the last serial that had them.
func (c *Counter) peak() (objects int, since []pastSerial) {
	objects = c.servedObjects()
	for i, s := range slices.Backward(c.past) {
		if s.objects > objects {
			objects, since = s.objects, c.past[i:]
		}
	}
	return objects, since
}

func (c *Counter) loss() Loss {
	now := c.census
	peak, _ := c.peak()
	served := len(now.payloads) - len(now.added) + len(now.dropped)
	l := Loss{
		Lost: Amount{Objects: max(peak-len(now.tasks), 0), Payloads: len(now.dropped) + len(c.gone)},
		Of:   Amount{Objects: peak, Payloads: served + len(c.gone)},
	}
	for p := range now.added {
		if _, isBack := c.gone[p]; isBack {
			l.Lost.Payloads--
		}
	}
	return l
}

// After returns the loss if some differences were applied to the state last measured.
func (c *Counter) After(differences []journal.Difference) (l Loss, err error) {
	defer func() {
		if err != nil {
			c.census = nil
		}
	}()
	for _, d := range differences {
		if err := c.census.replace(d.Old, d.New); err != nil {
			return Loss{}, err
		}
	}
	l = c.loss()
	for _, d := range differences {
		if err := c.census.replace(d.New, d.Old); err != nil {
			return Loss{}, err
		}
	}
	return l, nil
}

// Parts returns who has lost what in the state last measured, greatest loss first.
func (c *Counter) Parts() ([]Part, error) {
	owners := map[journal.Handle]Part{}
	for dir, part := range c.partsByDirectory() {
		h, err := c.state.Owner(journal.URI(dir) + "file")
		if err != nil {
			return nil, err
		}
		sum := owners[h]
		owners[h] = Part{h, sum.Lost.plus(part.Lost), sum.Waiting.plus(part.Waiting), sum.Left.plus(part.Left)}
	}
	var parts []Part
	for _, p := range owners {
		p.Lost, p.Waiting = p.Lost.positive(), p.Waiting.positive()
		if !p.Lost.IsZero() || !p.Waiting.IsZero() {
			parts = append(parts, p)
		}
	}
	slices.SortFunc(parts, greatestFirst(c.loss().Of))
	return parts, nil
}

func (c *Counter) partsByDirectory() map[journal.Base]Part {
	parts := map[journal.Base]Part{}
	add := func(dir journal.Base, served, waiting Amount) {
		p := parts[dir]
		p.Lost, p.Waiting = p.Lost.plus(served).plus(waiting), p.Waiting.plus(waiting)
		parts[dir] = p
	}
	for dir, held := range c.census.held {
		parts[dir] = Part{Left: held}
	}
	_, sincePeak := c.peak()
	for _, s := range sincePeak {
		for dir, fewer := range s.withdrawn {
			add(dir, Amount{Objects: fewer}, Amount{})
		}
	}
	for p, d := range c.gone {
		if !c.census.added[p] {
			add(d.dir, Amount{Payloads: 1}, Amount{})
		}
	}
	for dir, fewer := range c.census.withdrawn {
		add(dir, Amount{}, Amount{Objects: fewer})
	}
	for _, dir := range c.census.dropped {
		add(dir, Amount{}, Amount{Payloads: 1})
	}
	return parts
}

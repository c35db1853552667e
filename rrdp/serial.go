package rrdp

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/google/uuid"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal"
)

// maxDeltas is the longest list that Routinator reads.
const maxDeltas = 500

// A mode says when a step makes a serial.
type mode int

const (
	paced      mode = iota // at a change, once the interval has passed
	atOnce                 // at a change
	newSession             // always
	newOrigin              // as newSession, and the journal is a fork to its witnesses
)

// step does one round of the writer's work. Recovery from a crash runs the same code.
// early is how long the interval still has to run.
func (w *Writer) step(ctx context.Context, m mode) (early time.Duration, err error) {
	return w.stepFor(ctx, m, journal.Attribution{})
}

func (w *Writer) stepFor(ctx context.Context, m mode, by journal.Attribution) (early time.Duration, err error) {
	if err := w.stepping.take(ctx); err != nil {
		return 0, err
	}
	defer w.stepping.release()
	w.askedBy = by
	writes := w.opts.Writes()
	if m >= newSession && !writes {
		return 0, ErrNotWriter
	}
	var r restart
	due := m != paced || w.inStep != w.journal.LastSerial() || w.inStep == nil || time.Since(w.checked) >= checkEvery
	if due {
		r, err = w.review(ctx, writes)
		if err != nil {
			return 0, err
		}
	}
	if writes {
		r, err = w.checkSightings(ctx, m, r)
		if err != nil {
			return 0, err
		}
	}
	if r.reason != "" && writes {
		w.opts.Logger.Warn(`the log gets a new origin: any witnesses must register the checkpoint_key of "pubgit key show --json"`)
		m = newOrigin
	}
	if due || r.reason != "" {
		if r.reason == "" {
			err = w.materialize(ctx)
		}
		if errors.Is(err, errCannotRemake) && writes {
			// RFC 8182, section 3.3.2.
			r.reason, err = err.Error(), nil
		}
		if r.reason != "" {
			w.opts.Logger.Warn("starting a new RRDP session", "because", r.reason)
			m = max(m, newSession)
		}
	}
	// Trouble with old files holds up no new serial.
	if writes {
		made, serialErr := w.advanceOrWithhold(ctx, m, r.modified, errors.Is(err, damage.ErrLost))
		if made {
			err = nil
		}
		if made && r.reason != "" {
			w.superseded.Store(&r.found)
		}
		err = errors.Join(err, serialErr)
		early = w.opts.Interval - time.Since(w.began)
		if w.isHeld() {
			early = tick // not a step for each query
		}
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		err = errors.Join(err, w.disk.trim(w.catalog.newestSnapshots(), 0))
	}
	if err != nil {
		w.inStep = nil
		w.disk.untidy.Store(true)
	}
	return early, errors.Join(err, w.tidy(ctx, err == nil), w.mirror(ctx, writes))
}

// advanceOrWithhold calls advance, and tries again without the lost objects if it meets
// one. With snapshotLost, the last serial cannot be served, so the next does not wait.
func (w *Writer) advanceOrWithhold(ctx context.Context, m mode, floor time.Time, snapshotLost bool) (made bool, err error) {
	if snapshotLost {
		return w.advance(ctx, max(m, atOnce), floor, true)
	}
	made, err = w.advance(ctx, m, floor, false)
	if made || !errors.Is(err, damage.ErrLost) {
		return made, err
	}
	return w.advance(ctx, m, floor, true)
}

// advance makes the next serial, if one is due. Its Modified is after floor. With
// findLost it first reads every object.
func (w *Writer) advance(ctx context.Context, m mode, floor time.Time, findLost bool) (made bool, err error) {
	// In this order, head is never older than the serial's commit.
	last, head := w.journal.LastSerial(), w.journal.Head()
	continues := last != nil && m < newSession
	if continues && !findLost && last.Withheld() == nil && max(last.Sequence, w.covered.Load()) >= head.Commit().Sequence {
		return false, nil
	}
	isDue := !continues || m != paced || time.Since(w.began) >= w.opts.Interval
	head, err = w.cleared(ctx, last, head, isDue)
	if err != nil {
		return false, err
	}
	to, err := publishable(last, head, findLost)
	if err != nil {
		return false, err
	}
	var from *journal.State
	if continues {
		from, err = w.lastPublished(last)
		if err != nil {
			return false, err
		}
		changed, err := differ(from, to.state)
		if err != nil {
			return false, err
		}
		if !changed {
			w.covered.Store(head.Commit().Sequence)
			return false, nil
		}
		if !isDue {
			return false, nil
		}
	}
	oldest, err := w.pending(last, head)
	if err != nil {
		return false, err
	}
	began := time.Now()
	next := journal.Serial{Session: uuid.NewString(), Number: 1, Commit: head.Commit().ID, Writer: rrdpxml.Version}
	if from != nil {
		next.Session, next.Number = last.Session, last.Number+1
	}
	if m == newOrigin {
		next.StartOrigin()
	}
	next.Attribute(w.askedBy)
	next.Withhold(to.withheld)
	layout, err := w.writeFiles(ctx, &next, from, to.state)
	if err != nil {
		return false, w.abandon(next, err)
	}
	took := time.Since(began)
	if m == paced && from != nil {
		// The interval runs from start to start, to keep the lag short. A serial
		// that was quicker than the last must still not come sooner.
		if err := pace.Sleep(ctx, w.opts.Interval-time.Since(w.recorded)); err != nil {
			return false, w.abandon(next, err)
		}
	}
	if w.isOvertaken(last, head) {
		err := w.abandon(next, errOvertaken)
		if m < newSession {
			err = nil // the hold is no failure
		}
		return false, err
	}
	resumed := time.Now()
	recorded, err := w.record(ctx, last, next, floor)
	if err != nil {
		return false, w.abandon(next, err)
	}
	w.state, w.stateRecord, w.began, w.recorded = to.state, recorded.Record, began, time.Now()
	w.disk.noteSnapshot(next.Snapshot.Path)
	w.disk.layout.Store(layout)
	err = w.materialize(ctx)

	took += time.Since(resumed)
	var lag time.Duration
	if oldest != nil {
		lag = max(w.opts.Now().Sub(oldest.Time), 0)
	}
	if w.opts.OnSerial != nil {
		w.opts.OnSerial(recorded, lag, took)
	}
	return true, err
}

// abandon removes the files of a serial that has failed with err, and returns the
// error to report. If the record was made after all, the files will be made again.
func (w *Writer) abandon(next journal.Serial, err error) error {
	for _, f := range []*journal.SerialFile{next.Snapshot, next.Delta} {
		if f != nil {
			err = errors.Join(err, w.disk.remove(f.Path))
		}
	}
	return fmt.Errorf("making serial %d: %w", next.Number, err)
}

// lastPublished is publishedBy with a cache. The caller holds w.stepping.
func (w *Writer) lastPublished(last *journal.Serial) (*journal.State, error) {
	if w.state != nil && w.stateRecord == last.Record {
		return w.state, nil
	}
	state, err := w.publishedBy(last)
	w.state, w.stateRecord = state, last.Record
	return state, err
}

// publishedBy returns the objects that a serial published.
func (w *Writer) publishedBy(s *journal.Serial) (*journal.State, error) {
	state, err := w.journal.At(s.Commit)
	if err != nil {
		return nil, fmt.Errorf("the commit of serial %d: %w", s.Number, err)
	}
	return state.Without(s.Withheld())
}

// differ reports whether two states have different objects.
func differ(from, to *journal.State) (bool, error) {
	for _, err := range journal.Diff(from, to) {
		return err == nil, err
	}
	return false, nil
}

// writeFiles makes the files of next durable, and enters them in it.
func (w *Writer) writeFiles(ctx context.Context, next *journal.Serial, from, to *journal.State) (l *layout, err error) {
	w.disk.writing.RLock()
	defer w.disk.writing.RUnlock()
	h := rrdpxml.Header{Session: next.Session, Serial: next.Number}
	// Nobody can guess the path, and have a cache remember a 404 for it.
	dir := fmt.Sprintf("%s/%d-%s/", next.Session, next.Number, strings.ToLower(rand.Text()))
	if from != nil {
		next.Delta = &journal.SerialFile{Path: dir + "delta.xml"}
		if err := w.disk.write(ctx, next.Delta, func(out *output) error { return rrdpxml.WriteDelta(ctx, out, h, from, to) }); err != nil {
			return nil, err
		}
	}
	next.Snapshot = &journal.SerialFile{Path: dir + "snapshot.xml"}
	return w.disk.writeSnapshot(ctx, next.Snapshot, h, to)
}

// record dates next, chooses its list of deltas, and records it.
func (w *Writer) record(ctx context.Context, last *journal.Serial, next journal.Serial, floor time.Time) (*journal.Serial, error) {
	if err := w.catalog.load(w.horizon()); err != nil {
		return nil, err
	}
	next.Time = w.opts.Now()
	if last != nil && modifiedOf(last).After(floor) {
		floor = modifiedOf(last)
	}
	// Validators ask If-Modified-Since, in whole seconds.
	next.Modified = time.Unix(max(next.Time.Unix(), floor.Unix()+1), 0)

	if next.Delta != nil && next.Delta.Size <= next.Snapshot.Size {
		next.OldestDelta = next.Number
		size := next.Delta.Size
		_, deltas, err := w.catalog.listed(last)
		if err != nil {
			return nil, err
		}
		for _, d := range deltas[:min(len(deltas), maxDeltas-1)] {
			size += d.Size
			if size > next.Snapshot.Size || d.lost.Load() || next.Time.Sub(d.serial.Time) > w.opts.ListDeltas {
				break
			}
			next.OldestDelta = d.serial.Number
		}
	}
	if !w.opts.Writes() {
		return nil, ErrNotWriter
	}
	return w.journal.RecordSerial(ctx, last, next, nil)
}

func modifiedOf(s *journal.Serial) time.Time {
	if s.Modified.IsZero() {
		return s.Time.Truncate(time.Second)
	}
	return s.Modified.Truncate(time.Second)
}

// horizon is the time at which a file must still have been listed, to be served.
func (w *Writer) horizon() time.Time { return w.opts.Now().Add(-w.opts.Retain) }

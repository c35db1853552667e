// Package rrdp implements the RPKI Repository Delta Protocol, RFC 8182. A [Writer]
// makes the notification, snapshot and delta files from a journal, and serves them.
// A [Client] fetches another server's files, and records their content in a journal.
//
// The journal's serial records say what has been published. A Writer first makes a
// serial's files durable, then records the serial, and only then names it in a
// notification. Every file can be made again from the journal, byte for byte. So the
// directory is only a cache, and all nodes serve the same bytes, also after a restart.
package rrdp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/validators/sighting"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// DefaultInterval is the [Options.Interval] that operating practice recommends.
const DefaultInterval = time.Minute

// DefaultSnapshotBytes is the default of [Options.SnapshotBytes].
const DefaultSnapshotBytes = 4 << 30

// ErrNotWriter is returned when a serial is needed but [Options.Writes] reports
// that another node makes them.
var ErrNotWriter = errors.New("this node does not write serials")

// Options configure [Open].
type Options struct {
	// Interval is the least time between the serials that [Writer.Run] makes.
	// Zero means at once; a public server wants [DefaultInterval].
	Interval time.Duration
	// ListDeltas is how long a delta is listed, if the snapshot's size and a
	// limit of 500 allow. Zero means 4 hours.
	ListDeltas time.Duration
	// Retain is how long a file is served after it was last listed. Zero means
	// 2 hours.
	Retain time.Duration
	// SnapshotBytes limits the total size of the snapshots on disk, with their gzip
	// copies. The newest two always stay, and older ones are made again on request.
	// Zero means [DefaultSnapshotBytes].
	SnapshotBytes int64

	// Writes reports whether this node is the one that makes serials at the moment.
	// While it returns false, the Writer makes only the files of serials that are
	// already recorded. Nil means that this node always makes the serials.
	Writes func() bool
	// Refresh brings the journal up to date with the records that another node has
	// made. The Writer calls it before it answers a request with 404, and requests
	// cause at most five calls a second.
	Refresh func(context.Context) error
	// Mirror gets a copy of the files while this node writes.
	Mirror Mirror
	// Sightings is for pubgit's own cluster. Through it, a node reports a serial
	// that it has served and that the writer's journal does not record.
	Sightings sighting.Board

	// Gate, if set, is asked before each serial but the first, and about once a second while
	// a [journal.Hold] lasts. It returns the state to publish: head, that of last's commit, or
	// one between. Without it, a Writer stays at last's commit for as long as a hold lasts.
	Gate func(ctx context.Context, last *journal.Serial, head *journal.State) (*journal.State, error)

	// OnFetch is called for each HTTP response, with its status and the kind of file:
	// "notification", "snapshot", "delta" or "unknown". It must be quick.
	OnFetch func(kind string, status int)
	// OnSerial is called for each serial that this Writer makes. lag is how long the
	// oldest commit in the serial waited, and took is how long the serial took to make.
	OnSerial func(s *journal.Serial, lag, took time.Duration)

	// Logger and Now default to [slog.Default] and [time.Now].
	Logger *slog.Logger
	Now    func() time.Time
}

// A Writer keeps a directory of RRDP files in step with a journal, and serves
// them over HTTP. It is safe for concurrent use.
type Writer struct {
	journal *journal.Journal
	opts    Options
	catalog catalog
	disk    disk

	// served is the notification that HTTP serves. ready is closed once there is one.
	served    atomic.Pointer[notification]
	ready     chan struct{}
	firstLook sync.Once
	// superseded is a notification for which a new session has been started. If
	// it is still on disk, that is no reason for another.
	superseded atomic.Pointer[rrdpxml.Header]
	// covered is the sequence number of a commit known to need no new serial.
	covered atomic.Uint64

	// Requests take turns at the work that they can cause.
	refreshing, remaking, streaming turns
	// refreshed and refreshErr are of the last refresh, and guarded by refreshing.
	refreshed  time.Time
	refreshErr error

	// stepping guards the rest.
	stepping turns
	// askedBy is the operator for whom the current step is taken, if there is one.
	askedBy journal.Attribution
	// state is what the serial with the record stateRecord published, kept for the next delta.
	state       *journal.State
	stateRecord objstore.ID
	// began and recorded are when the last serial was begun and was recorded, by the
	// monotonic clock.
	began, recorded time.Time
	// checked is when the directory was last found to match the record inStep.
	checked time.Time
	inStep  *journal.Serial

	mirrored  mirrorState
	sightings sightingState
}

// Open returns a Writer that keeps its files in dir. No other Writer may use the
// same directory. Open itself neither reads nor writes it.
func Open(j *journal.Journal, dir string, opts Options) (*Writer, error) {
	if opts.Interval < 0 || opts.ListDeltas < 0 || opts.Retain < 0 || opts.SnapshotBytes < 0 {
		return nil, errors.New("an RRDP interval, retention or size cannot be negative")
	}
	if dir == "" {
		return nil, errors.New("the RRDP files need a directory")
	}
	opts.ListDeltas = cmp.Or(opts.ListDeltas, 4*time.Hour)
	opts.Retain = cmp.Or(opts.Retain, 2*time.Hour)
	opts.SnapshotBytes = cmp.Or(opts.SnapshotBytes, DefaultSnapshotBytes)
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	if opts.Now == nil {
		opts.Now = time.Now
	}
	if opts.Writes == nil {
		opts.Writes = func() bool { return true }
	}
	w := &Writer{
		journal: j, opts: opts, ready: make(chan struct{}),
		catalog:    catalog{journal: j, files: map[string]*file{}},
		disk:       disk{dir: filepath.Clean(dir), budget: opts.SnapshotBytes, ledger: j.Store().Damage(), good: map[string]*blocks{}, damaged: map[string]bool{}},
		refreshing: make(turns, 1), remaking: make(turns, 1), streaming: make(turns, maxStreams), stepping: make(turns, 1),
	}
	w.disk.notificationNames = []string{rrdpxml.NotificationPath}
	if name := j.Head().Config().NotificationName; name != "" {
		w.disk.notificationNames = append(w.disk.notificationNames, name)
	}
	w.disk.untidy.Store(true)
	if last := j.LastSerial(); last != nil {
		w.began = time.Now().Add(-max(opts.Now().Sub(last.Time), 0))
		w.recorded = w.began
	}
	return w, nil
}

const (
	// tick is how soon Run notices that it has become the writer.
	tick = time.Second
	// checkEvery is how soon it notices that files have been deleted.
	checkEvery = 3 * time.Second
)

// Run makes serials as the journal changes, until ctx ends. A serial that is being
// made at that moment is abandoned. After an error, Run logs it and tries again.
func (w *Writer) Run(ctx context.Context) {
	var backoff pace.Backoff
	for {
		changed, began := w.journal.Changed(), time.Now()
		early, err := w.step(ctx, paced)
		wait := tick
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			wait, changed = backoff.AfterFailure(time.Since(began)), nil
			w.opts.Logger.Error("RRDP update failed", "error", err, "retry_in", wait)
		case early > 0:
			backoff.Reset()
			wait, changed = min(wait, early), nil
		default:
			backoff.Reset()
		}
		select {
		case <-changed:
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
	}
}

// Update makes a serial now if any object has changed and nothing is held, whatever the interval,
// and brings the directory and the mirror up to date.
func (w *Writer) Update(ctx context.Context) error {
	_, err := w.step(ctx, atOnce)
	return err
}

// Reset starts a new session, which makes every validator fetch the snapshot. While a
// hold lasts, that has the same commit as the last.
func (w *Writer) Reset(ctx context.Context) error { return w.ResetBy(ctx, journal.Attribution{}) }

// ResetBy is [Writer.Reset] with the operator's name in the commit of the session's first serial.
func (w *Writer) ResetBy(ctx context.Context, by journal.Attribution) error {
	_, err := w.stepFor(ctx, newSession, by)
	return err
}

// ResetOrigin is [Writer.Reset] for a journal that was put back to an earlier state. To
// witnesses that is a fork, so the session also starts a new [journal.Config.Origin].
func (w *Writer) ResetOrigin(ctx context.Context) error {
	_, err := w.step(ctx, newOrigin)
	return err
}

// Status describes the newest serial, and what is still to be published.
type Status struct {
	// Session, Serial and Time are those of the newest serial, if there is one.
	Session string
	Serial  uint64
	Time    time.Time
	// Pending is the oldest commit that still waits for a serial, or nil.
	Pending *journal.Commit
}

// Status returns the current status. It does not wait for a serial that is being made.
func (w *Writer) Status() (s Status, err error) {
	last := w.journal.LastSerial()
	if last != nil {
		s = Status{Session: last.Session, Serial: last.Number, Time: last.Time}
	}
	s.Pending, err = w.pending(last, w.journal.Head())
	return s, err
}

// pending returns the oldest commit that waits for a serial, or nil.
func (w *Writer) pending(last *journal.Serial, head *journal.State) (*journal.Commit, error) {
	done := w.covered.Load()
	if last != nil {
		done = max(done, last.Sequence)
	}
	if done >= head.Commit().Sequence {
		return nil, nil
	}
	if last != nil && !last.Commit.IsZero() {
		from, err := w.publishedBy(last)
		if err != nil {
			return nil, err
		}
		to, err := publishable(last, head, false)
		if err != nil {
			return nil, err
		}
		if changed, err := differ(from, to.state); err != nil || !changed {
			return nil, err
		}
	}
	c, err := w.journal.CommitAt(done + 1)
	if err != nil {
		return nil, fmt.Errorf("finding the oldest commit without a serial: %w", err)
	}
	return c, nil
}

// turns is a semaphore that a cancelled caller stops waiting for.
type turns chan struct{}

func (t turns) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t turns) release() { <-t }

// Package history answers questions about a journal's past, in the terms of the
// RPKI. The command line and the web pages both show its views.
//
// Filters use an index that can be deleted at any time: git is the truth. An
// answer always covers every commit, however far the index has got.
package history

import (
	"context"
	"errors"
	"log/slog"
	"path/filepath"
	"time"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/indexdb"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A History reads one journal. It is safe for concurrent use.
type History struct {
	journal *journal.Journal
	log     *slog.Logger
	// turn is the lock on the index. It is a channel so that a wait for it can end
	// with a context.
	turn  chan struct{}
	index index
	// reading is held while every object is read.
	reading   chan struct{}
	claims    claimCache
	rollbacks rollbacks
}

// Open returns the history of j, with its index in indexDir. It does no
// indexing yet. Without a usable indexDir, filters read the commits one by one.
func Open(j *journal.Journal, indexDir string, log *slog.Logger) *History {
	if log == nil {
		log = slog.Default()
	}
	h := &History{journal: j, log: log, turn: make(chan struct{}, 1), reading: make(chan struct{}, 1)}
	if indexDir == "" {
		return h
	}
	db, err := indexdb.OpenFile(filepath.Join(indexDir, "history.db"), termsBucket, stampBucket)
	if err != nil {
		log.Warn("reading history without its index", "error", err)
		return h
	}
	db.ReportDiscarded(j.Store().Damage())
	h.index.db = db
	h.resume()
	return h
}

const (
	// followInterval lets commits gather, so that the follower does not wake for each.
	followInterval = time.Second
	// saveInterval bounds the work that a crash loses. Only a save costs fsyncs.
	saveInterval = 30 * time.Second
)

// Follow keeps the index up to date until ctx ends, so that no question has to
// wait for it.
func (h *History) Follow(ctx context.Context) {
	tick := time.NewTicker(followInterval)
	defer tick.Stop()
	for saved, failing := time.Now(), false; ; {
		save := time.Since(saved) >= saveInterval
		if save {
			saved = time.Now()
		}
		if save || !failing {
			_, err := h.update(ctx, save)
			if err != nil && !failing && ctx.Err() == nil {
				h.log.Warn("the history index is behind, so filters are slower", "error", err)
			}
			failing = err != nil
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

// Close saves and releases the index. Call it once Follow has returned, and
// before closing the journal.
func (h *History) Close() error {
	h.turn <- struct{}{}
	defer func() { <-h.turn }()
	if h.index.db == nil {
		return nil
	}
	if err := h.index.save(); err != nil {
		h.log.Warn("some commits will be indexed again", "error", err)
	}
	err := h.index.db.Close()
	h.index = index{}
	return err
}

// resume goes on from the index's stamp, or empties an index that cannot be trusted.
func (h *History) resume() {
	at, err := h.checkedStamp()
	h.index.saved, h.index.reached = at, at
	if err != nil {
		h.rebuild(err)
	}
}

// checkedStamp fails if the index is not of this journal.
func (h *History) checkedStamp() (stamp, error) {
	at, err := h.index.readStamp()
	if err != nil || at.sequence == 0 || at.cut != h.archived() {
		return at, err
	}
	c, err := h.journal.CommitAt(at.sequence)
	if err != nil {
		return at, err
	}
	if c.ID != at.commit {
		return at, errOtherHistory
	}
	return at, nil
}

var errOtherHistory = errors.New("it is of another history")

// rebuild empties the index. The caller has the turn.
func (h *History) rebuild(cause error) {
	h.log.Warn("rebuilding the history index", "cause", cause)
	if err := h.index.reset(h.journal.Store().Damage(), cause); err != nil {
		h.log.Warn("reading history without its index", "error", err)
	}
}

// update brings the index to the journal's head, and returns it as far as it
// got, even with an error.
func (h *History) update(ctx context.Context, save bool) (index, error) {
	select {
	case h.turn <- struct{}{}:
		defer func() { <-h.turn }()
	case <-ctx.Done():
		return index{}, ctx.Err()
	}
	err := h.indexNewCommits(ctx, save)
	if errors.Is(err, indexdb.ErrDamaged) || errors.Is(err, errOtherHistory) {
		h.rebuild(err)
		err = h.indexNewCommits(ctx, save)
	}
	return h.index, err
}

// Scrub reads the index, and has it made again if it is damaged.
func (h *History) Scrub(ctx context.Context, pace damage.Pace) error {
	x, _ := h.update(ctx, false) // an index that is behind is still checked
	if x.db == nil {
		return ctx.Err()
	}
	err := x.db.Check(pace)
	if errors.Is(err, indexdb.ErrDamaged) {
		h.damaged(x, err)
		return nil
	}
	return err
}

// damaged has the index rebuilt, unless that has happened since x was taken.
func (h *History) damaged(x index, cause error) {
	h.turn <- struct{}{}
	defer func() { <-h.turn }()
	if h.index.db == x.db {
		h.rebuild(cause)
	}
}

// endsIn reports whether the index is empty or ends in a commit. An open clone can fetch a
// rewritten history.
func (x *index) endsIn(id objstore.ID) bool {
	return x.reached.commit.IsZero() || x.reached.commit == id
}

func (h *History) indexNewCommits(ctx context.Context, save bool) error {
	h.followCut()
	x := &h.index
	if x.db == nil {
		return nil
	}
	pacer, newest := pace.New(), h.journal.Head().Commit()
	if newest.Sequence <= x.reached.sequence && !x.endsIn(newest.ID) {
		return errOtherHistory
	}
	for head := newest.Sequence; x.reached.sequence < head; {
		c, err := h.journal.CommitAt(x.reached.sequence + 1)
		err = errors.Join(err, ctx.Err())
		if err != nil {
			return err
		}
		if !x.endsIn(c.Parent) {
			return errOtherHistory
		}
		// Adding a posting twice does no harm, so a commit can be left half done.
		err = h.eachTerm(c, func(t term, change int) error {
			pacer.GiveWay()
			if err := ctx.Err(); err != nil {
				return err
			}
			return x.add(posting{t, uint32(change), c.Sequence})
		})
		if err != nil {
			return err
		}
		x.reached = stamp{c.Sequence, c.ID, x.reached.cut}
		if c.Sequence%100_000 == 0 && head-c.Sequence > 100_000 {
			h.log.Info("indexing history", "commits", c.Sequence, "of", head)
		}
	}
	if save {
		return x.save()
	}
	return nil
}

// Package rsync keeps the trees that an rsync daemon serves.
//
// Each RRDP serial gets a complete tree, and the symlink "current" moves to it
// once it is on disk. A client that is connected keeps the tree it began with.
// Trees share files by hard link, so no file is ever changed in place.
//
// All that is known of a tree is in its name, and a tree has that name only
// while it is complete: "TIME-COMMIT" for one that became current at TIME, and
// "spare-COMMIT" for the one that will be next. The spare is made ready between
// updates, from an expired tree if there is one, so that an update costs only
// as much as its diff.
//
// A file is checked against its object before it is linked into another tree,
// and every file is checked at a start and in a scrub. A wrong file is replaced in
// every tree that shares it. A lost object is left out until it is found again.
package rsync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/indexdb"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// Current is the name of the symlink to serve.
const Current = "current"

// The defaults of [Options]. At one serial a minute, DefaultMaxTrees is enough to
// keep every tree for DefaultRetain.
const (
	DefaultRetain   = 2 * time.Hour
	DefaultMaxTrees = 128
)

const (
	sparePrefix = "spare"
	timeLayout  = "20060102T150405.000000Z"
	// checkEvery is how soon Run notices that the current tree is gone, and
	// auditEvery that files are gone from it.
	checkEvery = 2 * time.Second
	auditEvery = 10 * time.Minute
)

// Options configure [Open].
type Options struct {
	// Retain is how long a tree stays after it was last current.
	Retain time.Duration
	// MaxTrees limits the number of old trees. Beyond it, the oldest is removed early.
	MaxTrees int
	// IndexDir holds the index of file times, which can only be made again by reading
	// all history. The default is the directory of the trees.
	IndexDir string
	// OnUpdate is called each time a new tree becomes current, with the time it took.
	OnUpdate func(took time.Duration)
	Logger   *slog.Logger
	Now      func() time.Time
}

// A tree is a complete directory.
type tree struct {
	name   string
	commit objstore.ID
	// since is when it became current.
	since time.Time
	// state is the journal's state at commit, or nil if it is not loaded.
	state *journal.State
	// suspect says that it may lack files, and so must not be used again.
	suspect bool
	// unchecked says that its files must be checked before it is used again.
	unchecked bool
}

// A Writer keeps the trees of one module in one directory. That of the first module has
// those of the others do as it does. It is safe for concurrent use.
type Writer struct {
	journal *journal.Journal
	dir     string
	module  journal.Base
	others  others
	opts    Options
	damage  *damage.Ledger

	mu    sync.Mutex
	times times
	// absent has the URIs of the lost objects that trees lack. leftOut has those
	// that were ever absent: an older tree may lack their files without being damaged.
	absent, leftOut map[journal.URI]bool
	// reported has the paths of damage that is not mended yet.
	reported map[string]bool
	// serial is the one that the update under way is for.
	serial *journal.Serial
	// oldestSerial is that of the cut under which the trees were loaded.
	oldestSerial objstore.ID
	// loaded says that the fields below match the directory.
	loaded         bool
	old            []*tree // oldest first
	current, spare *tree
	audited        time.Time
}

// Open returns the writer of the trees in dir. It reads and writes nothing yet.
func Open(j *journal.Journal, dir string, opts Options) (*Writer, error) {
	if opts.Retain < 0 || opts.MaxTrees < 0 {
		return nil, errors.New("the retention and number of rsync trees cannot be negative")
	}
	opts.Retain, opts.MaxTrees = cmp.Or(opts.Retain, DefaultRetain), cmp.Or(opts.MaxTrees, DefaultMaxTrees)
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	if opts.Now == nil {
		opts.Now = time.Now
	}
	return newWriter(j, dir, j.Head().Config().RsyncBase.Module(), opts), nil
}

func newWriter(j *journal.Journal, dir string, module journal.Base, opts Options) *Writer {
	return &Writer{
		module: module, others: others{writers: map[journal.Base]*Writer{}},
		journal: j, dir: filepath.Clean(dir), opts: opts, damage: j.Store().Damage(),
		times:  times{journal: j, file: claimFile{path: filepath.Join(cmp.Or(opts.IndexDir, dir), claimsFile), damage: j.Store().Damage()}},
		absent: map[journal.URI]bool{}, leftOut: map[journal.URI]bool{}, reported: map[string]bool{},
	}
}

// Run follows the RRDP serials until ctx ends. It logs errors and tries again.
func (w *Writer) Run(ctx context.Context) {
	var backoff pace.Backoff
	for ctx.Err() == nil {
		serial, began := w.journal.LastSerial(), time.Now()
		err := w.Update(ctx)
		if ctx.Err() != nil {
			return
		}
		if err != nil {
			wait := backoff.AfterFailure(time.Since(began))
			w.opts.Logger.Error("rsync update failed", "error", err, "retry_in", wait)
			_ = pace.Sleep(ctx, wait) // the loop ends with ctx
			continue
		}
		backoff.Reset()
		w.awaitSerial(ctx, serial)
	}
}

// awaitSerial returns when there is a serial after seen, or a check is due.
func (w *Writer) awaitSerial(ctx context.Context, seen *journal.Serial) {
	check := time.After(checkEvery)
	for changed := w.journal.Changed(); w.journal.LastSerial() == seen; changed = w.journal.Changed() {
		select {
		case <-changed:
		case <-check:
			return
		case <-ctx.Done():
			return
		}
	}
}

func (w *Writer) updateModule(ctx context.Context) error {
	return w.locked(func() error {
		w.serial = w.journal.LastSerial()
		if w.serial == nil || w.serial.Commit.IsZero() {
			return nil
		}
		err := w.update(ctx)
		if errors.Is(err, indexdb.ErrDamaged) && w.renewTimes(err) == nil {
			err = w.update(ctx)
		}
		if err != nil && w.loaded {
			// On a full disk, this is what makes room.
			err = errors.Join(err, w.removeExpired(ctx, 0))
		}
		return err
	})
}

func (w *Writer) update(ctx context.Context) error {
	if err := w.publish(ctx, w.serial.Commit); err != nil {
		return err
	}
	if err := w.restoreAbsent(w.current.state); err != nil {
		return err
	}
	if err := w.prepare(ctx); err != nil {
		return err
	}
	// What could not be mended in place has been left behind with its tree.
	for name := range w.reported {
		w.damage.Mended(damage.Rsync, name)
	}
	clear(w.reported)
	return nil
}

// locked runs work on the trees.
func (w *Writer) locked(work func() error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	err := work()
	if errors.Is(err, indexdb.ErrDamaged) {
		err = errors.Join(err, w.renewTimes(err))
	}
	if err := errors.Join(err, w.times.file.closeIfUnused()); err != nil {
		// What failed may have happened, so the directory is read again.
		w.loaded = false
		return fmt.Errorf("updating %s: %w", w.dir, err)
	}
	return nil
}

func (w *Writer) suspectAll() {
	for _, t := range w.trees() {
		t.suspect = true
	}
}

func (w *Writer) markOldTreesUnchecked() {
	for _, t := range w.old {
		t.unchecked = true
	}
}

// stateOf returns the state that a tree holds, or nil if it cannot be relied on,
// as when a restore or an archive has taken its commit away.
func (w *Writer) stateOf(t *tree) *journal.State {
	if t == nil || t.suspect || !w.exists(t.name) {
		return nil
	}
	if t.state == nil {
		t.state = w.stateAt(t.commit)
	}
	if t.state != nil && w.isArchived(t.state.Commit()) {
		return nil
	}
	return t.state
}

// stateAt returns nil for a commit that cannot be read, or is archived. The objects of
// an archived one may be gone at any moment, and have no claim to a time.
func (w *Writer) stateAt(commit objstore.ID) *journal.State {
	raw, err := w.journal.Store().ReadCommit(commit)
	if err != nil {
		return nil
	}
	if c, err := journal.ParseCommit(commit, raw); err != nil || w.isArchived(c) {
		return nil
	}
	state, _ := w.journal.Head().Advance(commit)
	return state
}

func (w *Writer) isArchived(c *journal.Commit) bool {
	cut := w.journal.Cut()
	return cut != nil && c.Sequence < cut.Sequence
}

// publish makes the tree of a commit current.
func (w *Writer) publish(ctx context.Context, commit objstore.ID) error {
	began := time.Now()
	oldest, err := oldestSerial(w.journal.Head())
	if err != nil {
		return err
	}
	if oldest != w.oldestSerial {
		// The claims start afresh, so every tree's times are checked again.
		w.oldestSerial, w.loaded = oldest, false
	}
	if !w.loaded || !w.exists(Current) {
		if err := w.load(); err != nil {
			return err
		}
	}
	if w.current == nil || w.current.unchecked || w.current.suspect || w.current.commit != commit {
		if err := w.times.follow(ctx); err != nil {
			return err
		}
	}
	if err := w.audit(ctx); err != nil {
		return err
	}
	if w.stateOf(w.current) != nil && w.current.commit == commit {
		return nil
	}
	state, err := w.journal.Head().Advance(commit)
	if err != nil {
		return err
	}
	start := w.spare
	w.spare = nil
	temp, err := w.build(ctx, start, state)
	if err != nil {
		return err
	}
	next := &tree{commit: commit, state: state, since: w.opts.Now().UTC().Truncate(time.Microsecond)}
	for _, t := range append(w.old, w.current) {
		// Names keep their order when the clock steps back.
		if t != nil && !next.since.After(t.since) {
			next.since = t.since.Add(time.Microsecond)
		}
	}
	next.name = next.since.Format(timeLayout) + "-" + commit.String()
	if err := w.rename(temp, next.name); err != nil {
		return err
	}
	link := tempName()
	if err := durable.Symlink(next.name, w.path(link)); err != nil {
		return err
	}
	if err := w.rename(link, Current); err != nil {
		return err
	}
	if w.current != nil {
		// A state for each old tree would keep two hours of directories in memory.
		w.current.state, w.old = nil, append(w.old, w.current)
	}
	if w.times.returned {
		// An old tree may have a file of its own for what the new one has again.
		w.times.returned = false
		w.markOldTreesUnchecked()
	}
	if start == nil {
		w.audited = w.opts.Now()
	}
	w.current = next
	if w.opts.OnUpdate != nil {
		w.opts.OnUpdate(time.Since(began))
	}
	return nil
}

// audit checks the current tree: its files once, and their names now and then.
func (w *Writer) audit(ctx context.Context) error {
	state := w.stateOf(w.current)
	if state == nil {
		return nil
	}
	if w.current.unchecked {
		if err := w.checkTree(ctx, w.current, state); err != nil {
			return err
		}
	}
	if w.opts.Now().Sub(w.audited).Abs() < auditEvery {
		return nil
	}
	dir := w.path(w.current.name)
	whole, err := isWhole(ctx, dir, w.module, state, w.absent)
	if err != nil {
		return err
	}
	w.audited = w.opts.Now()
	if !whole {
		w.damage.Found(damage.Rsync, dir, "the tree does not have its commit's files, and is made again")
		w.reported[dir] = true
		w.suspectAll()
	}
	return nil
}

// prepare makes a spare that equals the current tree, and removes expired trees.
func (w *Writer) prepare(ctx context.Context) error {
	if state := w.stateOf(w.spare); state != nil && w.spare.unchecked {
		if err := w.checkTree(ctx, w.spare, state); err != nil {
			return err
		}
	}
	if w.spare == nil {
		var start *tree
		if n := w.expired(); n > 0 {
			start = w.old[n-1]
			w.old = slices.Delete(w.old, n-1, n)
		}
		temp, err := w.build(ctx, start, w.current.state)
		if err != nil {
			return err
		}
		spare := &tree{name: sparePrefix + "-" + w.current.commit.String(), commit: w.current.commit, state: w.current.state}
		if err := w.rename(temp, spare.name); err != nil {
			return err
		}
		w.spare = spare
	}
	// Serials do not keep exact time, so one more may expire than is used, and the
	// next time one fewer. Keeping it saves removing a tree and building another.
	if w.opts.Now().Sub(w.current.since) < w.opts.Retain && len(w.old) <= w.opts.MaxTrees {
		return w.removeExpired(ctx, 1)
	}
	return w.removeExpired(ctx, 0)
}

func (w *Writer) newBuilder() *builder {
	return &builder{times: &w.times, absent: w.absent, touched: map[string]bool{}}
}

// build makes a durable tree of a state, and returns its temporary name. The tree
// start, which may be nil, is either turned into the new tree or removed.
func (w *Writer) build(ctx context.Context, start *tree, to *journal.State) (temp string, err error) {
	b := w.newBuilder()
	b.module, b.from, b.to = w.module, w.stateOf(start), to
	b.exists = b.from != nil
	if b.exists && start.unchecked {
		if err := w.checkTree(ctx, start, b.from); err != nil {
			return "", err
		}
	}
	shared := w.stateOf(w.current)
	b.share = func(o journal.Object) (string, error) {
		if !has(shared, o) {
			return "", nil
		}
		name := w.fileOf(w.current, o)
		if data, err := os.ReadFile(name); err == nil && isObject(data, o) {
			return name, nil
		}
		_, err := w.checkFile(w.current, o)
		return name, err
	}
	if b.exists {
		temp, err = w.retire(start)
	} else {
		temp = tempName()
		if start != nil {
			err = w.remove(start)
		}
	}
	if err != nil {
		return "", err
	}
	b.dir = w.path(temp)
	err = b.build(ctx)
	if b.copied {
		w.markOldTreesUnchecked()
	}
	if err != nil && ctx.Err() == nil {
		// At a shutdown this is left to the next start, as it may take seconds.
		err = errors.Join(err, durable.RemoveAll(b.dir))
	}
	return temp, err
}

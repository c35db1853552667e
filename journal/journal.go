// Package journal is the history of a publication repository, kept in git.
//
// Each accepted query, and each action of an operator, is one signed commit on
// the branch main. Each RRDP serial is one on the branch rrdp. History is linear
// and never rewritten.
//
// One goroutine, the sequencer, makes all commits on main. It takes the requests
// that arrived during the last write as one batch, and answers none of them, not
// even with a refusal, until the batch is durable. Readers work on a [State],
// which never changes, so they never wait for the sequencer.
//
// Some requests carry a function, such as [Query.Check]. The function runs on the
// goroutine that made the request, while the sequencer waits. If the function
// panics, exits or takes more than five seconds, only its own request fails.
package journal

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/journal/internal/replay"
	"example.org/pubgit/objstore"
)

// ErrUnavailable says that commits cannot be made here for now: the journal is
// closing, or its commit point is out of reach or has another writer. An
// [objstore.CommitPoint] should wrap this error in those two cases.
var ErrUnavailable = errors.New("the journal is unavailable")

// Options configure [Open].
type Options struct {
	// Options configure the store. IndexDir holds the journal's index too;
	// without it, [Open] reads every commit.
	objstore.Options
	// Key signs commits. Without it, the journal can only be read and reloaded.
	Key ed25519.PrivateKey
	// FindKey, if set, returns the private half of a signing key, or nil. It is for a
	// journal whose key another writer may rotate. [Open] then needs no Key, and a commit
	// whose key is not found fails with [ErrUnavailable].
	FindKey func(ed25519.PublicKey) ed25519.PrivateKey
	// LogKey, if set, is recorded in each serial as the key that signs log checkpoints for
	// witnesses. Otherwise a serial records the key of the one before.
	LogKey ed25519.PublicKey
	// Now is the clock. Nil means [time.Now].
	Now func() time.Time
}

// A Journal is an open repository. It is safe for concurrent use.
type Journal struct {
	trees
	dir   string
	now   func() time.Time
	log   *slog.Logger
	index index

	// readOnly says that the store is, and signs that the journal was given a way to sign.
	readOnly, signs bool
	findKey         func(ed25519.PublicKey) ed25519.PrivateKey
	logKey          ed25519.PublicKey

	view atomic.Pointer[view]
	cut  atomic.Pointer[Cut]

	// writeMu is held while a branch moves or is reloaded, and guards keys and stale.
	writeMu sync.Mutex
	// keys are [Options.Key], and those that rotations have brought.
	keys []ed25519.PrivateKey
	// stale says that a write failed, so that view may be behind the store.
	stale bool

	guard *replay.Guard

	requests   chan *request
	closing    chan struct{}
	closeOnce  func() error
	background sync.WaitGroup
}

// A view is both branches at one moment.
type view struct {
	head   *State
	serial *Serial // nil before the first
	// replaced is closed when there is a newer view.
	replaced chan struct{}
}

// indexSaveInterval bounds the commits that a start after a crash must read.
const indexSaveInterval = 2 * time.Second

func newJournal(dir string, store *objstore.Store, opts Options) *Journal {
	j := &Journal{
		trees: trees{store}, dir: dir, now: opts.Now, log: opts.Logger,
		readOnly: opts.ReadOnly, signs: opts.Key != nil || opts.FindKey != nil, findKey: opts.FindKey, logKey: opts.LogKey,
		requests: make(chan *request), closing: make(chan struct{}),
	}
	if opts.Key != nil {
		j.keys = append(j.keys, opts.Key)
	}
	if j.now == nil {
		j.now = time.Now
	}
	if j.log == nil {
		j.log = slog.Default()
	}
	// A commit point that several machines share can keep the guard's notes too.
	shelf, shared := opts.CommitPoint.(replay.Shelf)
	if !shared {
		shelf = replay.Folder(filepath.Join(dir, notesDir))
	}
	j.guard = replay.NewGuard(shelf, j.now, j.log)
	j.index.forgetAll()
	j.view.Store(&view{head: emptyState(store), replaced: make(chan struct{})})
	j.closeOnce = sync.OnceValue(j.close)
	return j
}

// emptyState is the state before the first commit.
func emptyState(store *objstore.Store) *State {
	s := &State{trees: trees{store}, commit: new(Commit)}
	s.registry.Store(emptyRegistry())
	return s
}

// Create makes a repository at dir, which must not exist, and opens it. The first
// commit records config, and names operator as its author.
func Create(ctx context.Context, dir string, config Config, operator string, opts Options) (*Journal, error) {
	if len(opts.Key) != ed25519.PrivateKeySize {
		return nil, errors.New("a new journal needs a signing key")
	}
	config.SigningKey, config.Succession, config.FormerAnchors = opts.Key.Public().(ed25519.PublicKey), nil, nil
	format := firstFormat
	if config.hasMoreAddresses() {
		format = addressFormat
	}
	blob, err := config.encode(format)
	if err != nil {
		return nil, err
	}
	if _, _, err := decodeConfig(blob.Bytes()); err != nil {
		return nil, err
	}
	if err := objstore.Create(dir); err != nil {
		return nil, err
	}
	j, err := start(ctx, dir, opts, true)
	if err != nil {
		return nil, err
	}
	_, err = j.submit(ctx, func(b *batch) (*Commit, error) {
		if b.head.commit.Sequence > 0 {
			return nil, errors.New("the store already holds a repository")
		}
		d := b.newDraft()
		if err := d.put([]string{configFile}, blob); err != nil {
			return nil, err
		}
		return b.commit(d, &Commit{Kind: KindInit, Subject: "Create the repository " + string(config.RsyncBase), Operator: operator}, nil)
	})
	if err != nil {
		return nil, errors.Join(err, j.Close())
	}
	return j, nil
}

// Open opens the repository at dir. It never creates one.
func Open(ctx context.Context, dir string, opts Options) (*Journal, error) {
	j, err := start(ctx, dir, opts, false)
	if err != nil {
		return nil, err
	}
	if !opts.ReadOnly {
		_ = durable.RemoveTemps(filepath.Join(dir, notesDir)) // what a crash left there does no harm
	}
	return j, nil
}

func start(ctx context.Context, dir string, opts Options, fresh bool) (*Journal, error) {
	store, err := objstore.Open(ctx, dir, opts.Options)
	if err != nil {
		return nil, err
	}
	j := newJournal(dir, store, opts)
	if opts.IndexDir != "" {
		if err := j.index.open(opts.IndexDir); err != nil {
			j.log.Warn("keeping the journal's index in memory", "error", err)
		}
	}
	if err := j.loadHeads(ctx, opts, fresh); err != nil {
		return nil, errors.Join(fmt.Errorf("opening %s: %w", dir, err), j.index.close(), store.Close())
	}
	j.background.Go(j.sequence)
	j.background.Go(j.saveIndexOften)
	return j, nil
}

// loadHeads reads both branches for the first time. Unless the journal is fresh, it
// must have a commit, and be the one that our key signs.
func (j *Journal) loadHeads(ctx context.Context, opts Options, fresh bool) error {
	if opts.CommitPoint == nil {
		if err := j.checkSerialsRef(); err != nil {
			return err
		}
	}
	shallow := len(j.store.Roots()) > 0
	err := j.follow(ctx, j.store.Heads())
	if errors.Is(err, objstore.ErrNotFound) && shallow && len(j.store.Roots()) == 0 {
		return fmt.Errorf("it is a shallow clone, and no checkpoint says what came before: %w", err)
	}
	if err != nil {
		return err
	}
	if fresh {
		return nil
	}
	head := j.Head()
	if head.root == nil {
		return errors.New("it has no branch main")
	}
	if opts.Key == nil || opts.FindKey != nil {
		return nil
	}
	return head.config.CheckKey(opts.Key)
}

func (j *Journal) saveIndexOften() {
	tick := time.NewTicker(indexSaveInterval)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-j.closing:
			return
		case <-tick.C:
		}
		err := j.index.save()
		if err != nil && !failing {
			j.log.Warn("the journal's index stays in memory for now", "error", err)
		}
		failing = err != nil
	}
}

// Close finishes the batch under way and releases the repository.
func (j *Journal) Close() error { return j.closeOnce() }

func (j *Journal) close() error {
	close(j.closing)
	j.background.Wait()
	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	j.guard.Flush(context.Background(), j.index.ledger())
	if err := j.index.save(); err != nil {
		j.log.Warn("the next start will index some commits again", "error", err)
	}
	return errors.Join(j.index.close(), j.store.Close())
}

// Store returns the journal's store, for reading.
func (j *Journal) Store() *objstore.Store { return j.store }

// Head returns the newest durable state.
func (j *Journal) Head() *State { return j.view.Load().head }

// Changed returns a channel that is closed when either branch next moves. Take
// it before reading the state, so that no change is missed.
func (j *Journal) Changed() <-chan struct{} { return j.view.Load().replaced }

// publish shows readers a new view. The caller holds writeMu.
func (j *Journal) publish(head *State, serial *Serial) {
	if !head.config.SigningKey.Equal(j.Head().config.SigningKey) {
		j.adoptKey(head.config)
	}
	close(j.view.Swap(&view{head, serial, make(chan struct{})}).replaced)
}

// Reload takes in the commits that another writer has made.
func (j *Journal) Reload(ctx context.Context) error {
	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	select {
	case <-j.closing:
		return errClosed
	default:
		return j.reload(ctx)
	}
}

var errClosed = fmt.Errorf("%w: it is closing", ErrUnavailable)

func (j *Journal) reload(ctx context.Context) error {
	heads, err := j.store.Reload(ctx)
	if err != nil {
		return err
	}
	if err := j.follow(ctx, heads); err != nil {
		return err
	}
	j.stale = false
	return nil
}

// headOf prefers a clone's own branch to the one it tracks.
func headOf(heads objstore.Heads, b branch) objstore.ID {
	if id, ok := heads[branchNames[b]]; ok {
		return id
	}
	return heads["origin/"+branchNames[b]]
}

// follow brings the view and the index to heads. Starting, recovering from a
// failed write and following another writer all run this same code.
func (j *Journal) follow(ctx context.Context, heads objstore.Heads) error {
	old := j.view.Load()
	head, serial := old.head, old.serial
	ids := [...]objstore.ID{headOf(heads, mainBranch), headOf(heads, rrdpBranch)}
	var err error
	if ids[mainBranch] != head.commit.ID {
		head, err = head.Advance(ids[mainBranch])
		if err != nil {
			return err
		}
	}
	if id := ids[rrdpBranch]; id.IsZero() {
		serial = nil
	} else if serial == nil || serial.Record != id {
		serial, err = j.readSerial(id)
		if err != nil {
			return err
		}
	}
	if err := j.indexUpTo(ctx, head, ids); err != nil {
		j.stale = true // the accounts may be partial, so nothing may be accepted
		return err
	}
	if head != old.head || serial != old.serial {
		j.publish(head, serial)
	}
	return nil
}

// Package verify proves a journal to someone who does not trust its server.
//
// [journal.Audit] shows that the server signed one unbroken history. This
// package adds what the server's key cannot vouch for: that publishers asked for
// their commits, that the operator's commits did no more than their kind may,
// and that each RRDP serial is what the history makes it.
package verify

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"example.org/pubgit/internal/disk/indexdb"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// Options say what to check beyond the repository's own consistency.
type Options struct {
	Pins Pins
	// Own says that the repository is a server's own journal, and no clone.
	Own bool
	// Bundles are the paths of an archive's bundles, with history that the repository lacks.
	Bundles []string
	// TrustNewestKey is as good as a pin of the key that the repository now names. It is
	// for whoever has that key.
	TrustNewestKey bool
	// Grace is how long before its commit a query's certificate or CRL may have
	// run out. The journal records the time of the commit, not of the arrival.
	Grace time.Duration
	// AllSnapshots checks every serial's snapshot, and not only the newest.
	AllSnapshots bool
	// Progress, if set, is called before each commit and each serial.
	Progress func(what string, done, total int)
}

// A run is one verification. One goroutine reads the history in order, and
// hands the costly checks, which need only immutable states, to workers.
type run struct {
	Options
	ctx   context.Context
	clone *clone
	tips  []tip
	store *objstore.Store
	audit *journal.Audit
	work  chan func()

	// serverKeys are all that have signed, oldest first.
	serverKeys []ed25519.PublicKey
	// start is nil, or the commit whose state the history begins with, on voucher's word.
	start, voucher *journal.Commit
	// startIsPinned says that a pin has been seen that fixes the state at start.
	startIsPinned bool
	// firstSerial is the number, on its branch, of the first serial read.
	firstSerial uint64
	// bundleTips has the commit of main that each bundle reaches.
	bundleTips []objstore.ID
	// commits has the id of each commit read, oldest first.
	commits []objstore.ID
	// unseen has the pins and the tips that have not been seen yet.
	unseen  map[string]bool
	queries ledger
	// lastKeys remembers each handle's key, also after its removal.
	lastKeys map[journal.Handle]objstore.Hash
	holders  holders
	sessions map[string]bool
	// memory is nil unless the run goes on from an earlier one, whose end is then start.
	memory *memory

	// mu guards noVerdict, and the report's Damage, MoreDamage and DatedAhead. The
	// rest is the reading goroutine's.
	mu        sync.Mutex
	report    Report
	noVerdict error
}

// Run verifies the repository or clone at dir, which it neither locks nor
// changes. Damage is in the report; an error means that there is no verdict.
func Run(ctx context.Context, dir string, options Options) (*Report, error) {
	return newRun(ctx, options).finish(dir)
}

func newRun(ctx context.Context, options Options) *run {
	r := &run{
		Options: options, ctx: ctx, work: make(chan func(), 64), unseen: map[string]bool{}, queries: newLedger(),
		lastKeys: map[journal.Handle]objstore.Hash{}, sessions: map[string]bool{},
	}
	r.report = Report{Damage: []Damage{}, KeyChanges: []KeyChange{}, Operator: []Act{}, Unsigned: []Act{}, ShortPins: options.Pins.Short()}
	for _, pin := range options.Pins.Commits {
		r.unseen[pin] = true
	}
	return r
}

func (r *run) finish(dir string) (*Report, error) {
	err := r.verify(dir)
	if err := cmp.Or(r.ctx.Err(), err, r.noVerdict); err != nil {
		return nil, fmt.Errorf("no verdict on %s: %w", dir, err)
	}
	slices.SortStableFunc(r.report.Damage, func(a, b Damage) int { return cmp.Compare(a.order, b.order) })
	r.report.OK = len(r.report.Damage) == 0
	return &r.report, nil
}

// verify reports damage itself, and returns why there can be no verdict.
func (r *run) verify(dir string) (err error) {
	r.clone, err = openClone(dir, r.Own)
	if err != nil {
		return err
	}
	r.tips, err = r.clone.allTips()
	if err != nil {
		return err
	}
	if !r.checkBundles() {
		return nil
	}
	r.store, err = objstore.Open(r.ctx, r.clone.Common, objstore.Options{ReadOnly: true, Archive: &objstore.Archive{Bundles: r.Bundles}})
	if err != nil {
		return err
	}
	defer r.store.Close()
	defer r.checkNotCutMeanwhile(r.store.Roots())
	heads, err := r.chooseHeads()
	if err != nil {
		return err
	}
	r.audit, err = r.newAudit(heads)
	if errors.Is(err, journal.ErrCannotResume) {
		return errFromTheStart
	}
	if errors.Is(err, journal.ErrNoCheckpoint) {
		return fmt.Errorf(`it is a shallow clone: %w. Run "git fetch --unshallow" in it, or give --archive`, err)
	}
	if err != nil {
		r.damaged(0, objstore.ID{}, err)
		return nil
	}
	r.start, r.voucher = r.audit.Start()
	r.report.Complete = r.readAll()
	if !r.report.Complete {
		return nil
	}
	if r.memory != nil {
		r.report.leaveOutEarlier(r.start)
		if err := r.checkAllWasSeen(); err != nil {
			return err
		}
	}
	if err := cmp.Or(r.checkPinsSeen(), r.checkTips(heads), r.checkBundlesWereRead()); len(r.report.Damage) == 0 {
		return err
	}
	return nil
}

func (r *run) newAudit(heads objstore.Heads) (*journal.Audit, error) {
	if r.memory != nil {
		return r.resumeAudit(heads)
	}
	return journal.NewAudit(r.ctx, r.store, heads)
}

// readAll reads the history, and reports whether it reached the end. Whatever stopped
// it has been recorded.
func (r *run) readAll() bool {
	var workers sync.WaitGroup
	defer workers.Wait()
	defer close(r.work)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for check := range r.work {
				check()
			}
		})
	}
	head, err := r.readCommits()
	return err == nil && r.readSerials(head) == nil
}

func (r *run) progress(what string, done, total int) error {
	if r.Progress != nil {
		r.Progress(what, done, total)
	}
	return r.ctx.Err()
}

func (r *run) readCommits() (*journal.State, error) {
	var before *journal.State
	total, _ := r.audit.Len()
	for after, err := range r.audit.States() {
		position := len(r.commits)
		if !errors.Is(err, journal.ErrNotEndorsed) { // checkServerKeys judges that by the pin
			r.damaged(position, objstore.ID{}, err)
		}
		if after == nil {
			return nil, err
		}
		if err := r.progress("commits", position, total); err != nil {
			return nil, err
		}
		c := after.Commit()
		r.commits = append(r.commits, c.ID)
		r.report.Commits++
		r.report.Head, r.report.Chain, r.report.Time = c.ID, c.Chain, c.Time
		r.markCommitSeen(c)
		switch {
		case before == nil && r.memory != nil:
			r.report.Commits--
		case before == nil && r.start != nil:
			r.damaged(position, c.ID, r.startFrom(after))
		case before == nil:
			r.damaged(position, c.ID, r.checkOperator(nil, after))
		case c.Kind == journal.KindQuery:
			r.report.Queries++
			r.damaged(position, c.ID, r.checkQuery(position, before, after))
		default:
			r.damaged(position, c.ID, r.checkOperator(before, after))
		}
		before = after
	}
	r.checkServerKeys(before)
	r.noteArchives(before)
	return before, nil
}

// maxDamage keeps a history that is damaged throughout from filling memory.
const maxDamage = 1000

// lastOfAll is the order of damage that belongs to no one commit.
const lastOfAll = math.MaxInt

// excuse returns why a failure says nothing about the history, or nil if it does.
func (r *run) excuse(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); errors.Is(err, journal.ErrNewerFormat) || errors.Is(err, indexdb.ErrDamaged) || (ok && errno != syscall.EIO) {
		return err
	}
	if errors.Is(err, objstore.ErrNotFound) && r.clone.isPartial() {
		return errors.New(`it is a partial clone, and lacks objects: clone again without --filter`)
	}
	return nil
}

// damaged records err, if it is not nil. order sorts the report.
func (r *run) damaged(order int, commit objstore.ID, err error) {
	if err == nil {
		return
	}
	if d, ok := errors.AsType[*journal.DamageError](err); ok {
		commit, err = d.Commit, d.Err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if excuse := r.excuse(err); excuse != nil {
		r.noVerdict = cmp.Or(r.noVerdict, excuse)
		return
	}
	if len(r.report.Damage) == maxDamage {
		r.report.MoreDamage++
		return
	}
	r.report.Damage = append(r.report.Damage, Damage{commit, printable.Excerpt(err.Error(), 3000), order})
}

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
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"example.org/pubgit/internal/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// Options say what to check beyond the repository's own consistency.
type Options struct {
	Pins Pins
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
	audit *journal.Audit
	work  chan func()

	// commits has the id of each commit read, oldest first.
	commits []objstore.ID
	// unmet has the pinned commits that have not been seen yet, with what to say.
	unmet   map[string]string
	queries ledger
	// lastKeys and lastHolders remember each handle and base after its removal.
	lastKeys    map[journal.Handle]holder
	lastHolders map[journal.Base]holder

	// mu guards Damage and MoreDamage. The rest is the reading goroutine's.
	mu     sync.Mutex
	report Report
}

// A holder is a publisher and its key.
type holder struct {
	handle journal.Handle
	key    objstore.Hash
}

// Run verifies the repository or clone at dir, which it neither locks nor
// changes. Damage is in the report; an error means that there is no verdict.
func Run(ctx context.Context, dir string, options Options) (*Report, error) {
	store, err := objstore.Open(ctx, dir, objstore.Options{ReadOnly: true})
	if err != nil {
		return nil, err
	}
	defer store.Close()
	r := &run{
		Options: options, ctx: ctx, work: make(chan func(), 64), unmet: map[string]string{}, queries: newLedger(),
		lastKeys: map[journal.Handle]holder{}, lastHolders: map[journal.Base]holder{},
	}
	r.report = Report{Damage: []Damage{}, KeyChanges: []KeyChange{}, Operator: []Act{}, Unsigned: []Act{}}
	for _, pin := range options.Pins.Commits {
		r.unmet[pin] = "the pinned commit " + pin
	}
	heads, err := r.chooseHeads(store.Heads())
	if err != nil {
		return nil, err
	}
	if r.audit, err = journal.NewAudit(ctx, store, heads); err != nil {
		r.damaged(0, objstore.ID{}, err)
	} else {
		var workers sync.WaitGroup
		for range runtime.GOMAXPROCS(0) {
			workers.Go(func() {
				for check := range r.work {
					check()
				}
			})
		}
		err = r.read()
		close(r.work)
		workers.Wait()
	}
	if errors.Is(err, journal.ErrNewerFormat) || ctx.Err() != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	slices.SortStableFunc(r.report.Damage, func(a, b Damage) int { return cmp.Compare(a.order, b.order) })
	r.report.OK = len(r.report.Damage) == 0
	return &r.report, nil
}

// chooseHeads takes what a clone fetched last. Its own branches are what it saw
// earlier, and so are pinned.
func (r *run) chooseHeads(all objstore.Heads) (objstore.Heads, error) {
	heads := objstore.Heads{}
	for _, name := range []string{"main", "rrdp"} {
		own, fetched := all[name], all["origin/"+name]
		if heads[name] = cmp.Or(fetched, own); !own.IsZero() && !fetched.IsZero() {
			r.unmet[own.String()] = fmt.Sprintf("commit %s, where this clone's own branch %s is,", own, name)
		}
	}
	if heads["main"].IsZero() {
		return nil, errors.New("the repository has no branch main")
	}
	return heads, nil
}

// read returns the error that kept it from the end, which is reported already.
func (r *run) read() error {
	head, err := r.readCommits()
	if err == nil {
		err = r.readSerials(head)
	}
	if err == nil {
		r.report.Complete = true
		r.checkPinsMet()
	}
	return err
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
		if r.damaged(position, objstore.ID{}, err); after == nil {
			return nil, err
		}
		if err := r.progress("commits", position, total); err != nil {
			return nil, err
		}
		c := after.Commit()
		r.commits = append(r.commits, c.ID)
		r.report.Commits++
		r.report.Head, r.report.Chain, r.report.Time = c.ID, c.Chain, c.Time
		r.meet(c.ID.String(), c.Chain.String())
		switch {
		case before == nil:
			r.damaged(position, c.ID, r.checkServerKey(after.Config().SigningKey))
			r.damaged(position, c.ID, r.checkOperator(nil, after))
		case c.Kind == journal.KindQuery:
			r.report.Queries++
			r.damaged(position, c.ID, r.checkQuery(position, before, after))
		default:
			r.damaged(position, c.ID, r.checkOperator(before, after))
		}
		before = after
	}
	return before, nil
}

// maxDamage keeps a history that is damaged throughout from filling memory.
const maxDamage = 1000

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
	if len(r.report.Damage) == maxDamage {
		r.report.MoreDamage++
		return
	}
	r.report.Damage = append(r.report.Damage, Damage{commit, printable.Excerpt(err.Error(), 3000), order})
}

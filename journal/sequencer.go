package journal

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"example.org/pubgit/objstore"
)

// A batch stops taking requests at either bound, so that the first of them
// does not wait long for the last.
const (
	maxBatchRequests = 256
	maxBatchBytes    = 32 << 20
)

// A request is one caller's turn at the sequencer.
type request struct {
	ctx   context.Context
	build func(*batch) (*Commit, error)

	commit *Commit
	err    error
	done   chan struct{}
}

// submit runs build in the sequencer and waits until its batch is durable. Once
// the request is taken, ctx no longer ends the wait: the batch may still read
// the caller's bytes.
func (j *Journal) submit(ctx context.Context, build func(*batch) (*Commit, error)) (*Commit, error) {
	if j.key == nil {
		return nil, objstore.ErrReadOnly
	}
	r := &request{ctx: ctx, build: build, done: make(chan struct{})}
	select {
	case j.requests <- r:
		<-r.done
		return r.commit, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-j.closing:
		return nil, errClosed
	}
}

func (j *Journal) sequence() {
	for {
		select {
		case first := <-j.requests:
			for _, r := range j.runBatch(first) {
				close(r.done)
			}
		case <-j.closing:
			return
		}
	}
}

func (j *Journal) runBatch(first *request) []*request {
	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	ctx := context.Background() // a batch belongs to no one caller
	if err := j.ready(ctx); err != nil {
		first.err = err
		return append([]*request{first}, j.refuseWaiting(err)...)
	}
	b := j.newBatch()
	defer b.objects.Discard()
	var taken []*request
	for r := first; r != nil; {
		taken = append(taken, r)
		if r.err = r.ctx.Err(); r.err == nil {
			r.commit, r.err = b.run(r.build)
		}
		r = nil
		if !b.closed && len(taken) < maxBatchRequests && b.objects.Size() < maxBatchBytes {
			select {
			case r = <-j.requests:
			default:
			}
		}
	}
	if len(b.commits) == 0 {
		return taken
	}
	from, to := j.Head().commit.ID, b.head.commit.ID
	reloaded, err := j.move(ctx, b.objects, mainBranch, from, to)
	if err != nil {
		// Refusals too: they were judged against commits that did not happen.
		for _, r := range taken {
			r.commit, r.err = nil, err
		}
		return taken
	}
	for _, file := range b.files {
		file.stored()
	}
	if !reloaded {
		j.index.add(b.commits...)
		j.publish(b.head, j.LastSerial())
	}
	return taken
}

// refuseWaiting fails the queue at once, so that each request in it does not
// wait out a failure of its own.
func (j *Journal) refuseWaiting(err error) (refused []*request) {
	for len(refused) < maxBatchRequests {
		select {
		case r := <-j.requests:
			r.err, refused = err, append(refused, r)
		default:
			return refused
		}
	}
	return refused
}

// ready recovers from a failed write. The caller holds writeMu.
func (j *Journal) ready(ctx context.Context) error {
	if !j.stale {
		return nil
	}
	if err := j.reload(ctx); err != nil {
		return fmt.Errorf("recovering from a failed write: %w", err)
	}
	return nil
}

// move commits objects. A write that reports failure may have happened all the
// same, so it then asks; if so it succeeds, with the view already reloaded.
func (j *Journal) move(ctx context.Context, objects *objstore.Batch, b branch, from, to objstore.ID) (reloaded bool, err error) {
	if err = j.store.Commit(ctx, objects, branchNames[b], from, to); err == nil {
		return false, nil
	}
	j.stale = true
	if j.reload(ctx) == nil && headOf(j.store.Heads(), b) == to {
		return true, nil
	}
	return false, fmt.Errorf("writing to the journal: %w", err)
}

// A batch is the commits that will be made durable together.
type batch struct {
	journal *Journal
	objects *objstore.Batch
	time    time.Time

	head     *State
	commits  []*Commit
	files    []*entry // whose bytes are held until the batch is durable
	accounts map[Handle]account
	// closed says that head has objects that nobody can read until it is durable.
	closed bool
}

func (j *Journal) newBatch() *batch {
	head := j.Head()
	return &batch{journal: j, objects: j.store.NewBatch(), time: j.timeAfter(head.commit.Time), head: head, accounts: map[Handle]account{}}
}

// timeAfter is the time for a commit, which a clock that steps back cannot put
// before its parent's.
func (j *Journal) timeAfter(parent time.Time) time.Time {
	return time.Unix(max(j.now().Unix(), parent.Unix(), 1), 0).UTC()
}

// run keeps a panic in a caller's check from taking the other publishers down.
func (b *batch) run(build func(*batch) (*Commit, error)) (c *Commit, err error) {
	defer func() {
		if r := recover(); r != nil {
			b.journal.log.Error("panic while making a commit", "panic", r, "stack", string(debug.Stack()))
			c, err = nil, fmt.Errorf("internal error: %v", r)
		}
	}()
	return build(b)
}

func (b *batch) account(h Handle) account {
	a, ok := b.accounts[h]
	if !ok {
		// Appending must not write into the index's copy.
		a = b.journal.index.account(h)
		a.Seen = slices.Clip(a.Seen)
	}
	return a
}

func (b *batch) eachAccount(visit func(Handle, *account)) {
	for h, a := range b.accounts {
		visit(h, &a)
	}
	x := &b.journal.index
	x.mu.RLock()
	defer x.mu.RUnlock()
	for h, a := range x.accounts {
		if _, newer := b.accounts[h]; !newer {
			visit(h, a)
		}
	}
}

// newDraft starts from the batch's newest state.
func (b *batch) newDraft() *draft { return &draft{trees: b.head.trees, root: b.head.root} }

// commit adds a draft to the batch as the commit c. review, if not nil, sees
// the resulting state and c.Changes first, and may complete c or refuse it.
func (b *batch) commit(d *draft, c *Commit, review func(after *State) error) (*Commit, error) {
	parent := b.head.commit
	if c.Kind != KindQuery {
		if err := d.set([]string{queryFile}, nil); err != nil {
			return nil, err
		}
	}
	d.seal()
	c.Parent, c.Sequence, c.Time, c.tree = parent.ID, parent.Sequence+1, b.time, d.root.id
	var err error
	if c.Changes, c.files, err = d.listChanges(b.head.root); err != nil {
		return nil, err
	}
	after, err := b.head.successor(c, d.root)
	if err == nil && review != nil {
		err = review(after)
	}
	if err == nil {
		err = d.putInto(b.objects)
	}
	if err != nil {
		return nil, err
	}
	c.tidy()
	c.ID = b.objects.PutCommit(c.encode(parent.Chain, b.journal.key))
	c.post(b.account, func(h Handle, a account) { b.accounts[h] = a })
	b.head, b.commits, b.files = after, append(b.commits, c), append(b.files, d.newFiles...)
	return c, nil
}

// putInto adds what a sealed draft made to objects.
func (d *draft) putInto(objects *objstore.Batch) (err error) {
	for _, file := range d.newFiles {
		err = errors.Join(err, objects.Put(*file.stat.Load().pending))
	}
	for _, tree := range d.newTrees {
		objects.PutTree(tree)
	}
	return err
}

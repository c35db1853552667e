package loss

import (
	"errors"
	"hash/maphash"
	"path"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A fingerprint stands for a value in little memory. It is keyed afresh in each process,
// so nobody can arrange for two to be equal.
type fingerprint uint64

var seed = maphash.MakeSeed()

func fingerprintOf[T comparable](value T) fingerprint {
	return fingerprint(maphash.Comparable(seed, value))
}

// A role is what an object does, and the CA key for which it does that. In a key
// rollover (RFC 6489) two keys have objects that do the same, and those count once.
type role struct {
	task task
	key  string
}

// A task is what an object does in its directory.
type task struct {
	dir       journal.Base
	extension string
	// subject is what the object speaks of, or its name if that is not known.
	subject fingerprint
}

// examine returns an object's role and payloads. Without data, it goes by the name.
func examine(uri journal.URI, data []byte) (role, []rpki.Payload) {
	r := role{task: task{dir: uri.Dir(), extension: path.Ext(uri.Name())}}
	if hasOneForEachKey(uri) {
		r.key = uri.Name()
		return r, nil
	}
	if r.task.extension == ".roa" {
		return examineROA(r, uri, data)
	}
	o, err := rpki.Decode(data)
	if err != nil || o.Kind.Extension() != r.task.extension {
		r.task.subject = fingerprintOf(uri)
		return r, nil
	}
	if c := o.Certificate; c != nil {
		r.task.subject, r.key = fingerprintOf(c.RepositoryURI), string(c.Key)
		if o.Kind == rpki.KindRouter {
			r.task.subject, r.key = fingerprintOf(c.Key), string(c.IssuerKey)
		}
		return r, nil
	}
	r.key = string(o.Signer.Certificate.IssuerKey)
	if o.ASPA != nil {
		r.task.subject = fingerprintOf(o.ASPA.Customer)
	}
	return r, nil
}

func examineROA(r role, uri journal.URI, data []byte) (role, []rpki.Payload) {
	payloads, issuer := rpki.GlanceAtROA(data)
	r.key = string(issuer)
	if len(payloads) == 0 {
		r.task.subject = fingerprintOf(uri)
	}
	for _, p := range payloads {
		r.task.subject += fingerprintOf(p)
	}
	return r, payloads
}

// TakesNothing reports whether every object of one state is in another, or is replaced there
// by one that does the same. If so, the loss cannot have grown. It needs no [Counter].
func TakesNothing(from, to *journal.State) bool {
	for d, err := range journal.Diff(from, to) {
		if err != nil || d.New == nil {
			return false
		}
		if d.Old == nil || hasOneForEachKey(d.URI) {
			continue
		}
		old, errOld := d.Old.Bytes()
		now, errNew := d.New.Bytes()
		before, _ := examine(d.URI, old)
		after, _ := examine(d.URI, now)
		if errOld != nil || errNew != nil || before != after {
			return false
		}
	}
	return true
}

func hasOneForEachKey(uri journal.URI) bool {
	extension := path.Ext(uri.Name())
	return extension == ".mft" || extension == ".crl"
}

// A multiset counts the copies of each member.
type multiset map[fingerprint]int32

// add adds one copy or, with step -1, takes one away. It reports whether that was the
// first or the last.
func (m multiset) add(member fingerprint, step int) (flipped bool) {
	before := m[member]
	after := max(before+int32(step), 0)
	m[member] = after
	if after == 0 {
		delete(m, member)
	}
	return (before == 0) != (after == 0)
}

// maxPayloads bounds the memory that publishers can make a census use. It is several
// times what the whole RPKI has. Payloads beyond it are not counted.
const maxPayloads = 4 << 20

// A census counts the objects and payloads of one state, and how they differ from those
// of the newest serial.
type census struct {
	// copies counts the objects of each role. The nth of them takes the nth place of its
	// task, which it shares with the nth of any other key. So places has a member for
	// each object that counts.
	copies, places multiset
	payloads       multiset
	// held has what is in each directory. A payload counts for each ROA that has it.
	held map[journal.Base]Amount

	// withdrawn has how many fewer objects each directory has than in the serial.
	withdrawn map[journal.Base]int
	// added has the payloads that the serial lacks. dropped has those that only the serial
	// has, with the directory that had each last.
	added   map[fingerprint]bool
	dropped map[fingerprint]journal.Base

	// unreadable has the objects whose bytes were lost when they were counted.
	unreadable map[objstore.ID]bool
}

func newCensus() *census {
	c := &census{copies: multiset{}, places: multiset{}, payloads: multiset{}, held: map[journal.Base]Amount{}, unreadable: map[objstore.ID]bool{}}
	c.markServed()
	return c
}

// markServed says that the state is that of the newest serial.
func (c *census) markServed() {
	c.withdrawn, c.added, c.dropped = map[journal.Base]int{}, map[fingerprint]bool{}, map[fingerprint]journal.Base{}
}

// replace counts now in place of old. Either may be nil.
func (c *census) replace(old, now *journal.Object) error {
	if old != nil {
		if err := c.count(*old, -1); err != nil {
			return err
		}
	}
	if now == nil {
		return nil
	}
	return c.count(*now, 1)
}

func (c *census) count(o journal.Object, step int) error {
	data, err := c.read(o)
	if errors.Is(err, damage.ErrLost) && step > 0 {
		c.unreadable[o.ID()] = true
	} else if err != nil {
		return err
	}
	r, payloads := examine(o.URI, data)
	dir := r.task.dir
	change := Amount{Payloads: step * len(payloads)}
	if c.countRole(r, step) {
		change.Objects = step
		c.withdrawn[dir] -= step
	}
	c.held[dir] = c.held[dir].plus(change)
	if c.held[dir].IsZero() {
		delete(c.held, dir)
	}
	for _, p := range payloads {
		c.countPayload(fingerprintOf(p), dir, step)
	}
	return nil
}

// read returns nil for an object that counts by its name.
func (c *census) read(o journal.Object) ([]byte, error) {
	if hasOneForEachKey(o.URI) || c.unreadable[o.ID()] {
		return nil, nil
	}
	return o.Bytes()
}

// countRole reports whether the number of objects has changed.
func (c *census) countRole(r role, step int) bool {
	type place struct {
		task task
		nth  int32
	}
	member := fingerprintOf(r)
	before := c.copies[member]
	c.copies.add(member, step)
	return c.places.add(fingerprintOf(place{r.task, max(before, c.copies[member])}), step)
}

func (c *census) countPayload(p fingerprint, dir journal.Base, step int) {
	_, wasDropped := c.dropped[p]
	isFull := len(c.payloads)+len(c.dropped) >= maxPayloads
	if isFull && c.payloads[p] == 0 && !wasDropped {
		return
	}
	if !c.payloads.add(p, step) {
		return
	}
	switch {
	case wasDropped:
		delete(c.dropped, p)
	case step > 0:
		c.added[p] = true
	case c.added[p]:
		delete(c.added, p)
	default:
		c.dropped[p] = dir
	}
}

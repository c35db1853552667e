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

// A task is what an object does in its directory. Objects with the same task count once: those
// of two keys in a key rollover (RFC 6489), and a ROA that is reissued under another name.
type task struct {
	dir       journal.Base
	extension string
	// subject is what the object speaks of, or its name if that is not known.
	subject fingerprint
}

// examine returns an object's task and payloads. Without data, it goes by the name.
func examine(uri journal.URI, data []byte) (task, []rpki.Payload) {
	t := task{dir: uri.Dir(), extension: path.Ext(uri.Name())}
	if hasOneForEachKey(uri) {
		return t, nil
	}
	if t.extension != rpki.KindROA.Extension() {
		t.subject = subjectOf(uri, data)
		return t, nil
	}
	payloads := rpki.PayloadsOf(data)
	if len(payloads) == 0 {
		t.subject = fingerprintOf(uri)
	}
	for _, p := range payloads {
		t.subject += fingerprintOf(p)
	}
	return t, payloads
}

// subjectOf is for objects other than ROAs, manifests and CRLs.
func subjectOf(uri journal.URI, data []byte) fingerprint {
	o, err := rpki.Decode(data)
	switch {
	case err != nil || o.Kind.Extension() != path.Ext(uri.Name()):
		return fingerprintOf(uri)
	case o.Kind == rpki.KindRouter:
		return fingerprintOf(o.Certificate.Key)
	case o.Certificate != nil:
		return fingerprintOf(o.Certificate.RepositoryURI)
	case o.ASPA != nil:
		return fingerprintOf(o.ASPA.Customer)
	}
	return 0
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
	// tasks has a member for each object that counts.
	tasks, payloads multiset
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
	c := &census{tasks: multiset{}, payloads: multiset{}, held: map[journal.Base]Amount{}, unreadable: map[objstore.ID]bool{}}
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
	t, payloads := examine(o.URI, data)
	dir := t.dir
	change := Amount{Payloads: step * len(payloads)}
	if c.tasks.add(fingerprintOf(t), step) {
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

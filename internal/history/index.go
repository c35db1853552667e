package history

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	bolt "go.etcd.io/bbolt"

	"example.org/pubgit/internal/indexdb"
	"example.org/pubgit/objstore"
)

// The index is cut into segments of consecutive commits. A key is a segment's
// number and a term, and its value lists the segment's commits that have the
// term, and ends in a checksum. So a save changes only the end of the file,
// however long history is, and a search starts with the newest commits.
const (
	termsBucket = "terms1" // another layout takes another name, and so starts empty
	stampBucket = "stamp"
	segmentSize = 1 << 14
	// maxPending bounds the postings in memory, and maxKeysAtOnce the pages that
	// a transaction holds there.
	maxPending    = 1 << 17
	maxKeysAtOnce = 4096
)

var stampKey = []byte("commit")

// A stamp names the last commit of those that are indexed.
type stamp struct {
	sequence uint64
	commit   objstore.ID
}

// A posting says that a commit has a term and, if that is a decoded one, in
// which of its changes.
type posting struct {
	term     term
	change   uint32
	sequence uint64
}

// An index is the file, and the postings that are not in it yet. Those are only
// ever appended to, so a copy of an index stays valid.
type index struct {
	path           string
	db             *indexdb.DB // nil if there is no index
	pending        []posting
	saved, reached stamp
}

func (x *index) readStamp() (at stamp, err error) {
	err = x.db.View(func(tx *bolt.Tx) error {
		switch value := tx.Bucket([]byte(stampBucket)).Get(stampKey); len(value) {
		case 0:
		case 8 + len(at.commit):
			at = stamp{binary.BigEndian.Uint64(value), objstore.ID(value[8:])}
		default:
			return indexdb.ErrDamaged
		}
		return nil
	})
	return at, err
}

// reset starts a new file, since even emptying a damaged one may fail. Copies of
// the index fail from now on.
func (x *index) reset() (err error) {
	old, path := x.db, x.path
	*x = index{path: path}
	_ = old.Destroy() // if the file is still there, Clear empties it
	db, err := indexdb.Open(path, termsBucket, stampBucket)
	if err != nil {
		return err
	}
	if err := db.Clear(); err != nil {
		return errors.Join(err, db.Close())
	}
	x.db = db
	return nil
}

func (x *index) add(p posting) error {
	if len(x.pending) >= maxPending {
		if err := x.save(); err != nil {
			return err
		}
	}
	x.pending = append(x.pending, p)
	return nil
}

func key(segment uint64, t *term) []byte {
	return append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(t)), uint32(segment)), t.short()...)
}

func (x *index) save() error {
	if x.saved == x.reached && len(x.pending) == 0 {
		return nil
	}
	sorted := slices.Clone(x.pending)
	slices.SortFunc(sorted, func(a, b posting) int {
		if c := cmp.Compare(a.sequence/segmentSize, b.sequence/segmentSize); c != 0 {
			return c
		}
		if c := a.term.compare(&b.term); c != 0 {
			return c
		}
		return cmp.Or(cmp.Compare(a.sequence, b.sequence), cmp.Compare(a.change, b.change))
	})
	sorted = slices.Compact(sorted)
	// The stamp goes with the last part. Adding a posting twice does no harm.
	part := func(tx *bolt.Tx) error {
		terms := tx.Bucket([]byte(termsBucket))
		terms.FillPercent = 0.9
		for keys := 0; len(sorted) > 0; keys++ {
			if keys == maxKeysAtOnce {
				return nil
			}
			first, n := &sorted[0], 1
			for n < len(sorted) && sorted[n].term == first.term && sorted[n].sequence/segmentSize == first.sequence/segmentSize {
				n++
			}
			if err := extend(terms, sorted[:n]); err != nil {
				return err
			}
			sorted = sorted[n:]
		}
		value := append(binary.BigEndian.AppendUint64(nil, x.reached.sequence), x.reached.commit[:]...)
		return tx.Bucket([]byte(stampBucket)).Put(stampKey, value)
	}
	for done := false; !done; done = len(sorted) == 0 {
		if err := x.db.Update(part); err != nil {
			return fmt.Errorf("saving the history index: %w", err)
		}
		x.db.Forget()
	}
	x.pending, x.saved = nil, x.reached
	return nil
}

// extend adds postings that have the same key.
func extend(terms *bolt.Bucket, postings []posting) error {
	k := key(postings[0].sequence/segmentSize, &postings[0].term)
	var list []byte
	if old := terms.Get(k); old != nil {
		var err error
		if list, err = verified(k, old); err != nil {
			return err
		}
	}
	list = append(make([]byte, 0, len(list)+6*len(postings)+crc32.Size), list...)
	for i := range postings {
		list = binary.BigEndian.AppendUint16(list, uint16(postings[i].sequence%segmentSize))
		if postings[i].term.decoded() {
			list = binary.BigEndian.AppendUint32(list, postings[i].change)
		}
	}
	return terms.Put(k, binary.BigEndian.AppendUint32(list, checksum(k, list)))
}

func checksum(key, list []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, list)
}

// verified returns a value's list. bbolt itself does not notice a changed byte.
func verified(key, value []byte) ([]byte, error) {
	end := len(value) - crc32.Size
	if end < 0 || binary.BigEndian.Uint32(value[end:]) != checksum(key, value[:end]) {
		return nil, indexdb.ErrDamaged
	}
	return value[:end], nil
}

// each visits a segment's postings that match a clause, in no order and some of
// them twice.
func (x *index) each(segment uint64, c clause, visit func(offset int, change uint32)) error {
	if x.saved.sequence/segmentSize <= segment {
		for i := range x.pending {
			if p := &x.pending[i]; p.sequence/segmentSize == segment && c.has(&p.term) {
				visit(int(p.sequence%segmentSize), p.change)
			}
		}
	}
	decoded := c[0].low.decoded()
	return x.db.View(func(tx *bolt.Tx) error {
		cursor := tx.Bucket([]byte(termsBucket)).Cursor()
		var k, value []byte
		for i := range c {
			// The last seek has often passed this range already.
			if low := key(segment, &c[i].low); i == 0 || k != nil && bytes.Compare(k, low) < 0 {
				k, value = cursor.Seek(low)
			}
			for high := key(segment, &c[i].high); k != nil && bytes.Compare(k, high) <= 0; k, value = cursor.Next() {
				list, err := verified(k, value)
				if err != nil {
					return err
				}
				for len(list) > 0 {
					offset, change := int(binary.BigEndian.Uint16(list)), uint32(0)
					if list = list[2:]; decoded {
						change, list = binary.BigEndian.Uint32(list), list[4:]
					}
					visit(offset, change)
				}
			}
		}
		return nil
	})
}

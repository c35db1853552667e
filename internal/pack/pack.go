package pack

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync/atomic"

	"github.com/go-git/go-git/v5/plumbing"
	"github.com/go-git/go-git/v5/plumbing/format/packfile"
	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	packHeaderSize = 12
	// maxReadDepth is git's own limit on a chain of deltas.
	maxReadDepth = 4095
)

// A Pack is an open pack and its index. It stays readable after its files are
// deleted, until its last holder calls [Pack.Release].
type Pack struct {
	// Stem is the path of the two files, less ".pack" and ".idx".
	Stem string
	// Size is the size of the pack file.
	Size int64
	// Raw says that the pack was written for speed, and never merged.
	Raw bool

	file    *os.File
	index   *index
	serial  uint64
	holders atomic.Int32
}

var packSerial atomic.Uint64

// Open opens stem.pack and stem.idx.
func Open(stem string) (*Pack, error) {
	x, err := openIndex(stem + ".idx")
	if err != nil {
		return nil, err
	}
	f, err := os.Open(stem + ".pack")
	if err != nil {
		x.close()
		return nil, err
	}
	p := &Pack{Stem: stem, file: f, index: x, serial: packSerial.Add(1)}
	p.Hold()
	info, err := f.Stat()
	if err != nil {
		p.Release()
		return nil, err
	}
	p.Size = info.Size()
	_ = p.at(packHeaderSize, func(_ header, z *inflater) error {
		start, err := z.in.Peek(2)
		p.Raw = err == nil && start[1] == levelRaw
		return nil
	})
	return p, nil
}

// Hold keeps the pack open until a matching [Pack.Release].
func (p *Pack) Hold() { p.holders.Add(1) }

// Release undoes [Open] or [Pack.Hold].
func (p *Pack) Release() {
	if p.holders.Add(-1) == 0 {
		_ = p.file.Close()
		p.index.close()
	}
}

// Forget gives back the memory that lookups in the index have touched.
func (p *Pack) Forget() { p.index.forget() }

// Has reports whether the pack holds id.
func (p *Pack) Has(id ID) bool {
	_, ok := p.index.search(id)
	return ok
}

// WithPrefix returns the ids that start with some lower-case hex digits.
func (p *Pack) WithPrefix(prefix string) (ids []ID) {
	first := plumbing.NewHash(prefix + strings.Repeat("0", max(0, 2*idSize-len(prefix))))
	i, _ := p.index.search(first)
	for ; i < p.index.count && strings.HasPrefix(hex.EncodeToString(p.index.name(i)), prefix); i++ {
		ids = append(ids, ID(p.index.name(i)))
	}
	return ids
}

// ErrAbsent is returned for an id that the pack does not hold.
var ErrAbsent = errors.New("not in this pack")

// Read returns an object. The caller must not change the bytes.
func (p *Pack) Read(id ID) (Type, []byte, error) {
	i, ok := p.index.search(id)
	if !ok {
		return 0, nil, ErrAbsent
	}
	o, err := p.resolve(p.index.offset(i), 0)
	if err != nil {
		return 0, nil, fmt.Errorf("reading %s from %s.pack: %w", id, p.Stem, err)
	}
	return o.typ, o.data, nil
}

type object struct {
	typ  Type
	data []byte
}

type place struct {
	pack   uint64
	offset int64
}

// recentTrees saves a walk through history from resolving each chain of deltas
// again for every commit.
var recentTrees, _ = lru.New[place, object](1024)

const maxCachedTree = 48 << 10

func (p *Pack) resolve(offset int64, depth int) (o object, err error) {
	if o, ok := recentTrees.Get(place{p.serial, offset}); ok {
		return o, nil
	}
	if depth > maxReadDepth {
		return o, errors.New("its chain of deltas does not end")
	}
	var h header
	err = p.at(offset, func(found header, z *inflater) (err error) {
		h, o.typ = found, found.typ
		o.data, err = z.inflate(h.size)
		return err
	})
	if err != nil {
		return o, err
	}
	if h.typ.IsDelta() {
		base, err := p.resolve(p.baseOffset(offset, h), depth+1)
		if err != nil {
			return o, err
		}
		o.typ = base.typ
		if o.data, err = packfile.PatchDelta(base.data, o.data); err != nil {
			return o, err
		}
	}
	if o.typ == Tree && len(o.data) <= maxCachedTree {
		recentTrees.Add(place{p.serial, offset}, o)
	}
	return o, nil
}

// baseOffset returns where a delta's base starts, or -1.
func (p *Pack) baseOffset(offset int64, h header) int64 {
	if h.typ == plumbing.OFSDeltaObject {
		return offset - h.back
	}
	if i, ok := p.index.search(h.base); ok {
		return p.index.offset(i)
	}
	return -1
}

// at calls use with the entry at offset, positioned after its header.
func (p *Pack) at(offset int64, use func(header, *inflater) error) error {
	if offset < packHeaderSize || offset >= p.Size {
		return errors.New("an entry lies outside the pack")
	}
	z := inflaters.Get().(*inflater)
	defer inflaters.Put(z)
	z.available = p.Size - offset
	z.in.Reset(io.NewSectionReader(p.file, offset, z.available))
	h, err := readHeader(z.in)
	if err != nil {
		return err
	}
	return use(h, z)
}

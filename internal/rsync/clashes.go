package rsync

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A cut takes serials away, and with them the reason why some of the versions that
// stay did not get their first choice of time. The checkpoint carries those claims. With
// them in place, the serials that stay give every version the time that it had.

// A claim is a slot and who holds it.
type claim struct {
	slot   slot
	holder holder
}

// Clashes returns the [journal.Checkpoint.RsyncTimes] for a cut at the commit with a
// sequence number. It reads every serial's objects, and needs no trees: it keeps its
// own index, for the time of the call, in a new folder below scratchDir.
func Clashes(ctx context.Context, j *journal.Journal, scratchDir string, sequence uint64) (_ []byte, err error) {
	oldest, err := j.SerialOf(sequence)
	if err != nil || oldest == nil {
		return nil, err
	}
	dir := filepath.Join(scratchDir, tempName())
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	t := &times{journal: j, file: claimFile{path: filepath.Join(dir, claimsFile), damage: j.Store().Damage()}}
	defer func() { err = errors.Join(err, t.file.closeIfUnused(), os.RemoveAll(dir)) }()
	if err := t.followCut(); err != nil {
		return nil, err
	}
	_, steps, err := t.stepsAfter(objstore.ID{})
	if err != nil {
		return nil, err
	}
	kept := slices.IndexFunc(steps, func(s step) bool { return s.record == oldest.Record })
	if kept < 0 {
		return nil, fmt.Errorf("serial %d cannot be reached from the newest: history is %w", oldest.Number, damage.ErrDamaged)
	}
	if err := t.replay(ctx, nil, steps[:kept]); err != nil {
		return nil, err
	}
	t.inTheWay = map[slot]holder{}
	if err := t.replay(ctx, nil, steps[kept:]); err != nil {
		return nil, err
	}
	return encodeClaims(t.inTheWay), nil
}

// noteInTheWay records the claims that kept a version from the times before its own.
func (t *times) noteInTheWay(c claims, v version, seconds int64) error {
	for rank := int64(0); t.inTheWay != nil && v.candidate(rank) != seconds; rank++ {
		s := v.slot(v.candidate(rank))
		h, _, err := c.holderOf(s)
		if err != nil {
			return err
		}
		t.inTheWay[s] = h
	}
	return nil
}

// claimLine has a URI's hash, a time, a size and a holder: see docs/format.md.
const claimLine = "%x %d %d %x\n"

func encodeClaims(all map[slot]holder) (text []byte) {
	for _, s := range slices.SortedFunc(maps.Keys(all), func(a, b slot) int { return bytes.Compare(a[:], b[:]) }) {
		text = fmt.Appendf(text, claimLine, s[:12], binary.BigEndian.Uint64(s[12:]), binary.BigEndian.Uint64(s[20:]), all[s])
	}
	return text
}

func decodeClaims(text []byte) (all []claim, err error) {
	for line := range bytes.Lines(text) {
		var v version
		var uri, id []byte
		var seconds int64
		_, err := fmt.Sscanf(string(line), claimLine, &uri, &seconds, &v.size, &id)
		if err != nil || len(uri) != len(v.uri) || len(id) != len(holder{}) {
			return nil, fmt.Errorf("the checkpoint's rsync times have the line %.100q", line)
		}
		copy(v.uri[:], uri)
		all = append(all, claim{v.slot(seconds), holder(id)})
	}
	return all, nil
}

// oldestSerial returns the serial at which a state's checkpoint has history begin, or zero.
func oldestSerial(s *journal.State) (objstore.ID, error) {
	cut, err := s.Cut()
	return cmp.Or(cut, new(journal.Cut)).Serial, err
}

// Shrink frees the index of archived versions now, and not at the next serial.
func (w *Writer) Shrink(ctx context.Context) error {
	return w.eachModule(func(module *Writer) error { return module.shrinkModule(ctx) })
}

func (w *Writer) shrinkModule(ctx context.Context) error {
	if _, err := os.Stat(w.times.file.path); err != nil {
		return nil // there is no index
	}
	return w.locked(func() error { return w.times.follow(ctx) })
}

// followCut starts the claims afresh from the latest checkpoint's, unless they were.
func (t *times) followCut() error {
	head := t.journal.Head()
	oldest, err := oldestSerial(head)
	if err != nil {
		return err
	}
	var known objstore.ID
	err = t.file.view(func(c claims) (err error) {
		known, err = c.serial(oldestKey)
		return err
	})
	if err != nil || known == oldest {
		return err
	}
	text, err := head.RsyncTimes()
	if err != nil {
		return err
	}
	carried, err := decodeClaims(text)
	if err != nil {
		return err
	}
	if err := t.file.renew(nil); err != nil {
		return err
	}
	t.reached = objstore.ID{}
	return t.file.update(func(c claims) error {
		for _, each := range carried {
			if err := c.add(each.slot, each.holder); err != nil {
				return err
			}
		}
		return c.setSerial(oldestKey, oldest)
	})
}

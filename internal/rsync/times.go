package rsync

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/indexdb"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// Rsync skips a file whose size and time, in whole seconds, are unchanged, and a
// client may hold any earlier version. So no two versions of one URI may ever
// share both. In the order of the journal's serials, each version claims the
// first free time among its candidates, and keeps that until it is archived.
// The claims are thus a function of the journal: every node, and every rebuild, finds
// the same.

const (
	// nearbyTimes is how many seconds from an object's own time are tried before
	// times that depend on its bytes, so that a run of clashes costs little.
	nearbyTimes = 16
	// claimsAtOnce bounds a transaction.
	claimsAtOnce = 20_000
)

// A version is an object at a URI.
type version struct {
	uri  [12]byte
	id   objstore.ID
	size int
	// own is the object's own time, or 0 if it has none that a file can have.
	own int64
}

func versionOf(o journal.Object, data []byte) version {
	hash := sha256.Sum256([]byte(o.URI))
	v := version{uri: [12]byte(hash[:]), id: o.ID(), size: len(data)}
	if t, ok := rpki.FileTime(o.URI.Name(), data); ok && t.Unix() > 0 && t.Year() < 2200 {
		v.own = t.Unix()
	}
	return v
}

// candidate returns the version's choice of time with a rank, from 0.
func (v version) candidate(rank int64) int64 {
	if v.own != 0 && rank < nearbyTimes {
		return v.own + rank
	}
	return dirTime.Unix() + int64(binary.BigEndian.Uint32(v.id[:])>>3) + rank
}

func (v version) slot(seconds int64) (s slot) {
	n := copy(s[:], v.uri[:])
	binary.BigEndian.PutUint64(s[n:], uint64(seconds))
	binary.BigEndian.PutUint64(s[n+8:], uint64(v.size))
	return s
}

// timeIn returns the time that the version has claimed, or else would.
func (v version) timeIn(c claims) (seconds int64, claimed bool, err error) {
	for rank := int64(0); ; rank++ {
		seconds := v.candidate(rank)
		h, taken, err := c.holderOf(v.slot(seconds))
		if err != nil || !taken || h == holder(v.id[:]) {
			return seconds, taken, err
		}
	}
}

// claimIn is timeIn, and claims the time if it is free.
func (v version) claimIn(c claims) (seconds int64, claimedBefore bool, err error) {
	seconds, claimed, err := v.timeIn(c)
	if err != nil || claimed {
		return seconds, claimed, err
	}
	return seconds, false, c.add(v.slot(seconds), holder(v.id[:]))
}

// times gives files their times.
type times struct {
	journal *journal.Journal
	file    claimFile
	// only, if set, is the one module whose objects claim times here.
	only journal.Base
	// reached is the serial that file was last brought to.
	reached objstore.ID
	// returned is set when a version comes back to a URI.
	returned bool
	// inTheWay, if not nil, collects the claims that versions have had to pass over.
	inTheWay map[slot]holder
}

var errClaimsLost = fmt.Errorf("%w: it has lost the latest serials", indexdb.ErrDamaged)

// of returns an object's time. An object that could not be read when its serial was
// followed claims its time now.
func (t *times) of(o journal.Object, data []byte) (time.Time, error) {
	v := versionOf(o, data)
	var seconds int64
	var claimed bool
	err := t.file.view(func(c claims) (err error) {
		reached, err := c.serial(reachedKey)
		if err != nil {
			return err
		}
		if reached != t.reached {
			return errClaimsLost
		}
		seconds, claimed, err = v.timeIn(c)
		return err
	})
	if err != nil || claimed {
		return time.Unix(seconds, 0), err
	}
	err = t.file.update(func(c claims) (err error) {
		seconds, _, err = v.claimIn(c)
		return err
	})
	return time.Unix(seconds, 0), err
}

// A step is a serial, as far as claims go.
type step struct{ record, commit objstore.ID }

// follow makes the claims of every serial that has not made them yet. To go over
// a serial twice changes nothing.
func (t *times) follow(ctx context.Context) error {
	if err := t.followCut(); err != nil {
		return err
	}
	var reached objstore.ID
	err := t.file.view(func(c claims) (err error) {
		reached, err = c.serial(reachedKey)
		return err
	})
	if err != nil {
		return err
	}
	t.reached = reached
	from, steps, err := t.stepsAfter(reached)
	if err != nil {
		return err
	}
	return t.replay(ctx, from, steps)
}

// replay makes the claims of some serials. from is the state before them, or nil to
// go over all objects of the first.
func (t *times) replay(ctx context.Context, from *journal.State, steps []step) error {
	if len(steps) == 0 {
		return nil
	}
	reached := t.reached
	var pending []version
	for _, s := range steps {
		if err := ctx.Err(); err != nil {
			return err
		}
		to, err := t.gather(ctx, from, s.commit, reached, &pending)
		reached = s.record
		if errors.Is(err, damage.ErrDamaged) {
			continue // a serial that is lost to damage must not stop all later ones
		}
		if err != nil {
			return err
		}
		from = to
	}
	return t.claim(pending, reached)
}

// stepsAfter returns the serials after a record, oldest first, and the state
// before them. If the journal has no such record, the claims start afresh.
func (t *times) stepsAfter(reached objstore.ID) (*journal.State, []step, error) {
	var steps []step
	for s, err := range t.journal.Serials() {
		if errors.Is(err, damage.ErrDamaged) && len(steps) > 0 {
			slices.Reverse(steps)
			return nil, steps, nil
		}
		if err != nil {
			return nil, nil, err
		}
		if s.Record == reached {
			slices.Reverse(steps)
			// Without the state, all objects are gone over.
			from, _ := t.journal.Head().Advance(s.Commit)
			return from, steps, nil
		}
		if !s.Commit.IsZero() {
			steps = append(steps, step{s.Record, s.Commit})
		}
	}
	slices.Reverse(steps)
	if reached.IsZero() {
		return nil, steps, nil
	}
	t.reached = objstore.ID{}
	if err := t.file.renew(nil); err != nil {
		return nil, nil, err
	}
	return nil, steps, t.followCut()
}

// gather adds the versions that are new in a commit to pending, and claims for
// them when they are many. reached is the serial before.
func (t *times) gather(ctx context.Context, from *journal.State, commit, reached objstore.ID, pending *[]version) (*journal.State, error) {
	near := from
	if near == nil {
		near = t.journal.Head()
	}
	to, err := near.Advance(commit)
	if err != nil {
		return nil, err
	}
	pacer := pace.New()
	for d, err := range journal.Diff(from, to) {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if d.New == nil || !t.only.Contains(d.URI) {
			continue
		}
		pacer.GiveWay()
		data, err := d.New.Bytes()
		if errors.Is(err, damage.ErrLost) {
			continue
		}
		if err != nil {
			return nil, err
		}
		*pending = append(*pending, versionOf(*d.New, data))
		if len(*pending) < claimsAtOnce {
			continue
		}
		if err := t.claim(*pending, reached); err != nil {
			return nil, err
		}
		*pending = (*pending)[:0]
	}
	return to, nil
}

func (t *times) claim(versions []version, reached objstore.ID) error {
	// The index is much quicker in order. The versions of one URI keep theirs.
	slices.SortStableFunc(versions, func(a, b version) int { return bytes.Compare(a.uri[:], b.uri[:]) })
	t.reached = reached
	return t.file.update(func(c claims) error {
		for _, v := range versions {
			seconds, again, err := v.claimIn(c)
			if err != nil {
				return err
			}
			if err := t.noteInTheWay(c, v, seconds); err != nil {
				return err
			}
			t.returned = t.returned || again
		}
		return c.setSerial(reachedKey, reached)
	})
}

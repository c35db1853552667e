package archive

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"example.org/pubgit/internal/codec/pack"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

const bundleSuffix = ".bundle"

// A bundle holds about targetSize bytes, which bounds the memory and the scratch space
// for one. The first, with nothing to go by, holds firstCount commits.
const (
	targetSize = 256 << 20
	firstCount = 4096
)

// A point is a commit of main, and the first serial that publishes it, if any does.
type point struct {
	sequence       uint64
	commit, serial objstore.ID
}

func pointAt(j *journal.Journal, sequence uint64) (point, error) {
	c, err := j.CommitAt(sequence)
	if err != nil {
		return point{}, err
	}
	p := point{sequence: sequence, commit: c.ID}
	serial, err := j.SerialOf(sequence)
	if serial != nil {
		p.serial = serial.Record
	}
	return p, err
}

func (p point) ids() []objstore.ID {
	return slices.DeleteFunc([]objstore.ID{p.commit, p.serial}, objstore.ID.IsZero)
}

// ending is how the name of a bundle that reaches the point ends. The id keeps the
// bundles of two repositories from replacing each other.
func (p point) ending() string {
	return fmt.Sprintf("-%012d-%.12s%s", p.sequence, p.commit, bundleSuffix)
}

// A span is the history of one bundle: what comes after from, up to and with to.
type span struct {
	from, to point
	// whole adds from, with all of its files, so that the bundle needs no other.
	whole bool
}

func (s span) name() string { return fmt.Sprintf("%012d%s", s.from.sequence+1, s.to.ending()) }

func (s span) header() pack.BundleHeader {
	h := pack.BundleHeader{Branches: map[string]pack.ID{"main": pack.ID(s.to.commit)}}
	if !s.to.serial.IsZero() {
		h.Branches["rrdp"] = pack.ID(s.to.serial)
	}
	for _, id := range s.from.ids() {
		h.Needs = append(h.Needs, pack.ID(id))
	}
	return h
}

// A bundler copies history to a place.
type bundler struct {
	journal  *journal.Journal
	place    place
	progress func(string) error
	result   *Result

	targetSize, firstCount uint64
}

// copyUpTo writes and checks the bundles from the journal's cut up to a commit.
func (b *bundler) copyUpTo(ctx context.Context, last uint64) error {
	var from point
	if cut := b.journal.Cut(); cut != nil {
		from = point{cut.Sequence, cut.Commit, cut.Serial}
	}
	names, err := b.place.names(ctx)
	if err != nil {
		return err
	}
	// Each place can be read, and deleted, without the others.
	whole := !slices.ContainsFunc(names, func(name string) bool { return strings.HasSuffix(name, from.ending()) })
	for count := b.firstCount; from.sequence < last; {
		to, err := pointAt(b.journal, min(from.sequence+count, last))
		if err != nil {
			return err
		}
		s := span{from, to, whole}
		size, err := b.copy(ctx, s)
		if err != nil {
			return fmt.Errorf("%s: %w", s.name(), err)
		}
		b.result.Bundles, b.result.Bytes = append(b.result.Bundles, s.name()), b.result.Bytes+size
		if err := b.progress(fmt.Sprintf("Wrote and read back %s; %s to go", s.name(), phrase.Count(last-to.sequence, "commit"))); err != nil {
			return err
		}
		from, whole, count = to, false, max(1, min(8*count, count*b.targetSize/uint64(size)))
	}
	return nil
}

func (b *bundler) copy(ctx context.Context, s span) (size int64, err error) {
	written := sha256.New()
	err = b.place.put(ctx, s.name(), func(w pace.File) error {
		return b.write(ctx, io.MultiWriter(pace.New().Writer(w), written), s)
	})
	if err != nil {
		return 0, err
	}
	path, release, err := b.place.fetch(ctx, s.name())
	if err != nil {
		return 0, err
	}
	defer release()
	sum, size, err := sumFile(path)
	if err != nil {
		return 0, err
	}
	if sum != objstore.Hash(written.Sum(nil)) {
		return 0, errReadBack
	}
	return size, b.checkAndIndex(ctx, path, s)
}

var errReadBack = errors.New("it was read back with other bytes than were written")

func (b *bundler) write(ctx context.Context, w io.Writer, s span) error {
	out := bufio.NewWriter(w)
	_, _ = out.Write(s.header().Encode()) // reported by Flush
	haves, roots := s.from.ids(), []objstore.ID(nil)
	if s.whole {
		haves, roots = roots, haves
	}
	if err := b.journal.Store().ExportFrom(ctx, out, s.to.ids(), haves, roots); err != nil {
		return err
	}
	return out.Flush()
}

func sumFile(path string) (sum objstore.Hash, size int64, err error) {
	f, err := os.Open(path)
	if err != nil {
		return sum, 0, err
	}
	defer f.Close()
	hash := sha256.New()
	size, err = io.Copy(hash, f)
	return objstore.Hash(hash.Sum(nil)), size, err
}

// checkAndIndex works out the id of every object in a bundle that was read back, looks
// for each commit among them, and stores that index beside the bundle.
func (b *bundler) checkAndIndex(ctx context.Context, path string, s span) error {
	bundle, err := pack.OpenBundleAfresh(path)
	if err != nil {
		return err
	}
	defer bundle.Release()
	for _, branch := range [][2]objstore.ID{{s.to.commit, s.from.commit}, {s.to.serial, s.from.serial}} {
		for id := pack.ID(branch[0]); id != pack.ID(branch[1]); {
			if err := ctx.Err(); err != nil {
				return err
			}
			id, err = parentIn(bundle, id)
			if err != nil {
				return err
			}
		}
	}
	return b.place.put(ctx, s.name()+pack.BundleIndexSuffix, func(w pace.File) error {
		_, err := w.Write(bundle.Index())
		return err
	})
}

func parentIn(bundle *pack.Bundle, id pack.ID) (pack.ID, error) {
	_, commit, err := bundle.Read(id)
	if err != nil {
		return pack.ID{}, fmt.Errorf("commit %s: %w", id, err)
	}
	_, parent, err := pack.CommitLinks(commit)
	return parent, err
}

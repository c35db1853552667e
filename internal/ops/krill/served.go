package krill

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

const (
	// maxDeltas is the longest list that Routinator reads.
	maxDeltas = 500
	// maxObject is far more than any validator takes.
	maxObject = 256 << 20
)

// maxVerbatimSnapshot bounds the snapshot that is kept as Krill wrote it. A kept
// file is read into memory whole, and no validator compares two snapshots of one
// serial, so a larger one is written anew.
var maxVerbatimSnapshot int64 = 32 << 20

// served is what validators were last given: Krill's notification and its files.
type served struct {
	dir string
	rrdpxml.Header
	modified time.Time
	snapshot journal.SerialFile
	// deltas are oldest first, and the last is that of Serial.
	deltas  []journal.SerialFile
	objects map[journal.URI]objstore.Hash
	// emptyDelta is the serial of the newest empty delta, as Krill before 0.14.5 can make.
	emptyDelta uint64
}

// readServed reads and checks the files in dir. Krill writes them after its state,
// so they may be behind c, but not ahead. If they are behind, it reads only the notification.
func readServed(ctx context.Context, dir, base string, c *content) (*served, error) {
	f, err := os.Open(filepath.Join(dir, rrdpxml.NotificationPath))
	if err != nil {
		return nil, fmt.Errorf("%w; if Krill has a repo_dir, give it as --repo-dir", err)
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	n, err := rrdpxml.ReadNotification(io.LimitReader(f, 64<<20))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.Name(), err)
	}
	if n.Session != c.session || n.Serial > c.serial {
		return nil, fmt.Errorf("%s has serial %d of session %s, but Krill's state has serial %d of %.40s: they are not from one moment", f.Name(), n.Serial, n.Session, c.serial, c.session)
	}
	s := &served{dir: dir, Header: n.Header, modified: info.ModTime(), objects: map[journal.URI]objstore.Hash{}}
	if n.Serial < c.serial {
		return s, nil
	}
	s.snapshot, err = s.locate(base, n.Snapshot)
	if err != nil {
		return nil, err
	}
	for e, err := range s.elements(ctx, rrdpxml.KindSnapshot, s.Serial, s.snapshot) {
		if err != nil {
			return nil, err
		}
		if _, twice := s.objects[journal.URI(e.URI)]; twice {
			return nil, fmt.Errorf("%s has %.300q twice", s.path(s.snapshot), e.URI)
		}
		s.objects[journal.URI(e.URI)] = objstore.Sum(e.Content)
	}
	err = s.readDeltas(ctx, base, n.Deltas)
	slices.Reverse(s.deltas)
	return s, err
}

// readDeltas takes the listed deltas, newest first, as far as a validator could use them.
func (s *served) readDeltas(ctx context.Context, base string, listed []rrdpxml.Reference) error {
	for i, ref := range listed {
		if i == maxDeltas || ref.Serial != s.Serial-uint64(i) {
			return nil
		}
		delta, err := s.locate(base, ref)
		if err != nil {
			return err
		}
		for _, err := range s.elements(ctx, rrdpxml.KindDelta, ref.Serial, delta) {
			if errors.Is(err, rrdpxml.ErrEmptyDelta) {
				s.emptyDelta = ref.Serial
				return nil
			}
			if err != nil {
				return err
			}
		}
		s.deltas = append(s.deltas, delta)
	}
	return nil
}

func (s *served) path(f journal.SerialFile) string { return filepath.Join(s.dir, f.Path) }

func (s *served) locate(base string, ref rrdpxml.Reference) (f journal.SerialFile, err error) {
	path, below := strings.CutPrefix(ref.URI, base)
	if !below || rrdpxml.CheckPath(path) != nil {
		return f, fmt.Errorf("the notification lists %.300q, which is no plain path below %s", ref.URI, base)
	}
	f = journal.SerialFile{Path: path, Hash: ref.Hash, Verbatim: true}
	info, err := os.Stat(s.path(f))
	if err != nil {
		return f, err
	}
	f.Size = info.Size()
	return f, nil
}

// elements streams a file, which is sound only if they end without an error.
func (s *served) elements(ctx context.Context, kind rrdpxml.Kind, serial uint64, file journal.SerialFile) iter.Seq2[rrdpxml.Element, error] {
	return func(yield func(rrdpxml.Element, error) bool) {
		f, err := os.Open(s.path(file))
		if err != nil {
			yield(rrdpxml.Element{}, err)
			return
		}
		defer f.Close()
		sum := sha256.New()
		for e, err := range rrdpxml.Read(io.TeeReader(f, sum), kind, rrdpxml.Header{Session: s.Session, Serial: serial}, maxObject) {
			if err := errors.Join(err, ctx.Err()); err != nil {
				yield(rrdpxml.Element{}, fmt.Errorf("%s: %w", f.Name(), err))
				return
			}
			if !yield(e, nil) {
				return
			}
		}
		if objstore.Hash(sum.Sum(nil)) != file.Hash {
			yield(rrdpxml.Element{}, fmt.Errorf("%s: it does not have the hash that the notification gives", f.Name()))
		}
	}
}

// pdus publish the snapshot's objects.
func (s *served) pdus(ctx context.Context) iter.Seq2[journal.PDU, error] {
	return func(yield func(journal.PDU, error) bool) {
		for e, err := range s.elements(ctx, rrdpxml.KindSnapshot, s.Serial, s.snapshot) {
			if !yield(journal.PDU{URI: journal.URI(e.URI), Content: objstore.NewBlob(e.Content)}, err) {
				return
			}
		}
	}
}

// record makes Krill's serials the journal's first, with its head as the last one's
// state. All are dated now, so that their deltas stay listed for the full time.
func (s *served) record(ctx context.Context, j *journal.Journal) (err error) {
	var last *journal.Serial
	for behind := max(len(s.deltas), 1) - 1; behind >= 0; behind-- {
		next := s.serial(j, s.Serial-uint64(behind))
		if len(s.deltas) > 0 {
			next.Delta = &s.deltas[len(s.deltas)-1-behind]
		}
		if behind == 0 {
			next.Commit = j.Head().Commit().ID
			if next.Delta != nil {
				next.OldestDelta = s.Serial + 1 - uint64(len(s.deltas))
			}
			next.Snapshot, err = s.snapshotOf(ctx, j.Head())
			if err != nil {
				return err
			}
		}
		verbatim := map[string][]byte{}
		for _, f := range []*journal.SerialFile{next.Delta, next.Snapshot} {
			if f != nil && f.Verbatim {
				verbatim[f.Path], err = os.ReadFile(s.path(*f))
				if err != nil {
					return err
				}
			}
		}
		last, err = j.RecordSerial(ctx, last, next, verbatim)
		if err != nil {
			return err
		}
	}
	return nil
}

// skipTo makes the journal's head its first serial, with no deltas.
func (s *served) skipTo(ctx context.Context, j *journal.Journal, number uint64) (err error) {
	first := s.serial(j, number)
	first.Commit = j.Head().Commit().ID
	first.Snapshot, err = ownSnapshot(ctx, rrdpxml.Header{Session: s.Session, Serial: number}, j.Head())
	if err != nil {
		return err
	}
	_, err = j.RecordSerial(ctx, nil, first, nil)
	return err
}

func (s *served) serial(j *journal.Journal, number uint64) journal.Serial {
	now := j.Head().Commit().Time
	// A web server gave validators the old notification's time as Last-Modified.
	modified := time.Unix(max(now.Unix(), s.modified.Unix())+1, 0)
	return journal.Serial{Session: s.Session, Number: number, Time: now, Modified: modified, Writer: rrdpxml.Version}
}

func (s *served) snapshotOf(ctx context.Context, state *journal.State) (*journal.SerialFile, error) {
	if s.snapshot.Size <= maxVerbatimSnapshot {
		return &s.snapshot, nil
	}
	return ownSnapshot(ctx, s.Header, state)
}

// ownSnapshot describes a snapshot that pubgit writes. Caches hold Krill's bytes for
// Krill's path, so it has another.
func ownSnapshot(ctx context.Context, h rrdpxml.Header, state *journal.State) (f *journal.SerialFile, err error) {
	f = new(journal.SerialFile)
	f.Hash, f.Size, err = rrdpxml.SumSnapshot(ctx, h, state)
	f.Path = fmt.Sprintf("%s/%d-%.26s/snapshot.xml", h.Session, h.Serial, f.Hash)
	return f, err
}

package bucket

import (
	"context"
	"fmt"
	"regexp"
	"strings"
	"sync"

	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"example.org/pubgit/journal"
)

// notesPrefix holds the journal's notes of signing times that made no commit, so
// that the next writer refuses what this one would have. The journal finds the
// three methods below on its commit point.
const notesPrefix = "heard/"

// ReadNote returns a note, or nil if there is none.
func (b *Bucket) ReadNote(ctx context.Context, name string) ([]byte, error) {
	o, err := b.get(ctx, notesPrefix+name)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", journal.ErrUnavailable, err)
	}
	return o.body, nil
}

// WriteNote replaces a note. It needs no condition: a write of a deposed writer
// that lands late only leaves an earlier signing time there.
func (b *Bucket) WriteNote(ctx context.Context, name string, note []byte) error {
	if _, err := b.runningTerm(); err != nil {
		return err
	}
	if err := b.put(ctx, notesPrefix+name, section(note), s3.PutObjectInput{}); err != nil {
		return fmt.Errorf("%w: %w", journal.ErrUnavailable, err)
	}
	return nil
}

// NoteEra changes whenever the lease is taken.
func (b *Bucket) NoteEra() uint64 {
	if h := b.Newest(); h != nil {
		return h.Epoch
	}
	return 0
}

var noteName = regexp.MustCompile(`^[A-Za-z0-9_+-]+$`)

// IsNoteName reports whether name is valid for a note. Such a name is safe in a path.
func IsNoteName(name string) bool { return len(name) <= longestName && noteName.MatchString(name) }

func (b *Bucket) noteNames(ctx context.Context) (names []string, err error) {
	files, err := b.list(ctx, notesPrefix)
	for file := range files {
		if name := strings.TrimPrefix(file, notesPrefix); IsNoteName(name) {
			names = append(names, name)
		}
	}
	return names, err
}

// Notes returns all the notes, for a move out of the bucket.
func (b *Bucket) Notes(ctx context.Context) (map[string][]byte, error) {
	names, err := b.noteNames(ctx)
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	notes := map[string][]byte{}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for _, name := range names {
		g.Go(func() error {
			o, err := b.get(ctx, notesPrefix+name)
			mu.Lock()
			defer mu.Unlock()
			notes[name] = o.body
			return err
		})
	}
	return notes, g.Wait()
}

// ReplaceNotes leaves the bucket with these notes alone, for a move into it.
func (b *Bucket) ReplaceNotes(ctx context.Context, notes map[string][]byte) error {
	old, err := b.noteNames(ctx)
	if err != nil {
		return err
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(parallel)
	for _, name := range old {
		if _, kept := notes[name]; !kept {
			g.Go(func() error { return b.remove(ctx, notesPrefix+name) })
		}
	}
	for name, note := range notes {
		g.Go(func() error { return b.put(ctx, notesPrefix+name, section(note), s3.PutObjectInput{}) })
	}
	return g.Wait()
}

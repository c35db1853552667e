package bucket

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"

	"example.org/pubgit/internal/pack"
	"example.org/pubgit/objstore"
)

// prefetchSize is the largest pack that is downloaded ahead, into memory.
const prefetchSize = 2 << 20

// Fetch reads the head and gives s the packs that it lacks, so that its next
// reload reaches the head returned. Calls must not overlap.
func (b *Bucket) Fetch(ctx context.Context, s *objstore.Store) (*Head, error) {
	for missed := map[string]bool{}; ; {
		h, err := b.Read(ctx)
		if err != nil {
			return nil, err
		}
		// A slow node finds that a pack has been merged away. What it has stays,
		// and a newer head lists the rest. A pack that stays listed is lost.
		err = b.fetch(ctx, s, h)
		missing, ok := errors.AsType[*missingError](err)
		if !ok {
			return h, err
		} else if missed[missing.name] {
			return nil, fmt.Errorf("the bucket has lost a file that its head lists: %w", err)
		}
		missed[missing.name] = true
	}
}

func (b *Bucket) fetch(ctx context.Context, s *objstore.Store, h *Head) error {
	b.mu.Lock()
	local, have := b.local, s.Heads()
	b.mu.Unlock()
	if local != nil {
		if have = local.Branches; local.Version >= h.Version {
			return nil
		}
	}
	wanted := lacking(s, h.Segments)
	if len(wanted) == len(h.Segments) && h.Archive != nil && !holds(s, h.Archive.Branches) {
		settled, err := b.settled(ctx, h)
		if err != nil {
			return err
		}
		wanted = slices.Concat(lacking(s, settled), wanted)
	}
	for group := range slices.Chunk(wanted, parallel) {
		if err := b.addPacks(ctx, s, group); err != nil {
			return err
		}
	}
	for branch, id := range have {
		if err := descend(ctx, s, h.Branches[branch], id, func(objstore.ID) {}); err != nil {
			return fmt.Errorf("%s, branch %s: %w", b.url, branch, err)
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.local = later(b.local, h)
	return nil
}

// holds reports whether s has the commits. Packs are added in the order of
// history, so it then has all that they need.
func holds(s *objstore.Store, branches objstore.Heads) bool {
	for _, id := range branches {
		if _, err := s.ReadCommit(id); err != nil {
			return false
		}
	}
	return true
}

func lacking(s *objstore.Store, segments []segment) []segment {
	i := len(segments)
	for i > 0 && !holds(s, segments[i-1].Branches) {
		i--
	}
	return segments[i:]
}

// descend visits the commits from head back to base, without base. It returns
// [ErrRewound] if base is neither among head's ancestors nor zero.
func descend(ctx context.Context, s *objstore.Store, head, base objstore.ID, visit func(objstore.ID)) error {
	for id := head; id != base; {
		if id.IsZero() {
			return ErrRewound
		}
		visit(id)
		commit, err := s.ReadCommit(id)
		if err != nil {
			return err
		}
		_, parent, err := pack.CommitLinks(commit)
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		id = objstore.ID(parent)
	}
	return nil
}

// addPacks downloads the small packs together, and adds all in order.
func (b *Bucket) addPacks(ctx context.Context, s *objstore.Store, segments []segment) error {
	small := make([]bytes.Buffer, len(segments))
	g, together := errgroup.WithContext(ctx)
	for i, seg := range segments {
		if seg.Size <= prefetchSize {
			g.Go(func() error { return b.download(together, seg, &small[i]) })
		}
	}
	if err := g.Wait(); err != nil {
		return err
	}
	for i, seg := range segments {
		var err error
		if seg.Size <= prefetchSize {
			err = s.AddPack(&small[i])
		} else {
			err = b.streamPack(ctx, s, seg)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// streamPack relies on AddPack reading to the end before it parses anything: a
// wrong hash is an error in place of that end.
func (b *Bucket) streamPack(ctx context.Context, s *objstore.Store, seg segment) error {
	b.options.Logger.Info("downloading a pack", "name", seg.Name, "bytes", seg.Size)
	r, w := io.Pipe()
	done := make(chan struct{})
	go func() {
		defer close(done)
		w.CloseWithError(b.download(ctx, seg, w))
	}()
	defer func() { _ = r.Close(); <-done }()
	return s.AddPack(r)
}

// A missingError says that a listed file is not in the bucket.
type missingError struct {
	name string
	err  error
}

func (e *missingError) Error() string { return e.err.Error() }

// download copies a file to w, and fails unless it is what the head says.
func (b *Bucket) download(ctx context.Context, s segment, w io.Writer) error {
	sum, left := sha256.New(), s.Size
	for _, name := range b.shape.pieces(s) {
		body, err := b.open(ctx, name)
		if isMissing(err) {
			return &missingError{name, err}
		} else if err != nil {
			return err
		}
		n, err := io.Copy(io.MultiWriter(w, sum), io.LimitReader(body, left))
		if _ = body.Close(); err != nil {
			return fmt.Errorf("downloading %s/%s: %w", b.url, name, err)
		}
		left -= n
	}
	if objstore.Hash(sum.Sum(nil)) != s.Hash {
		return fmt.Errorf("%s/%s was damaged or altered: its SHA-256 is not the one that the head lists", b.url, s.Name)
	}
	return nil
}

// An archive is a file that lists settled segments, oldest first.
type archive struct {
	name     string
	segments []segment
}

// settled returns the segments in h's archive. The caller must not change them.
func (b *Bucket) settled(ctx context.Context, h *Head) ([]segment, error) {
	if h.Archive == nil {
		return nil, nil
	}
	b.mu.Lock()
	a := b.archive
	b.mu.Unlock()
	if a.name == h.Archive.Name {
		return a.segments, nil
	}
	a = archive{name: h.Archive.Name}
	var text bytes.Buffer
	if err := b.download(ctx, *h.Archive, &text); err != nil {
		return nil, err
	}
	if err := json.Unmarshal(text.Bytes(), &a.segments); err != nil {
		return nil, fmt.Errorf("%s/%s: %w", b.url, a.name, err)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.archive = a
	return a.segments, nil
}

// uploadArchive writes h's archive again, with more segments at its end.
func (b *Bucket) uploadArchive(ctx context.Context, name string, h *Head, more ...segment) (*segment, error) {
	settled, err := b.settled(ctx, h)
	if err != nil {
		return nil, err
	}
	text, err := json.Marshal(slices.Concat(settled, more))
	if err != nil {
		return nil, err
	}
	s, err := b.upload(ctx, name, section(text))
	s.Branches = more[len(more)-1].Branches
	return &s, err
}

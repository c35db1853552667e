package bucket

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"example.org/pubgit/objstore"
)

// ErrOccupied says that a repository cannot move in, because one is there.
var ErrOccupied = errors.New("it already holds a repository")

// An Arrival is a repository that has been uploaded, and lacks only its head.
type Arrival struct {
	bucket    *Bucket
	old, next *Head
}

// Upload sends the history in s to a bucket that is empty, or that node took
// this repository out of. Nobody can see it there before [Arrival.Commit].
func (b *Bucket) Upload(ctx context.Context, s *objstore.Store, node string) (*Arrival, error) {
	old, err := b.Read(ctx)
	switch {
	case errors.Is(err, ErrEmpty):
		old = &Head{Key: b.options.Trust, Branches: objstore.Heads{}}
	case errors.Is(err, ErrOtherKey):
		return nil, b.occupiedByOther()
	case err == nil && old.MovedTo != node:
		return nil, fmt.Errorf("%s: %w", b.url, ErrOccupied)
	case err != nil:
		return nil, err
	}
	if err := b.Probe(ctx); err != nil {
		return nil, err
	}
	next := old.successor()
	next.Epoch, next.MovedTo = old.Epoch+1, ""
	heads := s.Heads()
	// Other branches, which an operator may have made with git, stay behind.
	for _, branch := range []string{"main", "rrdp"} {
		if err := b.uploadBranch(ctx, s, next, branch, heads[branch]); err != nil {
			return nil, fmt.Errorf("branch %s: %w", branch, err)
		}
	}
	// Much history goes straight to the archive.
	if _, full := b.shape.fill(next.Segments, 0, len(next.Segments)); full {
		if next.Archive, err = b.uploadArchive(ctx, newName(next.Epoch, "json"), old, next.Segments...); err != nil {
			return nil, err
		}
		next.Segments = []segment{}
	}
	return &Arrival{b, old, next}, nil
}

// uploadBranch takes h's branch to head, in packs of about the settled size.
func (b *Bucket) uploadBranch(ctx context.Context, s *objstore.Store, h *Head, branch string, head objstore.ID) error {
	var commits []objstore.ID
	if err := descend(ctx, s, head, h.Branches[branch], func(id objstore.ID) { commits = append(commits, id) }); err != nil {
		return err
	}
	slices.Reverse(commits)
	for count := int64(64); len(commits) > 0; {
		count = min(count, int64(len(commits)))
		to := maps.Clone(h.Branches)
		to[branch], commits = commits[count-1], commits[count:]
		seg, err := b.uploadRange(ctx, s, newName(h.Epoch, "pack"), h.Branches, to)
		if err != nil {
			return err
		}
		b.options.Logger.Info("uploaded a pack", "branch", branch, "bytes", seg.Size, "commits_left", len(commits))
		h.Branches, h.Segments = to, append(h.Segments, seg)
		count = max(1, min(8*count, count*b.shape.settledSize/seg.Size))
	}
	return nil
}

// Commit makes the bucket the repository's home. After [ErrOtherKey] that has
// not happened; after another error it may have.
func (a *Arrival) Commit(ctx context.Context) error {
	err := a.bucket.write(ctx, a.old, a.next)
	if !errors.Is(err, errConflict) {
		return err
	}
	// If the head is this repository's, our write may have landed, and a waiting
	// node have taken the lease since.
	if _, err = a.bucket.Read(ctx); errors.Is(err, ErrOtherKey) {
		return a.bucket.occupiedByOther()
	}
	return err
}

func (b *Bucket) occupiedByOther() error {
	return fmt.Errorf("%s: %w; %w", b.url, ErrOccupied, ErrOtherKey)
}

// Leave fences every node for good, if h is still the head, and names node as
// the repository's new home. h must have been fetched.
func (b *Bucket) Leave(ctx context.Context, h *Head, node string) error {
	if err := b.mayReplace(ctx, h); err != nil {
		return err
	}
	next := h.successor()
	next.Epoch, next.Lease, next.MovedTo = h.Epoch+1, nil, node
	return deposed(b.write(ctx, h, next))
}

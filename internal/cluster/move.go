package cluster

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"example.org/pubgit/internal/bucket"
	"example.org/pubgit/objstore"
)

// Join makes, at gitDir, a cache of the repository in a bucket. accept sees that
// repository's signing key before any pack is downloaded, and may refuse it.
func Join(ctx context.Context, gitDir string, u bucket.URL, accept func(ed25519.PublicKey) error, options Options) (m *Membership, err error) {
	b, err := options.connect(ctx, u, nil)
	if err != nil {
		return nil, err
	}
	h, err := b.Read(ctx)
	if err == nil && h.MovedTo != "" {
		err = fmt.Errorf("%s: %w", u, bucket.ErrMoved)
	}
	if err == nil && accept != nil {
		err = accept(h.Key)
	}
	if err == nil && options.Key != nil {
		err = b.Probe(ctx)
	}
	if err == nil {
		err = objstore.Create(gitDir)
	}
	if err != nil {
		return nil, err
	}
	m = &Membership{Store: u, Node: rand.Text(), Key: h.Key, Replica: options.Key == nil}
	store, err := objstore.Open(ctx, gitDir, objstore.Options{CommitPoint: b, Logger: options.Logger})
	if err != nil {
		return nil, err
	}
	_, err = catchUp(ctx, b, store)
	return m, errors.Join(err, store.Close(), m.save(gitDir))
}

func catchUp(ctx context.Context, b *bucket.Bucket, store *objstore.Store) (*bucket.Head, error) {
	h, err := b.Fetch(ctx, store)
	if err == nil {
		_, err = store.Reload(ctx)
	}
	return h, err
}

// MoveIn makes a bucket the home of the repository at gitDir, which becomes a
// cache of it. It can be repeated after a failure.
//
// The directory stops being a repository of its own before the bucket starts, so
// at no moment can both be written.
func MoveIn(ctx context.Context, gitDir string, u bucket.URL, options Options) (err error) {
	store, err := objstore.Open(ctx, gitDir, objstore.Options{Logger: options.Logger})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	m, err := ReadMembership(gitDir)
	if err != nil {
		return err
	}
	resumed := m != nil
	if resumed && (!m.Arriving || m.Store != u) {
		return fmt.Errorf(`the repository is in %s already; to take it elsewhere, first run "pubgit store move local"`, m.Store)
	}
	// Only the directory that took the repository out of a bucket may put it back.
	former, err := readMembership(filepath.Join(gitDir, formerFile))
	if err != nil {
		return err
	}
	m = &Membership{
		Store: u, Node: cmp.Or(m, former, &Membership{Node: rand.Text()}).Node,
		Key: options.Key.Public().(ed25519.PublicKey), Arriving: true,
	}
	b, err := options.connect(ctx, u, m.Key)
	if err != nil {
		return err
	}
	if h, err := b.Read(ctx); !resumed || err != nil || h.MovedTo != "" {
		if err := arrive(ctx, gitDir, b, store, m); err != nil {
			return err
		}
	}
	m.Arriving = false
	return m.save(gitDir)
}

func arrive(ctx context.Context, gitDir string, b *bucket.Bucket, store *objstore.Store, m *Membership) error {
	arrival, err := b.Upload(ctx, store, m.Node)
	if err == nil {
		if err = m.save(gitDir); err == nil {
			err = arrival.Commit(ctx)
		}
	}
	// Only another repository's head proves that no write of ours landed, or will.
	if errors.Is(err, bucket.ErrOtherKey) {
		if now, _ := ReadMembership(gitDir); now != nil {
			err = errors.Join(err, m.end(gitDir))
		}
	}
	return err
}

// MoveOut makes the cache at gitDir the repository's home, and fences every other
// node. It can be repeated after a failure.
//
// The bucket stops being writable before the directory starts.
func MoveOut(ctx context.Context, gitDir string, options Options) (err error) {
	m, err := ReadMembership(gitDir)
	switch {
	case err != nil:
		return err
	case m == nil:
		return errors.New("the repository is on this disk already")
	case m.Arriving:
		return interrupted(m)
	}
	b, err := options.connect(ctx, m.Store, m.Key)
	if err != nil {
		return err
	}
	store, err := objstore.Open(ctx, gitDir, objstore.Options{CommitPoint: b, Logger: options.Logger})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	h, err := catchUp(ctx, b, store)
	switch {
	case err != nil:
		return err
	case h.MovedTo == m.Node:
		return m.end(gitDir)
	case h.Lease != nil && h.Lease.Node != m.Node:
		// A live writer shows itself within this time, and the write below fails.
		select {
		case <-time.After(h.Lease.Duration()):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if err := b.Leave(ctx, h, m.Node); errors.Is(err, bucket.ErrDeposed) {
		return errors.New("another node is writing: stop every node that has the keys, and try again")
	} else if err != nil {
		return err
	}
	return m.end(gitDir)
}

func interrupted(m *Membership) error {
	return fmt.Errorf(`the move into %s was interrupted: finish it with "pubgit store move %[1]s"`, m.Store)
}

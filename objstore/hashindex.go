package objstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"example.org/pubgit/internal/indexdb"
	"example.org/pubgit/internal/pack"
)

const (
	hashBucket  = "sha256" // SHA-256 -> git id
	stampBucket = "stamp"  // branch -> the commit indexed last

	indexInterval = 15 * time.Second
	// Sorting many entries makes neighbours share a page. Writing them in small
	// transactions bounds memory, and how long a commit's fsync waits for ours.
	indexSortSize  = 200_000
	indexWriteSize = 1000
)

// A hashIndex maps SHA-256 to git's ids. It trails the branches, so that a
// commit never waits for it, and catches up when a lookup misses.
type hashIndex struct {
	store *Store
	db    *indexdb.DB
	mu    sync.Mutex // held while catching up
}

type indexEntry struct {
	hash Hash
	id   ID
}

func openHashIndex(s *Store, dir string) (*hashIndex, error) {
	db, err := indexdb.Open(filepath.Join(dir, "sha256.db"), hashBucket, stampBucket)
	if err != nil {
		return nil, err
	}
	return &hashIndex{store: s, db: db}, nil
}

func (x *hashIndex) follow(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(indexInterval):
		}
		if err := x.catchUp(ctx); err != nil && ctx.Err() == nil {
			x.store.log.Warn("the SHA-256 index is behind", "error", err)
		}
	}
}

func (x *hashIndex) lookup(hash Hash) (ID, error) {
	id, err := x.get(hashBucket, hash[:])
	if err == nil && id.IsZero() {
		if err = x.catchUp(context.Background()); err == nil {
			id, err = x.get(hashBucket, hash[:])
		}
	}
	if err == nil && id.IsZero() {
		err = fmt.Errorf("SHA-256 %s: %w", hash, ErrNotFound)
	}
	return id, err
}

func (x *hashIndex) get(bucket string, key []byte) (id ID, err error) {
	err = x.db.View(func(tx *bolt.Tx) error {
		copy(id[:], tx.Bucket([]byte(bucket)).Get(key))
		return nil
	})
	return id, err
}

func (x *hashIndex) catchUp(ctx context.Context) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	var err error
	for branch, head := range x.store.Heads() {
		err = errors.Join(err, x.catchUpBranch(ctx, branch, head))
	}
	return err
}

// catchUpBranch walks to the root if the stamp is from another history. What
// that history left in the index does no harm: Get checks what it reads.
func (x *hashIndex) catchUpBranch(ctx context.Context, branch string, head ID) error {
	stamp, err := x.get(stampBucket, []byte(branch))
	if err != nil || stamp == head {
		return err
	}
	var entries []indexEntry
	err = x.store.walk(ctx, head, func(id ID) bool { return id == stamp }, func(t pack.Type, id pack.ID) error {
		if t != pack.Blob {
			return nil
		}
		data, err := x.store.ReadBlob(ID(id))
		if err != nil {
			return err
		}
		if entries = append(entries, indexEntry{Sum(data), ID(id)}); len(entries) == indexSortSize {
			err, entries = x.write(ctx, entries), entries[:0]
		}
		return errors.Join(err, ctx.Err())
	})
	if err == nil {
		err = x.write(ctx, entries)
	}
	if err != nil {
		return err
	}
	return x.db.Update(func(tx *bolt.Tx) error { return tx.Bucket([]byte(stampBucket)).Put([]byte(branch), head[:]) })
}

func (x *hashIndex) write(ctx context.Context, entries []indexEntry) error {
	slices.SortFunc(entries, func(a, b indexEntry) int { return bytes.Compare(a.hash[:], b.hash[:]) })
	for chunk := range slices.Chunk(entries, indexWriteSize) {
		err := x.db.Update(func(tx *bolt.Tx) error {
			bucket := tx.Bucket([]byte(hashBucket))
			for i := range chunk {
				if err := bucket.Put(chunk[i].hash[:], chunk[i].id[:]); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
		x.db.Forget()
		if err != nil {
			return err
		}
	}
	return nil
}

// Package clone opens an auditor's git clone as a journal that can be read. It needs no
// keys, no settings and no server, and moves no ref.
package clone

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/disk/gitdir"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Clone is an open clone. [journal.Journal.Reload] takes in a later "git fetch".
type Clone struct {
	Journal *journal.Journal
	History *history.History
	// Scratch is a folder that this process alone uses.
	Scratch string

	release func()
}

// Open opens the clone at path, bare or not, and with it any bundles of older history.
func Open(ctx context.Context, path string, bundles []string, log *slog.Logger) (*Clone, error) {
	repository, err := gitdir.Find(path)
	if err != nil {
		return nil, err
	}
	indexDir, release, err := claimIndexDir(repository, len(bundles) == 0 && !verify.IsServersOwn(path))
	if err != nil {
		return nil, fmt.Errorf("finding a place for the indexes: %w", err)
	}
	options := objstore.Options{ReadOnly: true, Archive: &objstore.Archive{Bundles: bundles}, IndexDir: indexDir, CommitPoint: fetched(path), Logger: log}
	j, err := journal.Open(ctx, repository.Common, journal.Options{Options: options})
	if err != nil {
		release()
		return nil, fmt.Errorf("reading %s as a clone of a journal: %w", path, err)
	}
	return &Clone{j, history.Open(j, indexDir, log), indexDir, release}, nil
}

// Close saves the indexes.
func (c *Clone) Close() error {
	defer c.release()
	return errors.Join(c.History.Close(), c.Journal.Close())
}

// fetched is the path of a clone, whose branches are the newest that it has fetched.
type fetched string

func (f fetched) Load(ctx context.Context, s *objstore.Store) (objstore.Heads, error) {
	return verify.NewestHeads(ctx, string(f), s)
}

func (fetched) Advance(context.Context, objstore.Move) error { return objstore.ErrReadOnly }

// claimIndexDir returns a folder that no other process uses. It is in the git directory if
// it is to be kept, can be written and is free. Otherwise it is a temporary one.
func claimIndexDir(r gitdir.Repository, keep bool) (dir string, release func(), err error) {
	if keep {
		dir = filepath.Join(r.Common, verify.StateDir, "index")
		if lock, err := lockIndexDir(r, dir); err == nil {
			return dir, func() { _ = lock.Close() }, nil
		}
	}
	dir, err = os.MkdirTemp("", "pubgit-index-")
	return dir, func() { _ = os.RemoveAll(dir) }, err
}

func lockIndexDir(r gitdir.Repository, dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.Access(dir, unix.W_OK)); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	if err := emptyUnlessOf(r, dir); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

// emptyUnlessOf removes indexes that were made before the clone was deepened, or for
// another folder: one that came in a copy from someone else could hide commits.
func emptyUnlessOf(r gitdir.Repository, dir string) error {
	identity, err := r.Identity()
	if err != nil {
		return err
	}
	shallow, _ := os.ReadFile(filepath.Join(r.Common, "shallow")) // most clones have none
	stamp, want := filepath.Join(dir, "made-for"), identity+"\n"+string(shallow)
	if text, _ := os.ReadFile(stamp); string(text) == want {
		return nil
	}
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, e.Name())))
	}
	if err != nil {
		return err
	}
	return os.WriteFile(stamp, []byte(want), 0o644)
}

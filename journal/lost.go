package journal

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/objstore"
)

// lostHashes has the SHA-256 of lost blobs, by git id, as commit messages give it.
var lostHashes, _ = lru.New[objstore.ID, objstore.Hash](1 << 16)

// statOfLost lets a lost file be listed, replaced and withdrawn. Its size is
// unknown, and counts as zero. cause is the error of its read.
func (t trees) statOfLost(id objstore.ID, cause error) (*fileStat, error) {
	if hash, ok := lostHashes.Get(id); ok {
		return &fileStat{hash: hash, lost: cause}, nil
	}
	for gap, err := range t.store.Gaps(context.Background()) {
		if err != nil {
			return nil, errors.Join(cause, err)
		}
		c, err := t.readWhole(gap.Commit)
		if err != nil {
			return nil, errors.Join(cause, err)
		}
		written := c.written()
		for path, missing := range gap.Blobs {
			if hash, ok := written[withoutShards(path)]; ok {
				lostHashes.Add(missing, hash)
			}
		}
		if hash, ok := lostHashes.Get(id); ok {
			return &fileStat{hash: hash, lost: cause}, nil
		}
	}
	return nil, cause
}

// written returns the hash of each file that the commit writes, by its path.
func (c *Commit) written() map[string]objstore.Hash {
	files := c.edits()
	maps.DeleteFunc(files, func(_ string, hash objstore.Hash) bool { return hash.IsZero() })
	return files
}

// edits is like [Commit.written], but adds a zero hash for each file that the
// commit removes.
func (c *Commit) edits() map[string]objstore.Hash {
	files := make(map[string]objstore.Hash, len(c.Changes)+len(c.files))
	for _, change := range c.Changes {
		files[objectsDir+"/"+strings.TrimPrefix(string(change.URI), scheme)] = change.Hash
	}
	for _, f := range c.files {
		files[f.path] = f.hash
	}
	return files
}

func withoutShards(path string) string {
	return strings.Join(slices.DeleteFunc(strings.Split(path, "/"), func(name string) bool { return strings.HasPrefix(name, "@") }), "/")
}

// addStandIns reserves the base of each lost registration, so that the other
// publishers can go on.
func (s *State) addStandIns(r *registry) error {
	for _, file := range r.lost {
		h := handleOfFile(file.key)
		bases, err := s.likelyBases(r, h)
		if err != nil {
			return err
		}
		if len(bases) == 0 {
			return fmt.Errorf("%s/%s: %w", publishersDir, file.key, damage.ErrLost)
		}
		for _, base := range bases {
			r.byBase.Set(&Publisher{Handle: h, Base: base})
		}
	}
	return nil
}

// likelyBases returns the directories with objects that are named for a handle, just below
// an rsync base, and are no other publisher's base. It returns none if one lies inside
// another's base, since that publisher might list or withdraw what is not its own.
func (s *State) likelyBases(r *registry, h Handle) (bases []Base, err error) {
	for _, top := range s.config.RsyncBases() {
		base := top + Base(h) + "/"
		dir, _, err := s.dir(base)
		if err != nil {
			return nil, err
		}
		if dir == nil || r.isBase(base) {
			continue
		}
		if r.owner(URI(base)+"any") != "" {
			return nil, nil
		}
		bases = append(bases, base)
	}
	return bases, nil
}

// isCurrent reports whether r describes dir, and its lost files are all still lost.
func (s *State) isCurrent(r *registry, dir *entry) bool {
	return r.describes(dir) && !slices.ContainsFunc(r.lost, func(file *entry) bool {
		_, err := s.bytes(file)
		return !isLost(err)
	})
}

// isLost reports whether err is that of an object of which no copy is left.
func isLost(err error) bool { return errors.Is(err, damage.ErrLost) }

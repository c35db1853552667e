package objstore

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/go-git/go-git/v5/plumbing/format/objfile"

	"example.org/pubgit/internal/pack"
)

// Get returns the object with a hash, from any point in history.
func (s *Store) Get(hash Hash) ([]byte, error) {
	if s.index == nil {
		return nil, errors.New("the repository was opened without its SHA-256 index")
	}
	id, err := s.index.lookup(hash)
	if err != nil {
		return nil, err
	}
	data, err := s.ReadBlob(id)
	if err == nil && Sum(data) != hash {
		return nil, fmt.Errorf("object %s is damaged: its SHA-256 is %s", hash, Sum(data))
	}
	return data, err
}

// ReadBlob returns a blob by its git id. The caller must not change the bytes.
func (s *Store) ReadBlob(id ID) ([]byte, error) { return s.readAs(pack.Blob, id) }

// ReadTree is [Store.ReadBlob] for a tree, in git's encoding.
func (s *Store) ReadTree(id ID) ([]byte, error) { return s.readAs(pack.Tree, id) }

// ReadCommit is [Store.ReadBlob] for a commit, in git's encoding.
func (s *Store) ReadCommit(id ID) ([]byte, error) { return s.readAs(pack.Commit, id) }

func (s *Store) readAs(want pack.Type, id ID) ([]byte, error) {
	t, data, err := s.read(pack.ID(id))
	if err == nil && t != want {
		return nil, fmt.Errorf("%s is a %s and not a %s: %w", id, t, want, ErrNotFound)
	}
	return data, err
}

func (s *Store) read(id pack.ID) (pack.Type, []byte, error) {
	t, data, err := s.readUnchecked(id)
	if errors.Is(err, ErrNotFound) && s.lock == nil {
		// The writer, or git, may have repacked since we looked.
		if err = s.packs.scan(); err == nil {
			t, data, err = s.readUnchecked(id)
		}
	}
	if err == nil && pack.Sum(t, data) != id {
		return 0, nil, fmt.Errorf("git object %s is damaged: its bytes have the id %s", id, pack.Sum(t, data))
	}
	return t, data, err
}

func (s *Store) readUnchecked(id pack.ID) (pack.Type, []byte, error) {
	if p := s.packs.find(ID(id)); p != nil {
		defer p.Release()
		return p.Read(id)
	}
	// We write no loose objects, but stock git does, in a fetch or a gc.
	hex := id.String()
	f, err := os.Open(filepath.Join(s.dir, "objects", hex[:2], hex[2:]))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil, fmt.Errorf("git object %s: %w", id, ErrNotFound)
	} else if err != nil {
		return 0, nil, err
	}
	defer f.Close()
	t, data, err := readLoose(f)
	if err != nil {
		return 0, nil, fmt.Errorf("git object %s is damaged: %w", id, err)
	}
	return t, data, nil
}

func readLoose(f io.Reader) (pack.Type, []byte, error) {
	r, err := objfile.NewReader(f)
	if err != nil {
		return 0, nil, err
	}
	defer r.Close()
	t, size, err := r.Header()
	if err != nil {
		return 0, nil, err
	}
	data, err := io.ReadAll(io.LimitReader(r, size))
	return t, data, err
}

// looseIDs lists the loose objects whose ids start with prefix.
func (s *Store) looseIDs(prefix string) (ids []pack.ID) {
	paths, _ := fs.Glob(os.DirFS(filepath.Join(s.dir, "objects")), "??/*")
	for _, path := range paths {
		hex := strings.Replace(path, "/", "", 1)
		if id, err := ParseID(hex); err == nil && strings.HasPrefix(hex, prefix) {
			ids = append(ids, pack.ID(id))
		}
	}
	return ids
}

// WithPrefix returns the git ids that start with some lower-case hex digits.
func (s *Store) WithPrefix(prefix string) (ids []ID) {
	packs, release := s.packs.hold()
	defer release()
	found := s.looseIDs(prefix)
	for _, p := range packs {
		found = append(found, p.WithPrefix(prefix)...)
	}
	for _, id := range found {
		if !slices.Contains(ids, ID(id)) {
			ids = append(ids, ID(id))
		}
	}
	return ids
}

// Package gitdir reads how stock git has laid a repository out: where its folders
// are, its settings and its refs. It reads no objects, and changes nothing.
package gitdir

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/go-git/go-git/v5/plumbing/format/config"

	"example.org/pubgit/internal/disk/paths"
)

// A Repository is the folders of a repository, bare or not.
type Repository struct {
	// Common has the objects, the branches and the settings.
	Common string
	// Own has HEAD and FETCH_HEAD. It is Common, except in a linked work tree.
	Own string
}

// Find returns the repository at path: a bare one, a work tree, or its .git.
func Find(path string) (Repository, error) {
	if err := paths.Folder(path); err != nil {
		return Repository{}, fmt.Errorf("%s is not a git repository: %w", path, err)
	}
	dir := path
	if info, err := os.Stat(filepath.Join(path, ".git")); err == nil {
		dir = filepath.Join(path, ".git")
		if !info.IsDir() {
			dir, err = followLink(dir, "gitdir: ")
			if err != nil {
				return Repository{}, err
			}
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "HEAD")); err != nil {
		return Repository{}, notRepository(path, err)
	}
	common, err := followLink(filepath.Join(dir, "commondir"), "")
	if errors.Is(err, fs.ErrNotExist) {
		return Repository{Common: dir, Own: dir}, nil
	}
	return Repository{Common: common, Own: dir}, err
}

// notRepository names the repository that is one folder away, if there is one.
func notRepository(path string, err error) error {
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if journal := filepath.Join(path, "journal.git"); paths.Folder(journal) == nil {
		return fmt.Errorf("%s is not a git repository, but %s is; a data directory goes in --data", path, journal)
	}
	return fmt.Errorf("%s is not a git repository: it has neither .git nor HEAD; name the top folder of a clone", path)
}

// followLink reads a file that has a prefix and then a folder's path.
func followLink(file, prefix string) (string, error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return "", err
	}
	target, ok := strings.CutPrefix(strings.TrimRight(string(text), "\r\n"), prefix)
	if !ok {
		return "", fmt.Errorf("%s does not name a git repository", file)
	}
	return resolve(filepath.Dir(file), target), nil
}

func resolve(from, path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	if physical, err := filepath.EvalSymlinks(from); err == nil {
		from = physical // ".." leads out of the folder itself, not out of a link to it
	}
	return filepath.Join(from, path)
}

// readOptional returns nil for a file that is not there.
func readOptional(path string) ([]byte, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// ObjectDirs returns a repository's folder of objects, and then those that it
// borrows from, as after "git clone --shared" or "--reference".
func ObjectDirs(gitDir string) ([]string, error) {
	dirs := []string{filepath.Join(gitDir, "objects")}
	for i := 0; i < len(dirs); i++ {
		text, err := readOptional(filepath.Join(dirs[i], "info", "alternates"))
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(string(text)) {
			line = strings.TrimRight(line, "\r\n")
			if line == "" || line[0] == '#' {
				continue
			}
			if unquoted, err := strconv.Unquote(line); err == nil {
				line = unquoted
			}
			if dir := resolve(dirs[i], line); !slices.Contains(dirs, dir) {
				dirs = append(dirs, dir)
			}
		}
	}
	return dirs, nil
}

// Config returns the repository's own settings, without those that they include.
func (r Repository) Config() (*config.Config, error) {
	path := filepath.Join(r.Common, "config")
	text, err := readOptional(path)
	if err != nil {
		return nil, err
	}
	settings := config.New()
	if err := config.NewDecoder(bytes.NewReader(text)).Decode(settings); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return settings, nil
}

package node

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/rsync"
	"example.org/pubgit/journal"
)

// A Dir is a data directory.
type Dir string

func (d Dir) join(name ...string) string {
	return filepath.Join(append([]string{string(d)}, name...)...)
}

// Journal returns the path of the git repository.
func (d Dir) Journal() string { return d.join("journal.git") }

// Keys returns the folder of private keys.
func (d Dir) Keys() string { return d.join("keys") }

// Index returns the folder of rebuildable indexes.
func (d Dir) Index() string { return d.join("index") }

// RRDP returns the folder of RRDP files.
func (d Dir) RRDP() string { return d.join("rrdp") }

// Rsync returns the folder of rsync trees.
func (d Dir) Rsync() string { return d.join("rsync") }

// Run returns the private folder of a running server's socket and spool.
func (d Dir) Run() string { return d.join("run") }

// ErrNoRepository says that a directory was never initialised, or is not mounted.
var ErrNoRepository = errors.New("no pubgit repository")

// Check returns [ErrNoRepository] unless the directory holds a journal.
func (d Dir) Check() error {
	_, err := os.Stat(d.Journal())
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w in %s: %s", ErrNoRepository, d, d.whyNone())
	}
	if err != nil {
		return cmp.Or(paths.Folder(string(d)), err)
	}
	return nil
}

func (d Dir) whyNone() string {
	parent := Dir(filepath.Dir(string(d)))
	switch {
	case missing(string(d)):
		return `that folder does not exist; check --data and that its disk is mounted; only "pubgit init" makes a new one`
	case !missing(parent.Journal()) && !missing(parent.Keys()):
		return "the data directory is the folder above it, " + string(parent)
	case !missing(d.join(".git")) || !missing(d.join("HEAD")):
		return "it is a git repository; the commands that read history take a clone with --repo"
	case !missing(d.join("client")):
		return `it is the directory of a "pubgit client"; name the server's`
	}
	return `check --data and that its disk is mounted; only "pubgit init" makes a new one`
}

// CheckAccess fails for a user who may not read the keys, and to whom they would seem lost.
func (d Dir) CheckAccess() error {
	if _, err := os.ReadDir(d.Keys()); errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: run this as the user who owns %s", err, d)
	}
	return nil
}

// DemoState returns the file that only the directory of a "pubgit demo" has.
func (d Dir) DemoState() string { return d.join("demo", "ca.json") }

// IsDemo reports whether a "pubgit demo" has used the directory.
func (d Dir) IsDemo() bool {
	_, err := os.Stat(d.DemoState())
	return err == nil
}

// RsyncdConf returns the path of the rsync daemon's configuration.
func (d Dir) RsyncdConf() string { return d.join("rsyncd.conf") }

// WriteRsyncdConf writes that file, unless the operator has edited it. It fails if an
// edited one lacks a module that was added.
func (d Dir) WriteRsyncdConf(c journal.Config) error {
	old, err := os.ReadFile(d.RsyncdConf())
	if err == nil && !rsync.IsUnedited(string(old), d.Rsync()) {
		return rsync.CheckSections(string(old), d.Rsync(), c)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	text, err := rsync.Config(d.Rsync(), c)
	if err != nil || text == string(old) {
		return err
	}
	return durable.WriteFile(d.RsyncdConf(), []byte(text), 0o644)
}

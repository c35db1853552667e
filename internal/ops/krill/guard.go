package krill

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/objstore"
)

// checkTarget refuses a data directory that is in use, or lies within one of
// Krill's.
func checkTarget(dir node.Dir, sources ...string) error {
	// The part of the path that exists decides, wherever its links lead.
	path, err := filepath.Abs(string(dir))
	if err != nil {
		return err
	}
	for !exists(path) {
		path = filepath.Dir(path)
	}
	path, err = filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		above, _ := os.Stat(path) // nil is the same as no file
		for _, source := range sources {
			if info, err := os.Stat(source); err == nil && os.SameFile(info, above) {
				return fmt.Errorf("%s lies within Krill's %s, which an import never writes to: give another --data", dir, source)
			}
		}
	}
	if exists(dir.Journal()) || exists(dir.Keys()) {
		return fmt.Errorf("%s already holds a repository or keys: an import makes a new one, with no init before it", dir)
	}
	return nil
}

// checkStopped looks for the process in Krill's pid file, which outlives it.
func checkStopped(path string) error {
	text, _ := os.ReadFile(path) // it can be configured to be elsewhere
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return nil
	}
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if _, state, isKrill := strings.Cut(string(stat), " (krill) "); isKrill && !strings.HasPrefix(state, "Z") {
		return fmt.Errorf("the Krill in %s is still running, as process %d: stop it first, or if this is a copy of its data, delete that file", path, pid)
	}
	return nil
}

// fingerprint changes whenever Krill records anything. It gives away a Krill that
// [checkStopped] cannot see, as in a container or on a system without /proc.
func fingerprint(dir string) objstore.Hash {
	sum := sha256.New()
	for _, store := range []string{accessDir, contentDir} {
		entries, _ := os.ReadDir(filepath.Join(dir, store)) // reading it says what is wrong
		for _, e := range entries {
			if info, err := e.Info(); err == nil {
				fmt.Fprintln(sum, e.Name(), info.Size(), info.ModTime().UnixNano())
			}
		}
	}
	return objstore.Hash(sum.Sum(nil))
}

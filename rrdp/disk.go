package rrdp

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/durable"
)

// gzipSuffix marks the compressed sibling that every file has.
const gzipSuffix = ".gz"

func variant(path string, compressed bool) string {
	if compressed {
		return path + gzipSuffix
	}
	return path
}

// disk is the directory of files. Anything in it may vanish at any time.
type disk struct {
	dir    string
	budget int64
	ledger *damage.Ledger
	// notificationNames are notification.xml, and any other name that the repository has for it.
	notificationNames []string
	// writing is shared by those who add files, and excludes a sweep.
	writing sync.RWMutex
	// untidy says that files may be stray, or missing.
	untidy atomic.Bool
	// layout is that of the newest snapshot made here, and saved the one on disk.
	layout, saved atomic.Pointer[layout]

	mu sync.Mutex
	// pinned are the paths that the notification on disk names.
	pinned map[string]bool
	// snapshots are those on disk, in the order in which to remove them.
	snapshots []storedSnapshot
	used      int64

	// checksMu guards what is known of each file and each gzip. It is taken after mu.
	checksMu sync.Mutex
	good     map[string]*blocks
	damaged  map[string]bool
}

type storedSnapshot struct {
	path string
	size int64
}

func (d *disk) path(name string) string { return filepath.Join(d.dir, name) }

// sizeOf returns the size of a plain file, or -1.
func (d *disk) sizeOf(name string) int64 {
	if info, err := os.Stat(d.path(name)); err == nil && info.Mode().IsRegular() {
		return info.Size()
	}
	return -1
}

func (d *disk) has(f *file) bool {
	return d.sizeOf(f.Path) == f.Size && d.sizeOf(f.Path+gzipSuffix) > 0 && !d.isDamaged(f.Path, f.Path+gzipSuffix)
}

func (d *disk) isPinned(name string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.pinned[name]
}

// pinFound protects the files of a notification that was found on disk.
func (d *disk) pinFound(n *rrdpxml.Notification, base string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.pinned == nil {
		d.pinned = map[string]bool{}
	}
	for _, ref := range append(n.Deltas, n.Snapshot) {
		if name, ok := strings.CutPrefix(ref.URI, base); ok && rrdpxml.CheckPath(name) == nil {
			d.pinned[name] = true
		}
	}
}

// writeNotification makes n the notification on disk. Its files must be there.
func (d *disk) writeNotification(n *notification) error {
	// Both the old files and the new stay, until both siblings have changed.
	listed := make(map[string]bool, len(n.files))
	d.mu.Lock()
	if d.pinned == nil {
		d.pinned = map[string]bool{}
	}
	for _, f := range n.files {
		listed[f.Path], d.pinned[f.Path] = true, true
	}
	d.mu.Unlock()
	if err := d.syncNames(n.files); err != nil {
		return err
	}
	// The plain one goes first: it is the evidence of what may have been served.
	for _, name := range d.notificationNames {
		if err := d.replace(name, n.plain.body, n.modified); err != nil {
			return err
		}
		if err := d.replace(name+gzipSuffix, n.gzip.body, n.modified); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pinned = listed
	return nil
}

// syncNames makes the paths of files durable. A file may exist and not be durable:
// whoever renamed it may have failed, or died, before the sync.
func (d *disk) syncNames(files []*file) error {
	synced := map[string]bool{}
	for _, f := range files {
		for dir := path.Dir(f.Path); !f.named.Load() && !synced[dir]; dir = path.Dir(dir) {
			if err := durable.SyncDir(d.path(dir)); err != nil {
				return err
			}
			synced[dir] = true
		}
		f.named.Store(true)
	}
	return nil
}

// replace writes a small file, unless it is as it should be. A web server gives
// its time as Last-Modified.
func (d *disk) replace(name string, data []byte, modified time.Time) error {
	if info, err := os.Stat(d.path(name)); err == nil && info.ModTime().Equal(modified) {
		if old, err := os.ReadFile(d.path(name)); err == nil && bytes.Equal(old, data) {
			return nil
		}
		// Each serial has a time of its own, so these are not an earlier one's bytes.
		if info.Size() == int64(len(data)) {
			d.ledger.Found(damage.RRDP, d.path(name), "it is not the notification of its serial")
		}
	}
	f, err := d.createTemp()
	if err != nil {
		return err
	}
	if _, err := f.Write(data); err != nil {
		f.Discard()
		return err
	}
	if err := durable.SetTime(f.Name(), modified); err != nil {
		f.Discard()
		return err
	}
	if err := f.Commit(d.path(name)); err != nil {
		return err
	}
	d.forgetChecks(name)
	return nil
}

// createTemp makes a file that a web server under another user can read.
func (d *disk) createTemp() (*durable.File, error) {
	if err := durable.MkdirPublic(d.dir, d.dir); err != nil {
		return nil, err
	}
	f, err := durable.CreateTemp(d.dir, 0o644)
	if err != nil {
		return nil, err
	}
	if err := durable.Chmod(f.Name(), 0o644); err != nil {
		f.Discard()
		return nil, err
	}
	return f, nil
}

// retractIfBroken removes the notification if a file that it names is gone.
func (d *disk) retractIfBroken() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for name := range d.pinned {
		if d.sizeOf(name) < 0 {
			return d.retractLocked()
		}
	}
	return nil
}

func (d *disk) retractLocked() (err error) {
	for _, name := range slices.Backward(d.notificationNames) {
		err = errors.Join(err, d.removeLocked(name))
	}
	return err
}

// remove removes a file, its sibling and the directories that they leave empty.
func (d *disk) remove(name string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.removeLocked(name)
}

func (d *disk) removeLocked(name string) error {
	d.forgetSnapshot(name)
	if err := errors.Join(removeIfPresent(d.path(name+gzipSuffix)), removeIfPresent(d.path(name))); err != nil {
		return err
	}
	d.forgetChecks(name)
	d.forgetChecks(name + gzipSuffix)
	for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
		err := removeIfPresent(d.path(dir))
		if errors.Is(err, syscall.ENOTEMPTY) {
			break
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func removeIfPresent(path string) error {
	if err := durable.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// noteSnapshot counts a snapshot on disk against the budget.
func (d *disk) noteSnapshot(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.forgetSnapshot(name)
	d.addSnapshot(name)
}

func (d *disk) addSnapshot(name string) {
	size := max(d.sizeOf(name), 0) + max(d.sizeOf(name+gzipSuffix), 0)
	d.snapshots = append(d.snapshots, storedSnapshot{name, size})
	d.used += size
}

func (d *disk) forgetSnapshot(name string) {
	if i := slices.IndexFunc(d.snapshots, func(s storedSnapshot) bool { return s.path == name }); i >= 0 {
		d.used -= d.snapshots[i].size
		d.snapshots = slices.Delete(d.snapshots, i, i+1)
	}
}

// hasRoom reports whether another old snapshot of that size could stay.
func (d *disk) hasRoom(size int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.used+size <= d.budget && !d.isShort(3*size)
}

// isShort reports whether writing size bytes would leave the journal no room.
func (d *disk) isShort(size int64) bool {
	const reserve = 64 << 20
	var st syscall.Statfs_t
	if err := syscall.Statfs(d.dir, &st); err != nil || st.Blocks == 0 {
		return false
	}
	// The fields' types differ between systems, and on FreeBSD Bavail can be negative.
	return float64(st.Bavail)*float64(st.Bsize) < float64(size+reserve)
}

// trim removes snapshots, except those in keep, until the rest fit the budget
// and the disk has room for two more.
func (d *disk) trim(keep []string, budget int64) error {
	for {
		// Freeing a large file takes a while, so others get a turn between two.
		if removed, err := d.trimOne(keep, budget); err != nil || !removed {
			return err
		}
	}
}

func (d *disk) trimOne(keep []string, budget int64) (bool, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	i := slices.IndexFunc(d.snapshots, func(s storedSnapshot) bool { return !d.pinned[s.path] && !slices.Contains(keep, s.path) })
	if i < 0 || (d.used <= budget && !d.isShort(2*d.snapshots[len(d.snapshots)-1].size)) {
		return false, nil
	}
	return true, d.removeLocked(d.snapshots[i].path)
}

// sweep removes temporary files and the XML files that no retained record names,
// and counts the snapshots. It leaves what an operator may have put there, such
// as robots.txt. It does nothing while a file is being written.
func (d *disk) sweep(lookup func(string) *file) (done bool, err error) {
	if !d.writing.TryLock() {
		return false, nil
	}
	defer d.writing.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := durable.RemoveTemps(d.dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	var snapshots []*file
	var dirs []string
	walkErr := fs.WalkDir(os.DirFS(d.dir), ".", func(name string, e fs.DirEntry, unreadable error) error {
		if unreadable != nil || name == "." {
			return nil
		}
		plain := strings.TrimSuffix(name, gzipSuffix)
		switch f := lookup(plain); {
		case rrdpxml.CheckPath(plain) != nil:
			if e.IsDir() {
				return fs.SkipDir
			}
		case e.IsDir():
			dirs = append(dirs, name)
		case f != nil:
			if f.kind == rrdpxml.KindSnapshot && (len(snapshots) == 0 || snapshots[len(snapshots)-1] != f) {
				snapshots = append(snapshots, f)
			}
		case looksLikeOurs(plain):
			if d.pinned[plain] {
				d.untidy.Store(true)
			} else {
				err = errors.Join(err, removeIfPresent(d.path(name)))
			}
		}
		return nil
	})
	for _, dir := range slices.Backward(dirs) {
		if entries, unreadable := os.ReadDir(d.path(dir)); unreadable == nil && len(entries) == 0 {
			err = errors.Join(err, removeIfPresent(d.path(dir)))
		}
	}
	slices.SortFunc(snapshots, func(a, b *file) int { return a.serial.Modified.Compare(b.serial.Modified) })
	d.snapshots, d.used = nil, 0
	for _, f := range snapshots {
		d.addSnapshot(f.Path)
	}
	return true, errors.Join(err, walkErr)
}

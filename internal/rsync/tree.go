package rsync

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path"
	"runtime"
	"strings"
	"syscall"
	"time"

	"example.org/pubgit/internal/durable"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
)

// dirTime is that of every directory, so that all nodes and all trees agree.
var dirTime = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

// maxSingleSyncs is the most files and directories that are synced one by one.
// For more it is quicker to sync the file system, with all that others wrote.
const maxSingleSyncs = 64

// syncEvery spreads the sync of a whole new tree over its making, so that no
// commit waits behind all of it.
const syncEvery = 4096

func tempName() string { return durable.TempPrefix + rand.Text() }

// moduleOf returns the base of the rsync module that base lies in.
func moduleOf(base journal.Base) journal.Base {
	return journal.Base(strings.Join(strings.SplitN(string(base), "/", 5)[:4], "/") + "/")
}

// A builder turns the tree in dir from one state into another.
type builder struct {
	dir    string
	module journal.Base
	// from is nil if dir does not exist yet.
	from, to *journal.State
	// shared is the state in sharedDir, whose files can be linked to, or nil.
	shared    *journal.State
	sharedDir string

	// touched are the directories that exist and whose entries have changed.
	touched map[string]bool
	written int
}

func (b *builder) build(ctx context.Context) error {
	b.touched = map[string]bool{}
	if b.from == nil {
		if err := b.mkdir(b.dir); err != nil {
			return err
		}
	} else if err := b.each(ctx, b.withdraw); err != nil {
		// Withdrawals come first, as a file may take a directory's name.
		return err
	}
	if err := b.each(ctx, b.publish); err != nil {
		return err
	}
	singly := b.from != nil && b.written+len(b.touched) <= maxSingleSyncs
	for dir := range b.touched {
		err := errors.Join(durable.SetTime(dir, dirTime), ctx.Err())
		if err == nil && singly {
			err = durable.SyncDir(dir)
		}
		if err != nil {
			return err
		}
	}
	if singly {
		return nil
	}
	return durable.SyncAll(b.dir)
}

// each visits the differences within the module, with their paths in it.
func (b *builder) each(ctx context.Context, visit func(name string, d journal.Difference) error) error {
	n := 0
	for d, err := range journal.Diff(b.from, b.to) {
		if err = errors.Join(err, ctx.Err()); err == nil && b.module.Contains(d.URI) {
			err = visit("/"+string(d.URI[len(b.module):]), d)
		}
		if err != nil {
			return err
		}
		if n++; n%32 == 0 {
			runtime.Gosched()
		}
		if n%syncEvery == 0 {
			if err := durable.SyncAll(b.dir); err != nil {
				return err
			}
		}
	}
	return nil
}

// withdraw removes a file that is withdrawn or replaced, and the directories that
// a withdrawal leaves empty.
func (b *builder) withdraw(name string, d journal.Difference) error {
	if d.Old == nil {
		return nil
	}
	gone := b.dir + name
	if err := durable.Remove(gone); err != nil {
		return err
	}
	for {
		delete(b.touched, gone)
		gone = path.Dir(gone)
		b.touched[gone] = true
		if d.New != nil || gone == b.dir {
			return nil
		}
		if err := durable.Remove(gone); errors.Is(err, syscall.ENOTEMPTY) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (b *builder) publish(name string, d journal.Difference) error {
	if d.New == nil {
		return nil
	}
	target := b.dir + name
	if err := b.enter(path.Dir(target)); err != nil {
		return err
	}
	same := b.shared == b.to
	if !same && b.shared != nil {
		o, ok, err := b.shared.Lookup(d.URI)
		if err != nil {
			return err
		}
		same = ok && o.ID() == d.New.ID()
	}
	if same {
		// A file may have too many links, or be gone, or the file system may have none.
		err := durable.Link(b.sharedDir+name, target)
		if !errors.Is(err, syscall.EMLINK) && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.EPERM) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	return b.write(target, *d.New)
}

// enter makes sure of a directory that is about to get an entry.
func (b *builder) enter(dir string) error {
	if b.touched[dir] {
		return nil
	}
	if b.from != nil {
		if _, err := os.Lstat(dir); err == nil || dir == b.dir {
			b.touched[dir] = true
			return err
		}
	}
	if err := b.enter(path.Dir(dir)); err != nil {
		return err
	}
	return b.mkdir(dir)
}

func (b *builder) mkdir(dir string) error {
	if err := durable.Mkdir(dir, 0o755); err != nil {
		return err
	}
	b.touched[dir] = true
	return durable.Chmod(dir, 0o755)
}

func (b *builder) write(target string, o journal.Object) error {
	data, err := o.Bytes()
	if err != nil {
		return err
	}
	f, err := durable.Create(target, 0o644)
	if err != nil {
		return err
	}
	if _, err = f.Write(data); err == nil {
		err = durable.Chmod(target, 0o644)
	}
	if err == nil {
		err = durable.SetTime(target, fileTime(o, data))
	}
	if b.written++; err == nil && b.from != nil && b.written+len(b.touched) <= maxSingleSyncs {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// fileTime returns the object's own time. Rsync skips a file whose time and size
// are unchanged, so an object without one gets a time in the past that depends
// on its bytes.
func fileTime(o journal.Object, data []byte) time.Time {
	if t, ok := rpki.FileTime(o.URI.Name(), data); ok && t.Unix() > 0 && t.Year() < 2200 {
		return t
	}
	id := o.ID()
	return dirTime.Add(time.Duration(binary.BigEndian.Uint32(id[:])>>3) * time.Second)
}

// isWhole reports whether dir has a file for each of a state's objects, and no
// other. It reads only names.
func isWhole(ctx context.Context, dir string, state *journal.State) (bool, error) {
	module, missing := moduleOf(state.Config().RsyncBase), 0
	for _, err := range state.Objects(module) {
		if err != nil {
			return false, err
		}
		missing++
	}
	whole := true
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			missing--
			if _, whole, err = state.Lookup(journal.URI(module) + journal.URI(name)); err != nil {
				return err
			}
		}
		if whole = whole && err == nil; !whole {
			return fs.SkipAll
		}
		return ctx.Err()
	})
	return whole && missing == 0, err
}

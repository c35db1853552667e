package rsync

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path"
	"syscall"
	"time"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/pace"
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

// A builder turns the tree in dir from one state into another.
type builder struct {
	dir string
	// exists says that dir exists already, and holds the state from.
	exists   bool
	from, to *journal.State
	module   journal.Base
	times    *times
	// share returns a checked file that an object's can be linked to, or "".
	share func(journal.Object) (string, error)
	// absent is told of the objects that are lost, and so are left out.
	absent map[journal.URI]bool

	// touched are the directories that exist and whose entries have changed.
	touched map[string]bool
	written int
	// copied says that a file could not be linked.
	copied bool
}

func (b *builder) build(ctx context.Context) error {
	if !b.exists {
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
	return b.finish(ctx)
}

func (b *builder) syncsSingly() bool { return b.exists && b.written+len(b.touched) <= maxSingleSyncs }

// finish dates the directories, and makes all changes durable.
func (b *builder) finish(ctx context.Context) error {
	for dir := range b.touched {
		if err := errors.Join(durable.SetTime(dir, dirTime), ctx.Err()); err != nil {
			return err
		}
		if !b.syncsSingly() {
			continue
		}
		if err := durable.SyncDir(dir); err != nil {
			return err
		}
	}
	if b.syncsSingly() {
		return nil
	}
	return durable.SyncAll(b.dir)
}

// each visits the differences within the module, with their paths in it.
func (b *builder) each(ctx context.Context, visit func(name string, d journal.Difference) error) error {
	n, pacer := 0, pace.New()
	for d, err := range journal.Diff(b.from, b.to) {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if b.module.Contains(d.URI) {
			if err := visit("/"+string(d.URI[len(b.module):]), d); err != nil {
				return err
			}
		}
		pacer.GiveWay()
		n++
		if n%syncEvery == 0 {
			if err := durable.SyncAll(b.dir); err != nil {
				return err
			}
		}
	}
	return nil
}

// withdraw removes a file that is withdrawn or replaced.
func (b *builder) withdraw(name string, d journal.Difference) error {
	if d.Old == nil {
		return nil
	}
	if err := b.remove(b.dir + name); err != nil || d.New != nil {
		return err
	}
	return b.prune(path.Dir(b.dir + name))
}

// remove removes a file, if it is there. A lost object has none.
func (b *builder) remove(file string) error {
	err := durable.Remove(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	b.touched[path.Dir(file)] = true
	return err
}

// prune removes dir and the directories above it, as far as they are empty.
func (b *builder) prune(dir string) error {
	for ; dir != b.dir; dir = path.Dir(dir) {
		err := durable.Remove(dir)
		if errors.Is(err, syscall.ENOTEMPTY) || errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil {
			return err
		}
		delete(b.touched, dir)
		b.touched[path.Dir(dir)] = true
	}
	return nil
}

func (b *builder) publish(name string, d journal.Difference) error {
	if d.New == nil {
		return nil
	}
	source, err := b.share(*d.New)
	if err != nil {
		return err
	}
	target := b.dir + name
	if err := b.enter(path.Dir(target)); err != nil {
		return err
	}
	made, err := b.linkOrWrite(source, target, *d.New, source != "")
	if err != nil || made {
		return err
	}
	return b.prune(path.Dir(target))
}

// linkOrWrite makes an object's file at target, unless the object is lost.
func (b *builder) linkOrWrite(source, target string, o journal.Object, link bool) (made bool, err error) {
	if link {
		// A file may have too many links, or be gone, or the file system may have none.
		err := durable.Link(source, target)
		if !errors.Is(err, syscall.EMLINK) && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.EPERM) && !errors.Is(err, errors.ErrUnsupported) {
			return true, err
		}
		b.copied = true
	}
	data, err := o.Bytes()
	if errors.Is(err, damage.ErrLost) {
		b.absent[o.URI] = true
		return false, nil
	}
	if err != nil {
		return false, err
	}
	modified, err := b.times.of(o, data)
	if err != nil {
		return false, err
	}
	return true, b.write(target, data, modified)
}

// enter marks a directory that is about to get an entry, and makes it if need be.
func (b *builder) enter(dir string) error {
	if b.touched[dir] {
		return nil
	}
	if b.exists {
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

func (b *builder) write(target string, data []byte, modified time.Time) (err error) {
	f, err := durable.Create(target, 0o644)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	if _, err := f.Write(data); err != nil {
		return err
	}
	if err := durable.Chmod(target, 0o644); err != nil {
		return err
	}
	if err := durable.SetTime(target, modified); err != nil {
		return err
	}
	b.written++
	if !b.syncsSingly() {
		return nil
	}
	return f.Sync()
}

// isWhole reports whether dir has a file for each of a state's objects but the
// absent, and no other. It reads only names.
func isWhole(ctx context.Context, dir string, module journal.Base, state *journal.State, absent map[journal.URI]bool) (bool, error) {
	missing := 0
	for o, err := range state.Objects(module) {
		if err != nil {
			return false, err
		}
		if !absent[o.URI] {
			missing++
		}
	}
	whole := true
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil {
			whole = false
			return fs.SkipAll
		}
		if e.IsDir() {
			return ctx.Err()
		}
		uri := journal.URI(module) + journal.URI(name)
		if !absent[uri] {
			missing--
		}
		_, whole, err = state.Lookup(uri)
		if err != nil || whole {
			return err
		}
		return fs.SkipAll
	})
	return whole && missing == 0, err
}

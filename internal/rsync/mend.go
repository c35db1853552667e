package rsync

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/indexdb"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// filesAtOnce is how many files a scrub checks before it lets an update in.
const filesAtOnce = 256

// Scrub brings the trees up to date, checks every file's bytes and time, and
// writes again what is wrong. Updates go on while it is paced.
func (w *Writer) Scrub(ctx context.Context, pace damage.Pace) error {
	others, err := w.followModules()
	if err != nil {
		return err
	}
	for _, module := range append([]*Writer{w}, others...) {
		err = errors.Join(err, module.scrubModule(ctx, pace))
	}
	return err
}

func (w *Writer) scrubModule(ctx context.Context, pace damage.Pace) error {
	if err := w.scrubTimes(ctx, pace); err != nil {
		return err
	}
	if err := w.updateModule(ctx); err != nil {
		return err
	}
	w.mu.Lock()
	trees := append(slices.Clone(w.old), w.current)
	w.mu.Unlock()
	// An old tree's other files are those of the next, which has been checked.
	var next *journal.State
	for _, t := range slices.Backward(trees) {
		if t == nil {
			return nil
		}
		state := w.stateAt(t.commit)
		if state == nil {
			continue // it will not be used again
		}
		if err := w.scrubDifferences(ctx, t, next, state, pace); err != nil {
			return err
		}
		next = state
	}
	return nil
}

// scrubDifferences checks the files that are in the state to and not in the state
// from. t is the tree that holds to.
func (w *Writer) scrubDifferences(ctx context.Context, t *tree, from, to *journal.State, pace damage.Pace) error {
	var objects []journal.Object
	flush := func() error {
		var sizes []int
		err := w.locked(func() (err error) {
			sizes, err = w.scrubFiles(t, objects)
			return err
		})
		if err != nil {
			return err
		}
		objects = objects[:0]
		for _, size := range sizes {
			if err := pace(size); err != nil {
				return err
			}
		}
		return ctx.Err()
	}
	for d, err := range journal.Diff(from, to) {
		if err != nil {
			return err
		}
		if d.New != nil && w.module.Contains(d.URI) {
			objects = append(objects, *d.New)
		}
		if len(objects) == filesAtOnce {
			if err := flush(); err != nil {
				return err
			}
		}
	}
	return flush()
}

// scrubFiles checks some objects in t, if t is still there, and in the current
// and the spare tree, if they have them.
func (w *Writer) scrubFiles(t *tree, objects []journal.Object) (sizes []int, err error) {
	if !w.loaded {
		return nil, nil // an update has failed, and the next will check the trees
	}
	isOld := slices.Contains(w.old, t) && !t.suspect && w.exists(t.name)
	current, spare := w.stateOf(w.current), w.stateOf(w.spare)
	for _, o := range objects {
		var holders []*tree
		if has(current, o) {
			holders = append(holders, w.current)
		}
		if has(spare, o) {
			holders = append(holders, w.spare)
		}
		if isOld {
			holders = append(holders, t)
		}
		var checked fs.FileInfo
		for _, holder := range holders {
			if info, err := os.Lstat(w.fileOf(holder, o)); err == nil && checked != nil && os.SameFile(info, checked) {
				continue
			}
			checked, err = w.checkFile(holder, o)
			if err != nil {
				return nil, err
			}
			if checked != nil {
				sizes = append(sizes, int(checked.Size()))
			}
		}
	}
	return sizes, nil
}

func has(s *journal.State, o journal.Object) bool {
	if s == nil {
		return false
	}
	found, ok, err := s.Lookup(o.URI)
	return err == nil && ok && found.ID() == o.ID()
}

// scrubTimes reads the whole index of times, and makes it again if need be.
func (w *Writer) scrubTimes(ctx context.Context, pace damage.Pace) error {
	file := &w.times.file
	var db *indexdb.File
	err := w.locked(func() error {
		if err := file.open(); err != nil {
			return err
		}
		db = file.db
		file.checks++
		return nil
	})
	if err != nil {
		return err
	}
	checked := db.Check(pace)
	return w.locked(func() error {
		file.checks--
		switch {
		case file.db != db: // an update has renewed it meanwhile
		case errors.Is(checked, indexdb.ErrDamaged):
			return w.renewTimes(checked)
		case checked != nil:
			return checked
		}
		return w.times.follow(ctx)
	})
}

// renewTimes leaves the index to be filled by the next update, which then checks
// the times that trees have.
func (w *Writer) renewTimes(cause error) error {
	w.loaded = false
	return w.times.file.renew(cause)
}

// fileOf returns the path of an object in a tree.
func (w *Writer) fileOf(t *tree, o journal.Object) string {
	return w.path(t.name) + "/" + string(o.URI[len(w.module):])
}

// checkTree checks the files of a tree that this process has not just made, and
// mends them. Those that it shares with the current tree are not read again.
func (w *Writer) checkTree(ctx context.Context, t *tree, state *journal.State) error {
	shares := t != w.current && w.stateOf(w.current) != nil
	for o, err := range state.Objects(w.module) {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if shares && has(w.current.state, o) && isSameFile(w.fileOf(t, o), w.fileOf(w.current, o)) {
			continue
		}
		if _, err := w.checkFile(t, o); err != nil {
			return err
		}
	}
	t.unchecked = false
	return nil
}

func isSameFile(a, b string) bool {
	first, err := os.Lstat(a)
	if err != nil {
		return false
	}
	second, err := os.Lstat(b)
	return err == nil && os.SameFile(first, second)
}

// isObject goes by the SHA-256, which is quicker than the git id once it is known.
func isObject(data []byte, o journal.Object) bool {
	if hash, _, err := o.Stat(); err == nil {
		return objstore.Sum(data) == hash
	}
	return objstore.NewBlob(data).ID() == o.ID()
}

// readFile returns an object's file, and what is wrong with it if anything is.
func readFile(name string, o journal.Object) (data []byte, info fs.FileInfo, problem string) {
	info, err := os.Lstat(name)
	if err != nil {
		return nil, nil, "it is missing"
	}
	if !info.Mode().IsRegular() {
		return nil, info, "it is not a file"
	}
	data, err = os.ReadFile(name)
	if err != nil {
		return nil, info, err.Error()
	}
	if !isObject(data, o) {
		return nil, info, "it does not have the object's bytes"
	}
	return data, info, ""
}

// checkFile checks an object's file in a tree, and mends it if need be. It returns
// nil for an object that is lost, which then has no file.
func (w *Writer) checkFile(t *tree, o journal.Object) (fs.FileInfo, error) {
	name := w.fileOf(t, o)
	data, info, problem := readFile(name, o)
	if problem == "" {
		want, err := w.times.of(o, data)
		if err != nil || info.ModTime().Equal(want) {
			return info, err
		}
	}
	// A wrong time alone is no damage: an earlier release may have given it.
	if problem != "" && (info != nil || !w.absent[o.URI] && !w.leftOut[o.URI]) {
		w.damage.Found(damage.Rsync, name, problem)
		w.reported[name] = true
	}
	if err := w.replaceFile(t, o, info); err != nil {
		t.suspect = true
		return nil, err
	}
	w.damage.Mended(damage.Rsync, name)
	delete(w.reported, name)
	info, _ = os.Lstat(name)
	return info, nil
}

// replaceFile gives an object a new file in t, and in every tree that shares the
// bad one, which may be nil.
func (w *Writer) replaceFile(t *tree, o journal.Object, bad fs.FileInfo) error {
	trees := []*tree{t}
	for _, other := range w.trees() {
		if other == t {
			continue
		}
		if bad == nil {
			other.unchecked = other.unchecked || other != w.current
		} else if info, err := os.Lstat(w.fileOf(other, o)); err == nil && os.SameFile(info, bad) {
			trees = append(trees, other)
		}
	}
	for _, each := range trees {
		b := w.newBuilder()
		b.dir, b.exists = w.path(each.name), true
		if err := b.replace(w.fileOf(each, o), w.fileOf(t, o), w.path(tempName()), o); err != nil {
			return err
		}
	}
	return nil
}

// replace puts an object's file in a tree that is in use, by way of temp. It links
// to source, unless that is the target itself.
func (b *builder) replace(target, source, temp string, o journal.Object) error {
	made, err := b.linkOrWrite(source, temp, o, source != target)
	if err != nil {
		return err
	}
	if !made {
		if err := errors.Join(b.remove(target), b.prune(path.Dir(target))); err != nil {
			return err
		}
		return b.finish(context.Background())
	}
	if err := b.enter(path.Dir(target)); err != nil {
		return err
	}
	if err := durable.Rename(temp, target); err != nil {
		return err
	}
	return b.finish(context.Background())
}

// restoreAbsent writes the files of lost objects that have been found again.
func (w *Writer) restoreAbsent(state *journal.State) error {
	for uri := range w.absent {
		w.leftOut[uri] = true
		o, ok, err := state.Lookup(uri)
		if err != nil {
			return err
		}
		if ok {
			if _, err := o.Bytes(); errors.Is(err, damage.ErrLost) {
				continue
			}
			if _, err := w.checkFile(w.current, o); err != nil {
				return err
			}
		}
		delete(w.absent, uri)
		for _, t := range w.trees() {
			t.unchecked = t.unchecked || t != w.current // it may still lack the file
		}
	}
	return nil
}

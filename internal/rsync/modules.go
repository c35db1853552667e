package rsync

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/journal"
)

// modulesFolder has the trees of each module but the first, in HOST/NAME.
const modulesFolder = "modules"

// modulesOf returns the modules that a repository's bases lie in, the first base's first.
func modulesOf(c journal.Config) (modules []journal.Base) {
	for _, base := range c.RsyncBases() {
		if !slices.Contains(modules, base.Module()) {
			modules = append(modules, base.Module())
		}
	}
	return modules
}

// folderOf returns where the trees of a module other than the first lie, below the first's.
func folderOf(module journal.Base) string {
	return path.Join(modulesFolder, strings.TrimPrefix(string(module), "rsync://"))
}

// Trees returns the paths in dir at which a tree of any module may be.
func Trees(dir string) (paths []string) {
	for _, pattern := range []string{"*", modulesFolder + "/*/*/*"} {
		found, _ := fs.Glob(os.DirFS(dir), pattern) // only a bad pattern fails
		for _, name := range found {
			paths = append(paths, path.Join(dir, name))
		}
	}
	return paths
}

// others are the writers of the modules after the first, each with an index of times of its own.
type others struct {
	mu      sync.Mutex
	writers map[journal.Base]*Writer
}

// eachModule calls work for w and the writers of the other modules, all at once.
func (w *Writer) eachModule(work func(*Writer) error) error {
	others, followed := w.followModules()
	errs := make([]error, len(others))
	var group sync.WaitGroup
	for i, other := range others {
		group.Go(func() { errs[i] = work(other) })
	}
	err := work(w)
	group.Wait()
	return errors.Join(append(errs, err, followed)...)
}

// followModules returns a writer for each module of the journal's head but the first, and
// removes the trees of any other.
func (w *Writer) followModules() (writers []*Writer, err error) {
	w.others.mu.Lock()
	defer w.others.mu.Unlock()
	wanted := modulesOf(w.journal.Head().Config())[1:]
	maps.DeleteFunc(w.others.writers, func(module journal.Base, _ *Writer) bool { return !slices.Contains(wanted, module) })
	found, err := fs.Glob(os.DirFS(w.dir), modulesFolder+"/*/*")
	for _, folder := range found {
		if !slices.ContainsFunc(wanted, func(module journal.Base) bool { return folderOf(module) == folder }) {
			err = errors.Join(err, durable.RemoveAll(w.path(folder)))
		}
	}
	for _, module := range wanted {
		if w.others.writers[module] == nil {
			w.others.writers[module] = w.newOther(module)
		}
		other := w.others.writers[module]
		writers, err = append(writers, other), errors.Join(err, durable.MkdirPublic(w.dir, other.dir))
	}
	return writers, err
}

func (w *Writer) newOther(module journal.Base) *Writer {
	opts := w.opts
	opts.IndexDir, opts.OnUpdate = "", nil
	other := newWriter(w.journal, w.path(folderOf(module)), module, opts)
	other.times.only = module
	return other
}

// Update makes the newest serial's trees current, and then prepares the next.
func (w *Writer) Update(ctx context.Context) error {
	return w.eachModule(func(module *Writer) error { return module.updateModule(ctx) })
}

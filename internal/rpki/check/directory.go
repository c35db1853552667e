package check

import (
	"strings"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A directory is the comparison of one directory's manifests with its files.
type directory struct {
	*review
	base journal.Base
	// scope is the files that the query has a bearing on, by name.
	scope map[string]*file
	// unreadable says that a manifest is unparsable, so what it lists is unknown.
	unreadable bool
}

type file struct {
	// hash is zero if there is no such file.
	hash            objstore.Hash
	changed, listed bool
}

func (r *review) directory(base journal.Base, changes []journal.Change) error {
	d := directory{review: r, base: base}
	before, err := r.outlineOf(base)
	if err != nil {
		return err
	}
	after := before.after(changes)
	if before.excess > 0 || after.excess > 0 {
		return nil
	}
	if err := r.budget.step(len(after.manifests)); err != nil {
		return err
	}
	var touched []journal.Change
	for _, c := range changes {
		if isManifest(c.URI) {
			touched = append(touched, c)
		}
	}
	// Validators never look at a directory that has no manifest.
	if len(after.manifests)+len(touched) == 0 {
		return nil
	}
	if ok, err := r.agrees(after); ok || err != nil {
		return err
	}
	if err := d.setScope(touched, after.entries()); err != nil {
		return err
	}
	for _, c := range changes {
		d.scope[c.URI.Name()] = &file{hash: c.Hash, changed: true}
	}
	for _, c := range touched {
		if m := r.published[c.URI]; m != nil && !c.Hash.IsZero() {
			d.unreadable = d.unreadable || m.problem != nil
			for _, entry := range m.files {
				d.compare(c.URI, entry.Name, entry.Hash, d.scope[entry.Name])
			}
		}
	}
	if err := d.compareStanding(after.manifests); err != nil {
		return err
	}
	return d.findUnlisted(touched)
}

// setScope finds the files that the touched manifests have a bearing on. That is
// the whole directory, unless it is wide and they list only a little of it.
func (d *directory) setScope(touched []journal.Change, files int) error {
	d.scope = map[string]*file{}
	entries := 0
	for _, c := range touched {
		entries += len(d.listedBy(c))
	}
	if len(touched) > 0 && (files <= wide || entries > wide && files <= 8*entries) {
		return d.scopeAll(entries + len(touched))
	}
	for _, c := range touched {
		for _, entry := range d.listedBy(c) {
			if err := d.include(entry.Name); err != nil {
				return err
			}
		}
		if err := d.includeFormer(c.URI); err != nil {
			return err
		}
	}
	return nil
}

// listedBy returns the entries of a manifest that the query publishes.
func (d *directory) listedBy(c journal.Change) []rpki.File {
	if c.Hash.IsZero() {
		return nil
	}
	return d.published[c.URI].files
}

// includeFormer includes what a manifest listed before the query.
func (d *directory) includeFormer(manifest journal.URI) error {
	old, existed, err := d.before.Lookup(manifest)
	if err != nil || !existed {
		return err
	}
	formerly, err := d.entriesOf(old)
	if err != nil {
		return err
	}
	if err := d.budget.step(len(formerly)); err != nil {
		return err
	}
	for name := range formerly {
		if err := d.include(name); err != nil {
			return err
		}
	}
	return nil
}

func (d *directory) scopeAll(expected int) error {
	d.scope = make(map[string]*file, expected)
	files := make([]file, 0, expected)
	for o, err := range d.after.Files(d.base) {
		if err != nil {
			return err
		}
		hash, _, err := o.Stat()
		if err != nil {
			return err
		}
		if len(files) == cap(files) {
			files = make([]file, 0, wide)
		}
		files = append(files, file{hash: hash})
		d.scope[string(o.URI[len(d.base):])] = &files[len(files)-1]
	}
	return nil
}

func (d *directory) include(name string) error {
	if name == "" || strings.Contains(name, "/") {
		return nil
	}
	o, ok, err := d.after.Lookup(journal.URI(d.base) + journal.URI(name))
	if ok {
		f := new(file)
		f.hash, _, err = o.Stat()
		d.scope[name] = f
	}
	return err
}

// compare checks an entry of a published manifest against its file, which may be nil.
func (d *directory) compare(manifest journal.URI, name string, want objstore.Hash, f *file) {
	switch {
	case f == nil:
		d.found(MissingFile, "the new manifest %s lists %.255s, which was not published", manifest, name)
		return
	case f.hash.IsZero():
		d.found(MissingFile, "%s%s was withdrawn, but the new manifest lists it", d.base, name)
	case f.hash != want && f.changed:
		d.found(HashMismatch, "%s%s was published, but the new manifest lists another version", d.base, name)
	case f.hash != want:
		d.found(HashMismatch, "the new manifest %s lists a version of %s that was not published", manifest, name)
	}
	f.listed = true
}

// compareChanged checks a changed file against the entry of a manifest that stays as it was.
func (d *directory) compareChanged(manifest journal.URI, name string, want objstore.Hash, f *file) {
	if f.hash.IsZero() {
		d.found(MissingFile, "%s%s was withdrawn, but %s still lists it", d.base, name, manifest.Name())
	} else if f.hash != want {
		d.found(HashMismatch, "%s%s was published, but %s still lists another version", d.base, name, manifest.Name())
	}
}

// compareStanding checks the changed files against the manifests that the query
// leaves as they were, and notes which files those manifests list.
func (d *directory) compareStanding(manifests []journal.URI) error {
	// Where many CAs share a damaged directory, decoding all their manifests
	// would cost each query dearly. So they are skipped if the query withdraws
	// nothing, and its own manifests list all the files in scope.
	const few = 4
	if len(manifests) > few && d.accountedFor() {
		return nil
	}
	standing, err := d.affordable(manifests)
	if err != nil {
		return err
	}
	for _, o := range standing {
		entries, err := d.entriesOf(o)
		if err != nil {
			return err
		}
		if err := d.budget.step(min(len(entries), len(d.scope))); err != nil {
			return err
		}
		d.unreadable = d.unreadable || entries == nil
		d.eachInScope(entries, func(name string, want objstore.Hash, f *file) {
			f.listed = true
			if f.changed {
				d.compareChanged(o.URI, name, want, f)
			}
		})
	}
	return nil
}

// affordable returns the manifests that the query leaves as they were, if the
// budget reaches to all of them. Reading only some would be in vain.
func (d *directory) affordable(manifests []journal.URI) ([]journal.Object, error) {
	var standing []journal.Object
	var unread int64
	for _, uri := range manifests {
		if f := d.scope[uri.Name()]; f != nil && f.changed {
			continue
		}
		o, _, err := d.after.Lookup(uri)
		if err != nil {
			return nil, err
		}
		standing = append(standing, o)
		if _, ok := d.known(o); ok {
			continue
		}
		_, size, err := o.Stat()
		if err != nil {
			return nil, err
		}
		unread += size
	}
	if unread > d.budget.bytes {
		return nil, errSpent
	}
	return standing, nil
}

func (d *directory) accountedFor() bool {
	for name, f := range d.scope {
		if f.changed && f.hash.IsZero() || !f.listed && !isManifest(name) {
			return false
		}
	}
	return true
}

// eachInScope visits the entries that are in scope, at the cost of whichever are
// fewer.
func (d *directory) eachInScope(entries map[string]objstore.Hash, visit func(string, objstore.Hash, *file)) {
	if len(entries) < len(d.scope) {
		for name, want := range entries {
			if f := d.scope[name]; f != nil {
				visit(name, want, f)
			}
		}
		return
	}
	for name, f := range d.scope {
		if want, ok := entries[name]; ok {
			visit(name, want, f)
		}
	}
}

func (d *directory) findUnlisted(touched []journal.Change) error {
	var left []string
	for name, f := range d.scope {
		if d.unreadable || f.listed || f.hash.IsZero() || isManifest(name) {
			continue
		}
		uri := journal.URI(d.base) + journal.URI(name)
		anchor, err := d.isAnchor(uri, f)
		switch {
		case err != nil:
			return err
		case anchor:
		case f.changed:
			d.found(UnlistedFile, "%s was published, but no manifest lists it", uri)
		default:
			d.found(UnlistedFile, "%s is no longer on a manifest", uri)
			left = append(left, name)
		}
	}
	for _, c := range touched {
		if !c.Hash.IsZero() || len(left) == 0 {
			continue
		}
		if err := d.blameWithdrawal(c.URI, left); err != nil {
			return err
		}
	}
	return nil
}

// blameWithdrawal flags a withdrawn manifest that listed some of the files left without one.
func (d *directory) blameWithdrawal(manifest journal.URI, left []string) error {
	o, _, err := d.before.Lookup(manifest)
	if err != nil {
		return err
	}
	entries, err := d.entriesOf(o)
	if err != nil {
		return err
	}
	if err := d.budget.step(len(left)); err != nil {
		return err
	}
	orphans := 0
	for _, name := range left {
		if _, listed := entries[name]; listed {
			orphans++
		}
	}
	if orphans > 0 {
		d.found(ManifestWithdrawn, "%s was withdrawn, leaving %s behind", manifest, phrase.Count(orphans, "file"))
	}
	return nil
}

func (d *directory) isAnchor(uri journal.URI, f *file) (bool, error) {
	if f.changed {
		return d.published[uri].anchor, nil
	}
	if !strings.HasSuffix(string(uri), ".cer") {
		return false, nil
	}
	o, _, err := d.after.Lookup(uri)
	if err != nil {
		return false, err
	}
	c, err := d.budget.read(o)
	if err != nil {
		return false, err
	}
	return c.anchor, nil
}

package check

import (
	"hash/maphash"
	"slices"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
)

var seed = maphash.MakeSeed()

// fingerprint is keyed afresh in each process, so nobody can arrange for two
// different sets of files to have the same sum.
func fingerprint(f rpki.File) uint64 { return maphash.Comparable(seed, f) }

// An outline is enough of a directory to tell that its manifests list exactly
// its files, and can be brought forward by a query's changes alone.
type outline struct {
	manifests []journal.URI
	// files counts the other files, and sum adds up their fingerprints.
	files int
	sum   uint64
}

// after returns the outline once the directory has had some changes.
func (o outline) after(changes []journal.Change) outline {
	withdrawn := map[journal.URI]bool{}
	o.manifests = slices.Clone(o.manifests)
	for _, c := range changes {
		if o.apply(c); isManifest(c.URI) && c.Hash.IsZero() {
			withdrawn[c.URI] = true
		}
	}
	o.manifests = slices.DeleteFunc(o.manifests, func(uri journal.URI) bool { return withdrawn[uri] })
	return o
}

// apply does all of a change but the withdrawal of a manifest.
func (o *outline) apply(c journal.Change) {
	if isManifest(c.URI) {
		if c.OldHash.IsZero() {
			o.manifests = append(o.manifests, c.URI)
		}
		return
	}
	if !c.OldHash.IsZero() {
		o.files, o.sum = o.files-1, o.sum-fingerprint(rpki.File{Name: c.URI.Name(), Hash: c.OldHash})
	}
	if !c.Hash.IsZero() {
		o.files, o.sum = o.files+1, o.sum+fingerprint(rpki.File{Name: c.URI.Name(), Hash: c.Hash})
	}
}

// outlineOf returns a directory's outline before the query.
func (r *review) outlineOf(base journal.Base) (outline, error) {
	o, known := r.outlines[base]
	if known {
		return o, nil
	}
	for file, err := range r.before.Files(base) {
		c := journal.Change{URI: file.URI}
		if err == nil {
			c.Hash, _, err = file.Stat()
		}
		if err != nil {
			return o, err
		}
		o.apply(c)
	}
	if o.files > wide {
		r.outlines[base] = o
	}
	return o, nil
}

// agrees reports whether the manifests that the query leaves list each file once,
// with its hash, and nothing else. That is the ordinary case. If it is not so,
// there may still be nothing to flag.
func (r *review) agrees(after outline) (bool, error) {
	var sum uint64
	for _, uri := range after.manifests {
		o, _, err := r.after.Lookup(uri)
		if err != nil {
			return false, err
		}
		m := r.published[uri].summary
		if m.id != o.ID() {
			if m, err = r.summaryOf(o); err != nil {
				return false, err
			}
		}
		sum += m.sum
	}
	return sum == after.sum, nil
}

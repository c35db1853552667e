package check

import (
	"maps"
	"slices"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

// A review is the checking of one query.
type review struct {
	*Checker
	before, after *journal.State
	published     map[journal.URI]*content
	budget        budget
	findings      map[string]finding
}

func (r *review) run(publisher journal.Handle, directories map[journal.Base][]journal.Change) error {
	var withdrawn []journal.URI
	for _, changes := range directories {
		for _, c := range changes {
			if c.Hash.IsZero() {
				withdrawn = append(withdrawn, c.URI)
			} else if err := unlessSkipped(r.object(c.URI)); err != nil {
				return err
			}
		}
	}
	if len(withdrawn) > largePublisher/2 {
		if err := r.withdrawal(publisher, withdrawn); err != nil {
			return err
		}
	}
	// In a fixed order, as the budget may not reach to the last.
	for _, base := range slices.Sorted(maps.Keys(directories)) {
		if err := unlessSkipped(r.directory(base, directories[base])); err != nil {
			return err
		}
	}
	return nil
}

// remember brings the caches forward over a query that is let through.
func (r *review) remember(directories map[journal.Base][]journal.Change) {
	for base, changes := range directories {
		for _, change := range changes {
			if !isManifest(change.URI) {
				continue
			}
			if c := r.published[change.URI]; c != nil && !change.Hash.IsZero() {
				r.summaries.Add(keyOf(change.URI), c.summary)
			} else {
				r.summaries.Remove(keyOf(change.URI))
			}
		}
		o, ok := r.outlines[base]
		if !ok {
			continue
		}
		o = o.after(changes)
		r.outlines[base] = o
		if !o.worthKeeping() {
			delete(r.outlines, base)
		}
	}
	r.sequence = r.after.Commit().Sequence
}

// object checks a published object on its own, and against the one it replaces.
func (r *review) object(uri journal.URI) error {
	c := r.published[uri]
	if c.size < minSize {
		r.found(TooSmall, "%s has %s, and some validators refuse under %d", uri, phrase.Count(c.size, "byte"), minSize)
	}
	if c.problem != nil {
		r.found(Unparsable, "%s: %v", uri, c.problem)
	}
	if c.number == "" {
		return nil
	}
	if !c.expires.After(r.now()) {
		r.found(ManifestExpired, "%s expired at %s", uri, phrase.Stamp(c.expires))
	}
	o, replaces, err := r.before.Lookup(uri)
	if err != nil || !replaces {
		return err
	}
	old, err := r.summaryOf(o, &r.budget)
	if err != nil {
		return err
	}
	// Each key numbers its manifests afresh.
	if old.number != "" && old.issuer == c.issuer && c.number.Compare(old.number) <= 0 {
		r.found(ManifestNumber, "%s goes from number %s to %s, and validators want a higher one", uri, old.number, c.number)
	}
	return nil
}

func (r *review) withdrawal(publisher journal.Handle, withdrawn []journal.URI) error {
	had, err := r.before.Usage(publisher)
	if err != nil {
		return err
	}
	// Counting what is left lets a key rollover replace every object.
	has, err := r.after.Usage(publisher)
	if err != nil || had.Objects < largePublisher || 2*has.Objects >= had.Objects {
		return err
	}
	retired, err := r.retiresOneKey(publisher, withdrawn)
	if err := unlessSkipped(err); err != nil {
		return err
	}
	if !retired {
		r.found(MassWithdrawal, "%s goes from %d objects to %d", publisher, had.Objects, has.Objects)
	}
	return nil
}

// retiresOneKey reports whether just one manifest and the files that it lists
// are withdrawn, while the publisher goes on under another. That is how a CA
// ends a key rollover, or gives up a resource class.
func (r *review) retiresOneKey(publisher journal.Handle, withdrawn []journal.URI) (bool, error) {
	var manifest journal.URI
	for _, uri := range withdrawn {
		if isManifest(uri) {
			manifest = uri
		}
	}
	if manifest == "" {
		return false, nil
	}
	o, _, err := r.before.Lookup(manifest)
	if err != nil {
		return false, err
	}
	entries, err := r.entriesOf(o)
	if err != nil {
		return false, err
	}
	for _, uri := range withdrawn {
		if _, listed := entries[uri.Name()]; uri != manifest && (!listed || uri.Dir() != manifest.Dir()) {
			return false, nil
		}
	}
	return r.keepsAManifest(publisher)
}

// keepsAManifest visits fewer objects than a mass withdrawal has.
func (r *review) keepsAManifest(publisher journal.Handle) (bool, error) {
	for o, err := range r.after.Owned(publisher) {
		if err != nil {
			return false, err
		}
		if !isManifest(o.URI) {
			continue
		}
		if c := r.published[o.URI]; c != nil {
			if c.number != "" {
				return true, nil
			}
			continue
		}
		m, err := r.summaryOf(o, &r.budget)
		if err != nil {
			return false, err
		}
		if m.number != "" {
			return true, nil
		}
	}
	return false, nil
}

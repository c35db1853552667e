package check

import (
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
)

// A review is the checking of one query.
type review struct {
	*Checker
	before, after *journal.State
	published     map[journal.URI]content
	findings      map[string]finding
}

func (r *review) run(publisher journal.Handle, directories map[journal.Base][]journal.Change) error {
	var withdrawn []journal.URI
	for base, changes := range directories {
		for _, c := range changes {
			if c.Hash.IsZero() {
				withdrawn = append(withdrawn, c.URI)
			} else if err := r.object(c.URI); err != nil {
				return err
			}
		}
		if err := r.directory(base, changes); err != nil {
			return err
		}
	}
	if len(withdrawn) <= largePublisher/2 {
		return nil
	}
	return r.withdrawal(publisher, withdrawn)
}

// object checks a published object on its own, and against the one it replaces.
func (r *review) object(uri journal.URI) error {
	c := r.published[uri]
	if c.size < minSize {
		r.found(TooSmall, "%s has %d bytes, and some validators refuse under %d", uri, c.size, minSize)
	}
	if c.problem != nil {
		r.found(Unparsable, "%s: %v", uri, c.problem)
	}
	if c.number == "" {
		return nil
	}
	if !c.expires.After(r.now()) {
		r.found(ManifestExpired, "%s expired at %s", uri, rpki.Stamp(c.expires))
	}
	o, replaces, err := r.before.Lookup(uri)
	if replaces {
		var old summary
		old, err = r.summaryOf(o)
		// Each key numbers its manifests afresh.
		if old.number != "" && old.issuer == c.issuer && c.number.Compare(old.number) <= 0 {
			r.found(ManifestNumber, "%s goes from number %s to %s, and validators want a higher one", uri, old.number, c.number)
		}
	}
	r.summaries.Add(uri, c.summary)
	return err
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
	if err == nil && !retired {
		r.found(MassWithdrawal, "%s goes from %d objects to %d", publisher, had.Objects, has.Objects)
	}
	return err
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
	left, err := r.Earliest(r.after, publisher)
	return left.URI != "", err
}

package check

import (
	"time"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A summary is a manifest without its entries. The caches are keyed by URI, so
// that a new version takes the old one's place, and id says which they have.
type summary struct {
	id objstore.ID
	// number is empty if the object is no manifest.
	number  rpki.Number
	issuer  rpki.KeyID
	expires time.Time
	// sum adds up the fingerprints of its entries.
	sum uint64
}

func (c *Checker) summaryOf(o journal.Object) (summary, error) {
	if s, ok := c.summaries.Get(o.URI); ok && s.id == o.ID() {
		return s, nil
	}
	m, err := read(o)
	if err == nil {
		c.summaries.Add(o.URI, m.summary)
	}
	return m.summary, err
}

// A listing is a manifest's entries by name. They are nil if it is unparsable.
type listing struct {
	id      objstore.ID
	entries map[string]objstore.Hash
}

func (c *Checker) entriesOf(o journal.Object) (map[string]objstore.Hash, error) {
	if l, ok := c.listings.Get(o.URI); ok && l.id == o.ID() {
		return l.entries, nil
	}
	m, err := read(o)
	if err != nil || m.problem != nil {
		return nil, err
	}
	entries := make(map[string]objstore.Hash, len(m.files))
	for _, f := range m.files {
		entries[f.Name] = f.Hash
	}
	if len(entries) > wide {
		c.listings.Add(o.URI, listing{o.ID(), entries})
	}
	return entries, nil
}

// An Expiry is when a manifest stops being current: at its next update, or when
// its certificate expires if that is sooner.
type Expiry struct {
	URI  journal.URI `json:"uri"`
	Time time.Time   `json:"time"`
}

// Earliest returns the first of a publisher's manifests to expire, or the zero
// Expiry if it has none. It reads only those that it has not seen before.
func (c *Checker) Earliest(s *journal.State, h journal.Handle) (first Expiry, err error) {
	for o, err := range s.Owned(h) {
		if err != nil {
			return Expiry{}, err
		}
		if !isManifest(o.URI) {
			continue
		}
		m, err := c.summaryOf(o)
		if err != nil {
			return Expiry{}, err
		}
		if m.number != "" && (first.URI == "" || m.expires.Before(first.Time)) {
			first = Expiry{o.URI, m.expires}
		}
	}
	return first, nil
}

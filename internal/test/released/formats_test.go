package released

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

// formats names the stored JSON documents, by package name and type. If a type is
// renamed or moved, change its key here and keep the document's name.
var formats = map[string]map[string]string{
	"journal": {
		"storedConfig": "pubgit.json", "storedPublisher": "publisher", "storedSerial": "serial",
		"storedRotation": "rotation", "Cut": "cut.json", "statement": "states.json", "Hold": "hold.json",
	},
	"bucket":  {"envelope": "head.json", "Head": "head"},
	"cluster": {"Membership": "bucket.json"},
	"backup":  {"Info": "backup"},

	"serialtree": {"Range": "serial-trees.json"},
}

// storedFields lists the fields of each stored document. A recording has only some:
// a server that stops cleanly, for one, leaves no lease.
func (p product) storedFields(t *testing.T) (entries []string) {
	for _, parsed := range p.parse(t, slices.Collect(maps.Keys(formats))...) {
		for name, document := range formats[parsed.Name()] {
			object := parsed.Scope().Lookup(name)
			if object == nil && p.source == *recordFrom {
				continue // the document is newer than the release
			}
			if object == nil {
				t.Fatalf("%s has no type %s: correct the table of formats", parsed.Path(), name)
			}
			for _, field := range flatten("", object.Type(), "", nil) {
				// A field is read alike whether or not it is always written.
				entries = append(entries, "stored "+document+": "+strings.TrimSuffix(field, optional))
			}
		}
	}
	return entries
}

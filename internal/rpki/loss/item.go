package loss

import (
	"example.org/pubgit/journal"
)

// An item is something that a publisher offers validators, whichever key signs it and
// whichever file has it: a ROA payload, or the [task] of any other object. It is a
// fingerprint, whose lowest bit marks a payload.
type item fingerprint

func (i item) isPayload() bool { return i&1 == 1 }

// itemsOf returns at least one item. Reissuing a file leaves its items as they were.
func itemsOf(uri journal.URI, data []byte) []item {
	t, payloads := examine(uri, data)
	if len(payloads) == 0 {
		return []item{item(fingerprintOf(t)) &^ 1}
	}
	items := make([]item, len(payloads))
	for i, p := range payloads {
		items[i] = item(fingerprintOf(p)) | 1
	}
	return items
}

// An edit is the net effect of some changes on one publisher's items.
type edit struct {
	// files is how many more files there are, and items how many more of them have each item.
	files int
	items map[item]int32
	// withdrawn has the items of each withdrawn file.
	withdrawn [][]item
}

// change adds one file's change. A version that does not exist has no items.
func (e *edit) change(before, after []item) {
	if e.items == nil {
		e.items = map[item]int32{}
	}
	if before == nil {
		e.files++
	}
	if after == nil {
		e.files--
		e.withdrawn = append(e.withdrawn, before)
	}
	e.count(before, -1)
	e.count(after, 1)
}

func (e *edit) count(items []item, times int32) {
	for _, i := range items {
		e.items[i] += times
		if e.items[i] == 0 {
			delete(e.items, i)
		}
	}
}

// removes reports whether fewer files have some item.
func (e *edit) removes() bool {
	for _, more := range e.items {
		if more < 0 {
			return true
		}
	}
	return false
}

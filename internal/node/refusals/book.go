// Package refusals remembers why each publisher's recent requests were refused.
//
// What only the publisher can have sent is kept apart from what anyone can have, so that a
// stranger can neither push the first kind out nor add to it. Only registered publishers
// have a page in the book, and a page has a fixed size. The book is an aid to the operator
// and no part of history: nothing depends on it, and it may be lost.
package refusals

import (
	"crypto/rand"
	"maps"
	"slices"
	"sync"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/node/metrics"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish"
)

const (
	// memory is how long a refusal is kept. An idle CA may try only once a day.
	memory = 7 * 24 * time.Hour
	// keptOwn and keptUnproven bound a page, and causeBytes each entry.
	keptOwn, keptUnproven = 5, 3
	causeBytes            = 400
)

// A Book has the refusals of one repository. It is safe for concurrent use.
type Book struct {
	mu    sync.Mutex
	pages map[journal.Handle]page
	// at is how far this book has got, and copied how far it has followed another.
	at, copied Bookmark
	// ownVersion is the version of the last change that no stranger can have caused.
	ownVersion uint64
}

// A page is one publisher's refusals. Its lists are replaced, and never changed.
type page struct {
	status.Refusals
	// listMends says that a list that succeeds shows that the publisher's trouble is over.
	listMends bool
	version   uint64
}

// A Bookmark names a book, and a number of changes to it.
type Bookmark struct {
	Book    string `json:"book"`
	Version uint64 `json:"version"`
}

// New returns an empty book.
func New() *Book {
	return &Book{pages: map[journal.Handle]page{}, at: Bookmark{Book: rand.Text()}}
}

// Note takes in what became of a request.
func (b *Book) Note(o publish.Outcome, now time.Time) {
	if o.Publisher == "" || o.Err == nil && !o.Original {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	p := b.pages[o.Publisher].at(now)
	inARow := p.InARow
	switch {
	case o.Err == nil && p.InARow+p.Unverified == 0:
		return
	case o.Err == nil:
		p.succeed(o)
	case o.Original:
		r := refusalOf(o, now)
		p.Own = with(p.Own, r, keptOwn, func(old status.Refusal) bool { return old.Code == r.Code && old.Cause == r.Cause })
		p.InARow++
		p.listMends = o.List || !o.Authentic
	default:
		r := refusalOf(o, now)
		p.Unproven = with(p.Unproven, r, keptUnproven, func(old status.Refusal) bool { return old.Code == r.Code })
		if o.Code == publish.BadCMSSignature {
			p.Unverified, p.UnverifiedAt = p.Unverified+1, r.Time
		}
	}
	if o.Original {
		p.Unverified, p.UnverifiedAt = 0, time.Time{}
	}
	b.put(o.Publisher, p)
	if p.InARow != inARow {
		b.ownVersion = b.at.Version
	}
}

// succeed ends a row of refusals. A CA lists before each change, so one list after a refused
// change shows nothing. A second shows that it has no more to send.
func (p *page) succeed(o publish.Outcome) {
	if !o.List || p.listMends {
		p.InARow = 0
	}
	p.listMends = true
}

func (b *Book) put(h journal.Handle, p page) {
	b.at.Version++
	p.version = b.at.Version
	b.pages[h] = p
}

func refusalOf(o publish.Outcome, now time.Time) status.Refusal {
	// The second pass bounds what the first one's escapes have added.
	cause := printable.Excerpt(printable.Excerpt(o.Text, causeBytes), causeBytes)
	return status.Refusal{Time: now.UTC().Truncate(time.Second), Count: 1, Code: metrics.OutcomeName(o), Cause: cause, Remote: printable.Excerpt(o.RemoteAddr, 64)}
}

// with returns a new list that starts with r, which takes the place of an entry like it.
func with(list []status.Refusal, r status.Refusal, most int, isLike func(status.Refusal) bool) []status.Refusal {
	next := append(make([]status.Refusal, 0, min(len(list)+1, most)), r)
	for _, old := range list {
		if isLike(old) {
			next[0].Count += old.Count
		} else if len(next) < most {
			next = append(next, old)
		}
	}
	return next
}

// at returns the page without what is too old.
func (p page) at(now time.Time) page {
	recent := func(list []status.Refusal) []status.Refusal {
		if i := slices.IndexFunc(list, func(r status.Refusal) bool { return now.Sub(r.Time) > memory }); i >= 0 {
			return list[:i]
		}
		return list
	}
	p.Own, p.Unproven = recent(p.Own), recent(p.Unproven)
	if len(p.Own) == 0 {
		p.InARow = 0
	}
	if len(p.Unproven) == 0 {
		p.Unverified, p.UnverifiedAt = 0, time.Time{}
	}
	return p
}

func (p page) isEmpty() bool { return len(p.Own)+len(p.Unproven) == 0 }

// Of returns a publisher's refusals, which must not be changed, or nil if it has none. A nil
// book has none.
func (b *Book) Of(h journal.Handle, now time.Time) *status.Refusals {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	p := b.pages[h].at(now)
	if p.isEmpty() {
		return nil
	}
	return &p.Refusals
}

// An Extract is the pages that have changed in a book.
type Extract struct {
	At    Bookmark                           `json:"at"`
	Pages map[journal.Handle]status.Refusals `json:"pages"`
}

// Since returns the changes after a bookmark, or all pages if it is of another book.
func (b *Book) Since(mark Bookmark) Extract {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := Extract{At: b.at, Pages: map[journal.Handle]status.Refusals{}}
	for h, p := range b.pages {
		if mark.Book != b.at.Book || p.version > mark.Version {
			e.Pages[h] = p.Refusals
		}
	}
	return e
}

// Copied returns the bookmark from which [Book.Copy] goes on.
func (b *Book) Copied() Bookmark {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.copied
}

// Copy takes in the changes to the book of a cluster's writer, which has the last word.
func (b *Book) Copy(e Extract) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e.At.Book == b.copied.Book && e.At.Version <= b.copied.Version {
		return
	}
	if e.At.Book != b.copied.Book {
		// Whoever follows this book must start again too, or it would keep the dropped pages.
		b.pages, b.at.Book = map[journal.Handle]page{}, rand.Text()
		b.at.Version++
		b.ownVersion = b.at.Version
	}
	b.copied = e.At
	for h, refusals := range e.Pages {
		old := b.pages[h]
		b.put(h, page{Refusals: refusals})
		if old.InARow != refusals.InARow || !slices.Equal(old.Own, refusals.Own) {
			b.ownVersion = b.at.Version
		}
	}
}

// forget frees the pages that are too old.
func (b *Book) forget(now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	maps.DeleteFunc(b.pages, func(_ journal.Handle, p page) bool { return p.at(now).isEmpty() })
}

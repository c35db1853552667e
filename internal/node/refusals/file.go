package refusals

import (
	"context"
	"encoding/json"
	"path/filepath"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal"
)

const fileName = "refusals"

// saveInterval bounds what a crash loses.
const saveInterval = time.Minute

// Load returns the book that [Book.Keep] saved in a folder, or an empty one if that cannot be read.
func Load(dir string) *Book {
	b := New()
	var pages map[journal.Handle]status.Refusals
	data, err := durable.ReadSealed(filepath.Join(dir, fileName))
	if err != nil || json.Unmarshal(data, &pages) != nil {
		return b
	}
	for h, refusals := range pages {
		b.put(h, page{Refusals: refusals})
	}
	return b
}

// Keep saves the book now and then, and when ctx ends. It saves publishers' own refusals alone,
// so a stranger causes no write.
func (b *Book) Keep(ctx context.Context, dir string) {
	var saved uint64
	for ended := false; !ended; {
		ended = pace.Sleep(ctx, saveInterval) != nil
		b.forget(time.Now())
		pages, version := b.ownSince(saved)
		// A write that fails, on a full disk, is tried again.
		if version != saved && save(filepath.Join(dir, fileName), pages) == nil {
			saved = version
		}
	}
}

// ownSince returns all own refusals, unless they are still at a version.
func (b *Book) ownSince(version uint64) (map[journal.Handle]status.Refusals, uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ownVersion == version {
		return nil, version
	}
	pages := map[journal.Handle]status.Refusals{}
	for h, p := range b.pages {
		if len(p.Own) > 0 {
			pages[h] = status.Refusals{InARow: p.InARow, Own: p.Own}
		}
	}
	return pages, b.ownVersion
}

func save(path string, pages map[journal.Handle]status.Refusals) error {
	data, err := json.Marshal(pages)
	if err != nil {
		return err
	}
	return durable.WriteSealed(path, append(data, '\n'), 0o600)
}

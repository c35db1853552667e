package rrdp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"time"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/validators/sighting"
	"example.org/pubgit/journal"
)

// A Mirror holds a copy of the files elsewhere, such as at the origin of a CDN.
// Paths are relative to the RRDP base. The [Writer] puts a file only after its serial
// is recorded, and the notification only after every file that it names. Each file
// is put twice: plain, and compressed with ".gz" added to its path. A mirror may
// ignore the compressed copy.
//
// If a file disappears from the mirror's list, the Writer puts it again. The Writer
// removes only files that belong to this journal's serials.
type Mirror interface {
	// List returns the paths of all the files in the mirror.
	List(ctx context.Context) ([]string, error)
	// Put stores a file atomically, to be served with the header's Content-Type,
	// Cache-Control and any Content-Encoding.
	Put(ctx context.Context, path string, header http.Header, content *io.SectionReader) error
	// Remove removes a file. It succeeds if the file does not exist.
	Remove(ctx context.Context, path string) error
}

// An inspectableMirror is a [Mirror] that can be inspected, and for which putting the
// notification that it has already changes nothing.
type inspectableMirror interface {
	// Sizes is List with each file's size, which is negative if unknown.
	Sizes(ctx context.Context) (map[string]int64, error)
	// Served returns the sighting of its notification, if it has one.
	Served(ctx context.Context) (w sighting.Sighting, ok bool, err error)
}

// listEvery is how soon a file that has gone from the mirror is noticed, unless
// listing is slow.
const listEvery = 10 * time.Second

// A mirrorState is what this node has learnt of the mirror since it became the
// writer. It is guarded by Writer.stepping.
type mirrorState struct {
	// paths has this journal's files there, and is nil before the first list.
	paths map[string]bool
	// strays are the other XML files in the first list, which may be expired ones.
	strays []string
	// serial is the one whose notification is there.
	serial *journal.Serial
	// listed is when the last list was made, and listing how long that took.
	listed  time.Time
	listing time.Duration
	// checked says that the mirror's notification has been compared with the journal.
	// checkErr is why the last attempt failed.
	checked  bool
	checkErr error
	// paced says that the step under way is one of [Writer.Run]. Those leave a mirror
	// that has failed alone until retryAt.
	paced   bool
	retryAt time.Time
	backoff pace.Backoff
}

func (m *mirrorState) resting() bool { return m.paced && time.Now().Before(m.retryAt) }

// mirrorFailed returns err, unless the step is paced: the serials must not wait out
// the mirror's backoff, nor meet its stall at every step.
func (w *Writer) mirrorFailed(ctx context.Context, err error, began time.Time) error {
	m := &w.mirrored
	if !m.paced || ctx.Err() != nil {
		return err
	}
	// Doubling up to the wait that a stall deserves would hold up the serials each time.
	took := time.Since(began)
	wait := max(m.backoff.AfterFailure(took), min(4*took, time.Minute))
	m.retryAt = time.Now().Add(wait)
	w.opts.Logger.Error("RRDP update failed", "error", err, "retry_in", wait)
	return nil
}

// checkMirror compares the mirror's notification with the journal, once. Serials are
// made while a mirror is out of reach, but it gets none before it has answered.
func (w *Writer) checkMirror(ctx context.Context) {
	mirror, ok := w.opts.Mirror.(inspectableMirror)
	if !ok || w.mirrored.checked || w.mirrored.resting() {
		return
	}
	began := time.Now()
	err := w.classifyServed(ctx, mirror)
	w.mirrored.checked, w.mirrored.checkErr = err == nil, err
	if err != nil {
		// A step that is not paced gets checkErr from updateMirror.
		_ = w.mirrorFailed(ctx, fmt.Errorf("reading the mirror's notification: %w", err), began)
	}
}

func (w *Writer) classifyServed(ctx context.Context, mirror inspectableMirror) error {
	seen, ok, err := mirror.Served(ctx)
	if err != nil || !ok {
		return err
	}
	return w.classify(seen)
}

// mirror brings the mirror up to the notification that is being served.
func (w *Writer) mirror(ctx context.Context, writes bool) error {
	if !writes {
		// The node that writes is changing it.
		w.mirrored = mirrorState{}
		return nil
	}
	n := w.served.Load()
	if w.opts.Mirror == nil || n == nil || w.mirrored.resting() {
		return nil
	}
	began := time.Now()
	if err := w.updateMirror(ctx, n); err != nil {
		return w.mirrorFailed(ctx, fmt.Errorf("mirroring serial %d: %w", n.serial.Number, err), began)
	}
	w.mirrored.backoff.Reset()
	return nil
}

func (w *Writer) updateMirror(ctx context.Context, n *notification) error {
	m := &w.mirrored
	if m.checkErr != nil {
		return m.checkErr
	}
	for _, session := range w.sightings.ending {
		if session == n.serial.Session {
			return errors.New("its session must end first")
		}
	}
	quick := m.listing < time.Second
	if m.paths == nil || (m.serial != n.serial && quick) || w.opts.Now().Sub(m.listed).Abs() >= max(listEvery, 20*m.listing) {
		if err := w.listMirror(ctx); err != nil {
			return err
		}
	}
	if m.serial != n.serial {
		if err := w.mirrorSerial(ctx, n); err != nil || m.serial != n.serial {
			return err
		}
	}
	if err := w.claimStrays(ctx); err != nil {
		return err
	}
	for path := range m.paths {
		if w.catalog.lookup(strings.TrimSuffix(path, gzipSuffix)) != nil {
			continue
		}
		if err := w.opts.Mirror.Remove(ctx, path); err != nil {
			return err
		}
		delete(m.paths, path)
	}
	return nil
}

// mirrorSerial puts the files that the mirror lacks and then, unless it has been
// overtaken, the notification.
func (w *Writer) mirrorSerial(ctx context.Context, n *notification) error {
	for _, f := range n.files {
		for _, compressed := range []bool{true, false} {
			if err := w.mirrorFile(ctx, f, compressed); err != nil {
				return err
			}
		}
	}
	// The uploads took time, in which another node may have taken over.
	if w.opts.Refresh != nil {
		if err := w.opts.Refresh(ctx); err != nil {
			return err
		}
	}
	if !w.opts.Writes() || w.journal.LastSerial().Record != n.serial.Record {
		return nil
	}
	for _, name := range w.disk.notificationNames {
		if err := w.put(ctx, name, true, cacheNotification, bytes.NewReader(n.gzip.body), int64(len(n.gzip.body))); err != nil {
			return err
		}
		if err := w.put(ctx, name, false, cacheNotification, bytes.NewReader(n.plain.body), int64(len(n.plain.body))); err != nil {
			return err
		}
	}
	w.mirrored.serial = n.serial
	return nil
}

func (w *Writer) mirrorSizes(ctx context.Context) (map[string]int64, error) {
	if o, ok := w.opts.Mirror.(inspectableMirror); ok {
		return o.Sizes(ctx)
	}
	paths, err := w.opts.Mirror.List(ctx)
	sizes := make(map[string]int64, len(paths))
	for _, path := range paths {
		sizes[path] = -1
	}
	return sizes, err
}

// listMirror learns what the mirror holds, and what it has lost.
func (w *Writer) listMirror(ctx context.Context) error {
	m, began := &w.mirrored, time.Now()
	sizes, err := w.mirrorSizes(ctx)
	if err != nil {
		return err
	}
	m.listed, m.listing = w.opts.Now(), time.Since(began)
	if m.paths == nil {
		return w.adoptMirror(ctx, sizes)
	}
	_, inspectable := w.opts.Mirror.(inspectableMirror)
	for _, name := range w.disk.notificationNames {
		if _, there := sizes[name]; !there || inspectable {
			m.serial = nil
		}
	}
	for path := range m.paths {
		plain := strings.TrimSuffix(path, gzipSuffix)
		f := w.catalog.lookup(plain)
		if f == nil || isWhole(f, path, sizes) || (path != plain && !inspectable) {
			continue
		}
		w.opts.Logger.Warn("an RRDP file has gone from the mirror, or has another size there; putting it back", "path", path)
		delete(m.paths, path)
		m.serial = nil
		// A cached notification may name a file that the newest does not.
		if w.disk.has(f) {
			if err := w.mirrorFile(ctx, f, path != plain); err != nil {
				// The next update begins with a list, and so misses the file again.
				m.paths[path], m.listed = true, time.Time{}
				return err
			}
		}
	}
	return nil
}

// isWhole reports whether a list has path, which is f or its gzip. Another node
// may have compressed the file to a different size.
func isWhole(f *file, path string, sizes map[string]int64) bool {
	size, there := sizes[path]
	return there && (size < 0 || size == f.Size || (path != f.Path && size > 0))
}

// adoptMirror takes in the first list. The records are read after the list, so a
// file that they do not name is not another node's newest.
func (w *Writer) adoptMirror(ctx context.Context, sizes map[string]int64) error {
	if w.opts.Refresh != nil {
		if err := w.opts.Refresh(ctx); err != nil {
			return err
		}
	}
	if err := w.catalog.load(w.horizon()); err != nil {
		return err
	}
	m := &w.mirrored
	m.paths = map[string]bool{}
	for path := range sizes {
		plain := strings.TrimSuffix(path, gzipSuffix)
		switch f := w.catalog.lookup(plain); {
		case f != nil && isWhole(f, path, sizes):
			m.paths[path] = true
		case f == nil && w.isCurrentSession(sessionOf(plain)):
			m.paths[path] = true
		case f == nil && looksLikeOurs(plain):
			m.strays = append(m.strays, path)
		}
	}
	return nil
}

// madeHere matches the paths that [Writer.writeFiles] chooses.
var madeHere = regexp.MustCompile(`^([0-9A-Fa-f-]{36})/[0-9]+-[a-z2-7]{26,}/(?:snapshot|delta)\.xml$`)

// sessionOf returns the session in a path that pubgit chose, or "".
func sessionOf(path string) string {
	if match := madeHere.FindStringSubmatch(path); match != nil {
		return match[1]
	}
	return ""
}

// claimStrays finds which strays are expired files of earlier sessions, or of an
// import. The rest are somebody else's. If there are any, it reads every record.
func (w *Writer) claimStrays(ctx context.Context) error {
	m := &w.mirrored
	if len(m.strays) == 0 {
		return nil
	}
	sessions, imported := map[string]bool{}, map[string]bool{}
	for s, err := range w.journal.Serials() {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		sessions[s.Session] = true
		for _, f := range []*journal.SerialFile{s.Snapshot, s.Delta} {
			if f != nil && sessionOf(f.Path) != s.Session {
				imported[f.Path] = true
			}
		}
	}
	for _, path := range m.strays {
		if plain := strings.TrimSuffix(path, gzipSuffix); sessions[sessionOf(plain)] || imported[plain] {
			m.paths[path] = true
		}
	}
	m.strays = nil
	return nil
}

// looksLikeOurs tells a snapshot or delta from a file that an operator added.
func looksLikeOurs(path string) bool {
	return strings.Contains(path, "/") && strings.HasSuffix(path, ".xml") && rrdpxml.CheckPath(path) == nil
}

func (w *Writer) mirrorFile(ctx context.Context, f *file, compressed bool) error {
	path := variant(f.Path, compressed)
	if w.mirrored.paths[path] {
		return nil
	}
	content, size, err := w.disk.open(f, compressed)
	if err != nil {
		return err
	}
	defer content.Close()
	if err := w.put(ctx, f.Path, compressed, cacheFile, content, size); err != nil {
		return err
	}
	w.mirrored.paths[path] = true
	return nil
}

func (w *Writer) put(ctx context.Context, path string, compressed bool, cache []string, content io.ReaderAt, size int64) error {
	header := http.Header{"Content-Type": xmlType, "Cache-Control": cache}
	if compressed {
		header["Content-Encoding"] = gzipEncoding
	}
	return w.opts.Mirror.Put(ctx, variant(path, compressed), header.Clone(), io.NewSectionReader(content, 0, size))
}

package rrdp

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/pace"
)

// Header values that every answer shares. Nothing may change them.
var (
	xmlType      = []string{"application/xml"}
	gzipEncoding = []string{"gzip"}
	varyEncoding = []string{"Accept-Encoding"}
	// RFC 8182, section 3.5.1.2: a minute at most, but stale is better than none.
	cacheNotification = []string{"public, max-age=60, stale-if-error=86400"}
	// Section 3.5.2.2: for hours or days.
	cacheFile = []string{"public, max-age=86400, immutable"}
)

const (
	// refreshEvery is the least time between calls of [Options.Refresh].
	refreshEvery = 200 * time.Millisecond
	// maxStreams bounds the files that are sent straight from the journal.
	maxStreams = 8
)

// ServeHTTP serves the notification and the files that the records name. The
// request's path is relative to the RRDP base: see [http.StripPrefix].
func (w *Writer) ServeHTTP(rw http.ResponseWriter, r *http.Request) {
	kind, status := w.answer(rw, r)
	if w.opts.OnFetch != nil {
		w.opts.OnFetch(string(kind), status)
	}
}

func (w *Writer) answer(rw http.ResponseWriter, r *http.Request) (rrdpxml.Kind, int) {
	const unknown = "unknown"
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		rw.Header().Set("Allow", "GET, HEAD")
		return unknown, refuse(rw, http.StatusMethodNotAllowed, "RRDP files are read with GET")
	}
	path := strings.TrimPrefix(r.URL.Path, "/")
	if slices.Contains(w.disk.notificationNames, path) {
		return rrdpxml.KindNotification, w.serveNotification(rw, r)
	}
	f, err := w.find(r.Context(), path)
	if err != nil {
		return unknown, refuse(rw, http.StatusServiceUnavailable, "the list of RRDP files cannot be read just now")
	}
	if f == nil {
		return unknown, refuse(rw, http.StatusNotFound, "no such RRDP file")
	}
	return f.kind, w.serveFile(rw, r, f)
}

// refuse answers with an error that no cache may remember.
func refuse(rw http.ResponseWriter, status int, text string) int {
	rw.Header().Set("Cache-Control", "no-store")
	if status == http.StatusServiceUnavailable {
		rw.Header().Set("Retry-After", "5")
	}
	http.Error(rw, text, status)
	return status
}

func (w *Writer) serveNotification(rw http.ResponseWriter, r *http.Request) int {
	n := w.current(r.Context())
	if n == nil {
		return refuse(rw, http.StatusServiceUnavailable, "the first serial is still being made")
	}
	h, e, compressed := rw.Header(), &n.plain, acceptsGzip(r)
	if compressed {
		e = &n.gzip
	}
	h["Cache-Control"], h["Vary"], h["Etag"] = cacheNotification, varyEncoding, e.etag

	// What validators send is answered here, and the rest by net/http.
	match, since := r.Header["If-None-Match"], r.Header["If-Modified-Since"]
	usual := r.Header["Range"] == nil && r.Header["If-Match"] == nil && r.Header["If-Unmodified-Since"] == nil
	if usual && ((len(match) == 1 && match[0] == e.etag[0]) || (match == nil && len(since) == 1 && since[0] == n.lastModified[0])) {
		h["Last-Modified"] = n.lastModified
		rw.WriteHeader(http.StatusNotModified)
		return http.StatusNotModified
	}
	h["Content-Type"] = xmlType
	if compressed {
		h["Content-Encoding"] = gzipEncoding
	}
	if !usual || match != nil || since != nil {
		return serveContent(rw, r, n.modified, bytes.NewReader(e.body), int64(len(e.body)))
	}
	h["Last-Modified"], h["Content-Length"] = n.lastModified, e.length
	if r.Method != http.MethodHead {
		_, _ = rw.Write(e.body) // The client has gone.
	}
	return http.StatusOK
}

// acceptsGzip reads Accept-Encoding as RFC 9110, section 12.5.3, has it.
func acceptsGzip(r *http.Request) (accepts bool) {
	for _, line := range r.Header["Accept-Encoding"] {
		for item := range strings.SplitSeq(line, ",") {
			coding, parameter, _ := strings.Cut(item, ";")
			_, weight, weighted := strings.Cut(parameter, "=")
			wanted := !weighted || strings.Trim(weight, "0. \t") != ""
			coding = strings.TrimSpace(coding)
			if strings.EqualFold(coding, "gzip") || strings.EqualFold(coding, "x-gzip") {
				return wanted
			}
			if coding == "*" {
				accepts = wanted
			}
		}
	}
	return accepts
}

// find returns the file at path, or nil. Another node's notification may name
// one that is newer than all that this node knows.
func (w *Writer) find(ctx context.Context, path string) (*file, error) {
	if f := w.catalog.lookup(path); f != nil || rrdpxml.CheckPath(path) != nil {
		return f, nil
	}
	if err := w.catalog.load(w.horizon()); err != nil {
		return nil, err
	}
	if f := w.catalog.lookup(path); f != nil || w.opts.Refresh == nil || !strings.HasSuffix(path, ".xml") {
		return f, nil
	}
	if err := w.refresh(ctx); err != nil {
		return nil, err
	}
	if err := w.catalog.load(w.horizon()); err != nil {
		return nil, err
	}
	return w.catalog.lookup(path), nil
}

// refresh returns after a call of [Options.Refresh] that began after it did.
// The requests that wait together share one.
func (w *Writer) refresh(ctx context.Context) error {
	asked := time.Now()
	if err := w.refreshing.take(ctx); err != nil {
		return err
	}
	defer w.refreshing.release()
	if w.refreshed.Before(asked) {
		if err := pace.Sleep(ctx, refreshEvery-time.Since(w.refreshed)); err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		w.refreshed = time.Now()
		w.refreshErr = w.opts.Refresh(ctx)
	}
	return w.refreshErr
}

// openOrMake opens a file, which it first makes if it is missing or damaged.
func (w *Writer) openOrMake(ctx context.Context, f *file, compressed bool) (*checkedFile, int64, error) {
	if content, size, err := w.disk.open(f, compressed); err == nil {
		return content, size, nil
	}
	if err := w.makeOnDemand(ctx, f); err != nil {
		return nil, 0, err
	}
	return w.disk.open(f, compressed)
}

func (w *Writer) serveFile(rw http.ResponseWriter, r *http.Request, f *file) int {
	compressed := acceptsGzip(r)
	content, size, err := w.openOrMake(r.Context(), f, compressed)
	if err != nil {
		return w.serveFromJournal(rw, r, f, err)
	}
	defer content.Close()
	content.remake = func() error { return w.makeOnDemand(r.Context(), f) }
	h := rw.Header()
	setFileHeaders(h, f)
	if compressed {
		// Another release may compress differently, and ranges must not mix the two.
		h["Content-Encoding"], h["Etag"] = gzipEncoding, []string{fmt.Sprintf(`"%s-gzip-%x"`, f.Hash, size)}
	}
	return serveContent(rw, r, modifiedOf(f.serial), io.NewSectionReader(content, 0, size), size)
}

func setFileHeaders(h http.Header, f *file) {
	h["Content-Type"], h["Cache-Control"], h["Vary"] = xmlType, cacheFile, varyEncoding
	h["Etag"] = []string{`"` + f.Hash.String() + `"`}
}

// serveFromJournal sends a file that could not be put on disk, as when that is full.
func (w *Writer) serveFromJournal(rw http.ResponseWriter, r *http.Request, f *file, cause error) int {
	if r.Context().Err() == nil {
		w.opts.Logger.Warn("an RRDP file is not on disk", "path", f.Path, "error", cause)
	}
	if cannotBeMade(cause) {
		return refuse(rw, http.StatusInternalServerError, "the file cannot be made again")
	}
	select {
	case w.streaming <- struct{}{}:
		defer w.streaming.release()
	default:
		return refuse(rw, http.StatusServiceUnavailable, "the file is not on disk, and too many are being made")
	}
	setFileHeaders(rw.Header(), f)
	// With the length declared, a client sees a failure as a broken transfer.
	rw.Header().Set("Content-Length", strconv.FormatInt(f.Size, 10))
	rw.WriteHeader(http.StatusOK)
	if r.Method != http.MethodHead {
		if err := w.generate(r.Context(), rw, f); err != nil && r.Context().Err() == nil {
			w.opts.Logger.Warn("sending an RRDP file failed", "path", f.Path, "error", err)
		}
	}
	return http.StatusOK
}

// serveContent is [http.ServeContent], and returns the status.
func serveContent(rw http.ResponseWriter, r *http.Request, modified time.Time, content io.ReadSeeker, size int64) int {
	if strings.Contains(r.Header.Get("Range"), ",") {
		// No validator asks for several ranges, and their parts could not be gzip.
		r = r.Clone(r.Context())
		r.Header.Del("Range")
	}
	out := &statusWriter{ResponseWriter: rw, size: size}
	http.ServeContent(out, r, "", modified, content)
	return out.status
}

type statusWriter struct {
	http.ResponseWriter
	size   int64
	status int
}

func (s *statusWriter) WriteHeader(status int) {
	s.status = status
	switch status {
	case http.StatusOK:
		// ServeContent leaves it out of an encoded answer, where it shows a client a broken transfer.
		s.Header().Set("Content-Length", strconv.FormatInt(s.size, 10))
	case http.StatusPreconditionFailed:
		s.Header().Del("Content-Encoding")
		s.Header().Set("Cache-Control", "no-store")
	}
	s.ResponseWriter.WriteHeader(status)
}

// ReadFrom sends a block at a time. net/http would send half as much, or less.
func (s *statusWriter) ReadFrom(r io.Reader) (int64, error) {
	buffer := blockBuffers.Get().(*[blockSize]byte)
	defer blockBuffers.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{s.ResponseWriter}, r, buffer[:])
}

package rrdp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"example.org/pubgit/internal/rrdpxml"
)

// A Mirror holds a copy of the files elsewhere, as the origin of a CDN. Paths are
// relative to the RRDP base. It gets a file only after its serial is recorded,
// and the notification only after every file that it names. Each comes plain,
// and as gzip with ".gz" added to its path, which a mirror may ignore.
type Mirror interface {
	// List returns the paths that it holds.
	List(ctx context.Context) ([]string, error)
	// Put stores a file atomically, to be served with the header's Content-Type,
	// Cache-Control and any Content-Encoding.
	Put(ctx context.Context, path string, header http.Header, content *io.SectionReader) error
	// Remove removes a file. One that is not there is no error.
	Remove(ctx context.Context, path string) error
}

// mirror brings the mirror up to the notification that is being served.
func (w *Writer) mirror(ctx context.Context, writes bool) error {
	n := w.served.Load()
	if w.opts.Mirror == nil || n == nil {
		return nil
	}
	if !writes {
		// The node that writes is changing it.
		w.mirrored, w.mirroredSerial = nil, nil
		return nil
	}
	if err := w.updateMirror(ctx, n); err != nil {
		return fmt.Errorf("mirroring serial %d: %w", n.serial.Number, err)
	}
	return nil
}

func (w *Writer) updateMirror(ctx context.Context, n *notification) error {
	if w.mirrored == nil {
		if err := w.listMirror(ctx); err != nil {
			return err
		}
	}
	if w.mirroredSerial != n.serial {
		for _, f := range n.files {
			if err := errors.Join(w.mirrorFile(ctx, f, true), w.mirrorFile(ctx, f, false)); err != nil {
				return err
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
		for _, compressed := range []bool{true, false} {
			body := n.plain.body
			if compressed {
				body = n.gzip.body
			}
			if err := w.put(ctx, rrdpxml.NotificationPath, compressed, cacheNotification, bytes.NewReader(body), int64(len(body))); err != nil {
				return err
			}
		}
		w.mirroredSerial = n.serial
	}
	for path := range w.mirrored {
		if w.catalog.lookup(strings.TrimSuffix(path, gzipSuffix)) == nil {
			if err := w.opts.Mirror.Remove(ctx, path); err != nil {
				return err
			}
			delete(w.mirrored, path)
		}
	}
	return nil
}

// listMirror learns what the mirror holds. The records are read after the list,
// so a file that they do not name has expired, and is not another node's newest.
func (w *Writer) listMirror(ctx context.Context) error {
	paths, err := w.opts.Mirror.List(ctx)
	if err == nil && w.opts.Refresh != nil {
		err = w.opts.Refresh(ctx)
	}
	if err == nil {
		err = w.catalog.load(w.horizon())
	}
	if err != nil {
		return err
	}
	w.mirrored = map[string]bool{}
	for _, path := range paths {
		if plain := strings.TrimSuffix(path, gzipSuffix); w.catalog.lookup(plain) != nil || looksLikeOurs(plain) {
			w.mirrored[path] = true
		}
	}
	return nil
}

// looksLikeOurs tells a snapshot or delta from a file that an operator added.
func looksLikeOurs(path string) bool {
	return strings.Contains(path, "/") && strings.HasSuffix(path, ".xml") && rrdpxml.CheckPath(path) == nil
}

func (w *Writer) mirrorFile(ctx context.Context, f *file, compressed bool) error {
	path := variant(f.Path, compressed)
	if w.mirrored[path] {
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
	w.mirrored[path] = true
	return nil
}

func (w *Writer) put(ctx context.Context, path string, compressed bool, cache []string, content io.ReaderAt, size int64) error {
	header := http.Header{"Content-Type": xmlType, "Cache-Control": cache}
	if compressed {
		header["Content-Encoding"] = gzipEncoding
	}
	return w.opts.Mirror.Put(ctx, variant(path, compressed), header.Clone(), io.NewSectionReader(content, 0, size))
}

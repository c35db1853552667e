package bucket

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/validators/sighting"
)

const (
	notificationName = "notification.xml"
	publicPatience   = 10 * time.Second
)

// A Public is a folder with a copy of the RRDP files, as the origin of a CDN. It
// is the Mirror of package rrdp, which calls it from one goroutine.
type Public struct {
	*folder
	confirm  func(context.Context) error
	partSize int64
	// replaced has the last write, from here, of each form of the notification.
	replaced map[string]replacement
}

type replacement struct {
	etag string
	at   time.Time
}

// OpenPublic makes no request yet. confirm must fail unless this node is the
// writer at some moment during its call.
func OpenPublic(ctx context.Context, u URL, confirm func(context.Context) error) (*Public, error) {
	f, err := openFolder(ctx, u, publicPatience)
	if err != nil {
		return nil, err
	}
	return &Public{f, confirm, defaultPartSize, map[string]replacement{}}, nil
}

// CheckApart refuses a public folder that would mix with a repository's.
func CheckApart(public, store URL) error {
	inside := func(folder string) bool { return URL{store.bucket, store.prefix + folder}.contains(public) }
	if public.contains(store) || inside(packsFolder) || inside(probesFolder) || inside(sightingsFolder) || inside(notesPrefix) {
		return fmt.Errorf("%s overlaps the repository in %s: give it a prefix of its own", public, store)
	}
	return nil
}

// List returns the paths in the folder.
func (p *Public) List(ctx context.Context) ([]string, error) {
	files, err := p.list(ctx, "")
	return slices.Collect(maps.Keys(files)), err
}

// Sizes is List with each file's size, which is negative if the store gives none.
func (p *Public) Sizes(ctx context.Context) (map[string]int64, error) {
	files, err := p.list(ctx, "")
	return files.sizes(), err
}

// Served returns the sighting of the folder's notification, if it has one.
func (p *Public) Served(ctx context.Context) (w sighting.Sighting, ok bool, err error) {
	stored, err := p.get(ctx, notificationName)
	if err != nil {
		return sighting.Sighting{}, false, err
	}
	if stored.modified.IsZero() {
		stored.modified = time.Now() // the latest that it can be
	}
	w, ok = sighting.OfNotification(stored.body, stored.modified)
	return w, ok, nil
}

// Remove removes a file, if it is there.
func (p *Public) Remove(ctx context.Context, path string) error { return p.remove(ctx, path) }

// Put stores a file with the headers that it is to be served with.
func (p *Public) Put(ctx context.Context, path string, header http.Header, content *io.SectionReader) error {
	in := s3.PutObjectInput{ContentType: aws.String(header.Get("Content-Type")), CacheControl: aws.String(header.Get("Cache-Control"))}
	if encoding := header.Get("Content-Encoding"); encoding != "" {
		in.ContentEncoding = &encoding
	}
	if content.Size() > p.partSize {
		return p.putInParts(ctx, path, content, p.partSize, in)
	}
	// Snapshots and deltas lie in folders, and a notification of any name does not.
	if strings.Contains(path, "/") {
		return p.put(ctx, path, content, in)
	}
	body, err := io.ReadAll(content)
	if err != nil {
		return err
	}
	return p.replace(ctx, path, body, in)
}

// replace writes on the condition of what was there while this node was still
// the writer. So a deposed one cannot put an old notification over a newer.
func (p *Public) replace(ctx context.Context, path string, body []byte, in s3.PutObjectInput) error {
	old, err := p.get(ctx, path)
	if err != nil || bytes.Equal(old.body, body) {
		return err
	}
	// The store sets Last-Modified, in seconds, and it must rise with each serial.
	wait := time.Second
	if last := p.replaced[path]; last.etag == old.etag {
		wait -= time.Since(last.at)
	}
	_ = pace.Sleep(ctx, wait) // what follows sees the context end
	if err := p.confirm(ctx); err != nil {
		return err
	}
	written, err := p.swap(ctx, path, old, body, in)
	if err != nil {
		return err
	}
	p.replaced[path] = replacement{written.etag, time.Now()}
	return nil
}

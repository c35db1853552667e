package rrdp

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"time"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/codec/xmlscan"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/validators/fetch"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A sourceError is the fault of the source, or of the way to it, and not of this
// machine. After one in a delta, the snapshot is worth trying.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

// A fetchedFile is a snapshot or a delta that has been downloaded and checked.
type fetchedFile struct {
	*survey
	kind     rrdpxml.Kind
	header   rrdpxml.Header
	elements elementSeq
}

// importFile makes a commit of a snapshot or a delta.
func (c *Client) importFile(ctx context.Context, at position, n *rrdpxml.Notification, kind rrdpxml.Kind, ref rrdpxml.Reference, flags []journal.Flag) error {
	return c.withFile(ctx, at, n, kind, ref, func(f *fetchedFile) error { return c.record(ctx, at, f, flags) })
}

// withFile downloads and checks a file whole before use sees it, so the journal
// never waits for the network.
func (c *Client) withFile(ctx context.Context, at position, n *rrdpxml.Notification, kind rrdpxml.Kind, ref rrdpxml.Reference, use func(*fetchedFile) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("%s %d at %.300q: %w", kind, ref.Serial, ref.URI, err)
		}
	}()
	spool, err := durable.CreateTemp(c.opts.SpoolDir, 0o600)
	if err != nil {
		return err
	}
	defer spool.Close()
	// Without a name, it cannot outlive a crash.
	if err := durable.Remove(spool.Name()); err != nil {
		return err
	}
	size, err := c.download(ctx, spool, kind, ref)
	if err != nil {
		return err
	}
	f := &fetchedFile{kind: kind, header: rrdpxml.Header{Session: n.Session, Serial: ref.Serial}}
	f.elements = func(yield func(rrdpxml.Element, error) bool) {
		rrdpxml.Read(io.NewSectionReader(spool, 0, size), kind, f.header, c.opts.MaxObjectBytes)(yield)
	}
	f.survey, err = c.survey(ctx, kind, f.elements, at.observed)
	if err != nil {
		return err
	}
	return use(f)
}

func (c *Client) record(ctx context.Context, at position, f *fetchedFile, flags []journal.Flag) error {
	// The download took time, in which a publisher may have been added or have published.
	if _, err := c.position(); err != nil {
		return err
	}
	err := c.commit(ctx, journal.Import{
		Source: journal.Source{Name: c.source.Name(), Session: f.header.Session, Serial: f.header.Serial}, Observed: at.observed,
		PDUs: f.pdus(f.elements), Replace: f.kind == rrdpxml.KindSnapshot, Flags: append(flags, f.flags...),
	})
	for _, refusal := range []error{journal.ErrNoObject, journal.ErrObjectPresent, journal.ErrHashMismatch, journal.ErrPathConflict, journal.ErrTooManyDirectories} {
		if errors.Is(err, refusal) {
			return sourceError{err}
		}
	}
	if err != nil {
		return err
	}
	return c.noteRecorded(f)
}

// noteRecorded updates the progress, once the journal has the content of f.
func (c *Client) noteRecorded(f *fetchedFile) error {
	p := c.progress
	if f.kind == rrdpxml.KindSnapshot {
		p.Snapshot, p.Compared = f.header.Serial, time.Now()
	} else if p.Failures == 0 && maps.Equal(p.Hidden, f.hidden) {
		return nil
	}
	p.Hidden, p.Failures = f.hidden, 0
	return c.saveProgress()
}

// download copies a file to the spool, and checks its size and hash.
func (c *Client) download(ctx context.Context, spool io.Writer, kind rrdpxml.Kind, ref rrdpxml.Reference) (int64, error) {
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	body, err := c.source.File(ctx, kind, ref)
	if err != nil {
		return 0, sourceError{err}
	}
	defer body.Close()
	hash := sha256.New()
	var start firstBytes
	size, err := io.Copy(io.MultiWriter(spool, hash, &start), &boundedReader{ctx, body, c.opts.MaxFileBytes, 0})
	if err != nil {
		return 0, err
	}
	if sum := objstore.Hash(hash.Sum(nil)); sum != ref.Hash {
		err := fmt.Errorf("its hash is %s, and the notification says %s", sum, ref.Hash)
		if other := xmlscan.OtherFormat(start); other != "" {
			err = fmt.Errorf("%w: %s", err, other)
		}
		return 0, sourceError{fetch.Error{Err: err}}
	}
	return size, nil
}

// firstBytes keeps enough of what is written to it to tell a file's encoding.
type firstBytes []byte

func (f *firstBytes) Write(p []byte) (int, error) {
	*f = append(*f, p[:min(len(p), 4-len(*f))]...)
	return len(p), nil
}

func (c *Client) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, c.opts.Timeout, fmt.Errorf("the download took longer than the limit of %s", c.opts.Timeout))
}

// maxNotificationBytes is room for some 70,000 deltas.
const maxNotificationBytes = 16 << 20

func (c *Client) readNotification(ctx context.Context) ([]byte, fetch.Validators, error) {
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	body, seen, err := c.source.Notification(ctx, c.validators)
	if err != nil {
		return nil, seen, err
	}
	defer body.Close()
	data, err := io.ReadAll(&boundedReader{ctx, body, maxNotificationBytes, 0})
	return data, seen, err
}

// A boundedReader reads from the source, within a size and a context.
type boundedReader struct {
	ctx         context.Context
	r           io.Reader
	limit, size int64
}

func (b *boundedReader) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	b.size += int64(n)
	switch {
	case b.size > b.limit:
		return 0, sourceError{fmt.Errorf("it is larger than the limit of %d bytes", b.limit)}
	case b.ctx.Err() != nil:
		return 0, sourceError{fetch.Error{Err: context.Cause(b.ctx), Temporary: true, Wait: maxRetryWait + 1}}
	case err != nil && err != io.EOF:
		return n, sourceError{fetch.Error{Err: err, Temporary: true}}
	}
	return n, err
}

package rrdp

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"example.org/pubgit/internal/durable"
	"example.org/pubgit/internal/rrdpxml"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A sourceError is the fault of the source, or of the way to it, and not of this
// machine. After one in a delta, the snapshot is worth trying.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

// importFile makes a commit of a snapshot or a delta. The file is downloaded and
// checked whole first, so the journal never waits for the network.
func (c *Client) importFile(ctx context.Context, at position, n *rrdpxml.Notification, kind rrdpxml.Kind, ref rrdpxml.Reference, flags []journal.Flag) (err error) {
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
	elements := func(yield func(rrdpxml.Element, error) bool) {
		h := rrdpxml.Header{Session: n.Session, Serial: ref.Serial}
		rrdpxml.Read(io.NewSectionReader(spool, 0, size), kind, h, c.opts.MaxObjectBytes)(yield)
	}
	found, err := c.survey(ctx, elements, at.observed)
	if err != nil {
		return sourceError{err}
	}
	// The download took time, in which a publisher may have been added or have published.
	if _, err := c.position(); err != nil {
		return err
	}
	err = c.commit(ctx, journal.Import{
		Source: journal.Source{Name: c.source.name(), Session: n.Session, Serial: ref.Serial}, Observed: at.observed,
		PDUs: found.pdus(elements), Replace: kind == rrdpxml.KindSnapshot, Flags: append(flags, found.flags...),
	})
	for _, refusal := range []error{journal.ErrNoObject, journal.ErrObjectPresent, journal.ErrHashMismatch, journal.ErrPathConflict} {
		if errors.Is(err, refusal) {
			return sourceError{err}
		}
	}
	return err
}

// download copies a file to the spool, and checks its size and hash.
func (c *Client) download(ctx context.Context, spool io.Writer, kind rrdpxml.Kind, ref rrdpxml.Reference) (int64, error) {
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	body, err := c.source.file(ctx, kind, ref)
	if err != nil {
		return 0, sourceError{err}
	}
	defer body.Close()
	hash := sha256.New()
	size, err := io.Copy(io.MultiWriter(spool, hash), &boundedReader{ctx, body, c.opts.MaxFileBytes, 0})
	if sum := objstore.Hash(hash.Sum(nil)); err == nil && sum != ref.Hash {
		err = sourceError{fmt.Errorf("its hash is %s, and the notification says %s", sum, ref.Hash)}
	}
	return size, err
}

func (c *Client) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, c.opts.Timeout, fmt.Errorf("the download took longer than the limit of %s", c.opts.Timeout))
}

// maxNotificationBytes is room for some 70,000 deltas.
const maxNotificationBytes = 16 << 20

func (c *Client) readNotification(ctx context.Context) ([]byte, validators, error) {
	ctx, cancel := c.withTimeout(ctx)
	defer cancel()
	body, seen, err := c.source.notification(ctx, c.validators)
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
	switch b.size += int64(n); {
	case b.size > b.limit:
		return 0, sourceError{fmt.Errorf("it is larger than the limit of %d bytes", b.limit)}
	case b.ctx.Err() != nil:
		return 0, sourceError{context.Cause(b.ctx)}
	case err != nil && err != io.EOF:
		return n, sourceError{err}
	}
	return n, err
}

// findings are what a first reading of a file has found.
type findings struct {
	withdrawals bool
	skipped     map[string]bool
	flags       []journal.Flag
}

// survey checks a file, and finds the URIs that the journal would refuse.
func (c *Client) survey(ctx context.Context, elements iter.Seq2[rrdpxml.Element, error], skip bool) (*findings, error) {
	found := &findings{skipped: map[string]bool{}}
	refuse := func(uri string, why error) error {
		if !skip {
			return why
		}
		if found.skipped[uri] = true; len(found.skipped) <= maxFlags {
			found.flags = append(found.flags, flagf(flagSkipped, "%v", why))
		}
		return nil
	}
	base, published := c.journal.Head().Config().RsyncBase, map[string]bool{}
	var inOrder, outside []string
	for e, err := range elements {
		if err = errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if _, repeated := published[e.URI]; repeated {
			return nil, fmt.Errorf("it has %.300q twice", e.URI)
		} else if len(published) == c.opts.MaxObjects {
			return nil, fmt.Errorf("it has more than the limit of %d objects", c.opts.MaxObjects)
		}
		uri, err := journal.ParseURI(e.URI)
		published[e.URI], found.withdrawals = err == nil && !e.Withdraw, found.withdrawals || e.Withdraw
		if err != nil {
			if err := refuse(e.URI, err); err != nil {
				return nil, err
			}
		} else if !e.Withdraw {
			if inOrder = append(inOrder, e.URI); !skip && !base.Contains(uri) {
				outside = append(outside, e.URI)
			}
		}
	}
	for _, uri := range inOrder {
		for i := strings.LastIndexByte(uri, '/'); i > len("rsync://"); i = strings.LastIndexByte(uri[:i], '/') {
			if published[uri[:i]] {
				if err := refuse(uri, fmt.Errorf("%w: %s lies below an object", journal.ErrPathConflict, uri)); err != nil {
					return nil, err
				}
				break
			}
		}
	}
	if more := len(found.skipped) - maxFlags; more > 0 {
		found.flags = append(found.flags, flagf(flagSkipped, "and %d more", more))
	}
	if len(outside) > 0 {
		found.flags = append(found.flags, flagf(flagOutsideBase, "no publisher can own the objects outside the rsync base %s: %d, such as %s", base, len(outside), outside[0]))
	}
	return found, nil
}

// pdus has the withdrawals first, as a file may take a directory's name.
func (f *findings) pdus(elements iter.Seq2[rrdpxml.Element, error]) iter.Seq2[journal.PDU, error] {
	return func(yield func(journal.PDU, error) bool) {
		for _, withdrawals := range []bool{true, false} {
			if withdrawals && !f.withdrawals {
				continue
			}
			for e, err := range elements {
				if err == nil && (e.Withdraw != withdrawals || f.skipped[e.URI]) {
					continue
				}
				if !yield(journal.PDU{URI: journal.URI(e.URI), OldHash: e.OldHash, Withdraw: e.Withdraw, Content: objstore.NewBlob(e.Content)}, err) || err != nil {
					return
				}
			}
		}
	}
}

package served

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path"
	"strings"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/validators/fetch"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

const (
	maxNotificationBytes = 16 << 20
	maxObjectBytes       = 256 << 20
	// maxUnrecordedBytes is for a file whose size the journal does not know.
	maxUnrecordedBytes = 2 << 30
	// slackBytes lets a file that has been added to be read to its end, to name the objects.
	slackBytes = 16 << 20
)

// A repository is a copy of the RRDP files.
type repository struct {
	source fetch.Source
	// base is the journal's, and dir is where a server has the files that belong below it.
	base, dir string
	opts      Options
}

func openRepository(j *journal.Journal, where string, opts Options) (*repository, error) {
	r := &repository{base: j.Head().Config().RRDPBase, opts: opts}
	r.dir = r.base
	if u, err := url.Parse(where); err == nil && strings.Contains(where, "://") {
		r.dir = u.ResolveReference(&url.URL{Path: "./"}).String()
		if u.Path == "" || strings.HasSuffix(u.Path, "/") {
			where = r.dir + path.Base(j.Head().Config().NotificationURL())
		}
	}
	var err error
	r.source, err = fetch.New(where, fetch.Options{Transport: opts.Transport, UserAgent: opts.UserAgent})
	return r, err
}

func (r *repository) notification(ctx context.Context) (*rrdpxml.Notification, error) {
	ctx, cancel := r.opts.withTimeout(ctx)
	defer cancel()
	body, _, err := r.source.Notification(ctx, fetch.Validators{})
	if err != nil {
		return nil, fmt.Errorf("the notification: %w", err)
	}
	defer body.Close()
	data, err := io.ReadAll(&boundedReader{ctx: ctx, from: body, limit: maxNotificationBytes})
	if err != nil {
		return nil, fmt.Errorf("the notification: %w", err)
	}
	n, err := rrdpxml.ReadNotification(bytes.NewReader(data))
	if err != nil {
		return nil, fmt.Errorf("the notification: %w", err)
	}
	return n, nil
}

// A fault is the copy's own: it lacks a file that it lists, or the file is no RRDP.
type fault struct{ error }

// read gives use each element of a file, and returns the file's hash. recorded may be nil.
func (r *repository) read(ctx context.Context, kind rrdpxml.Kind, session string, ref rrdpxml.Reference, recorded *journal.SerialFile, use func(rrdpxml.Element) error) (sum objstore.Hash, err error) {
	ctx, cancel := r.opts.withTimeout(ctx)
	defer cancel()
	// A mirror, or the origin behind a CDN, names the public URLs.
	if path, ok := strings.CutPrefix(ref.URI, r.base); ok && r.source.Check(ref) != nil {
		ref.URI = r.dir + path
	}
	if err := r.source.Check(ref); err != nil {
		return sum, fault{err}
	}
	body, err := r.source.File(ctx, kind, ref)
	if failure, _ := errors.AsType[fetch.Error](err); failure.Temporary {
		return sum, err
	}
	if err != nil {
		return sum, fault{err}
	}
	defer body.Close()
	in, hash := &boundedReader{ctx: ctx, from: body, limit: maxUnrecordedBytes}, sha256.New()
	if recorded != nil {
		in.limit = 2*recorded.Size + slackBytes
	}
	for e, err := range rrdpxml.Read(io.TeeReader(in, hash), kind, rrdpxml.Header{Session: session, Serial: ref.Serial}, maxObjectBytes) {
		if in.failure != nil {
			return sum, in.failure
		}
		if err != nil {
			return sum, fault{err}
		}
		if err := use(e); err != nil {
			return sum, err
		}
	}
	return objstore.Hash(hash.Sum(nil)), nil
}

// A boundedReader keeps the way's failures apart from what is wrong with the bytes.
type boundedReader struct {
	ctx         context.Context
	from        io.Reader
	limit, read int64
	failure     error
}

func (b *boundedReader) Read(p []byte) (int, error) {
	n, err := b.from.Read(p)
	b.read += int64(n)
	if b.read > b.limit {
		return 0, fmt.Errorf("it goes on beyond %d bytes", b.limit)
	}
	if b.ctx.Err() != nil {
		err = context.Cause(b.ctx)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		b.failure = err
	}
	return n, err
}

// hashAfter returns the hash that an element leaves at its URI, or zero for none.
func hashAfter(e rrdpxml.Element) objstore.Hash {
	if e.Withdraw {
		return objstore.Hash{}
	}
	return objstore.Sum(e.Content)
}

func hashBefore(e rrdpxml.Element) objstore.Hash {
	if e.OldHash == nil {
		return objstore.Hash{}
	}
	return *e.OldHash
}

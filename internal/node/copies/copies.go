// Package copies finds the other copies of a journal's lost objects: in the signed
// queries, the rsync trees, the RRDP files and a cluster's bucket. It trusts none
// of them. The search keeps only bytes with the hash that it wants.
package copies

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"encoding/base64"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"example.org/pubgit/internal/codec/pubmsg"
	"example.org/pubgit/internal/rsync"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish/cms"
)

// Places are where copies may be.
type Places struct {
	// Rsync, RRDP and Aside are folders, which need not exist. Aside has the packs
	// that could not be wholly read.
	Rsync, RRDP, Aside string
	// Packs, if set, gives the bucket's packs to visit, until that returns false.
	Packs func(ctx context.Context, visit func(io.Reader) (more bool)) error
	Log   *slog.Logger
}

// Find is an [objstore.Mending.FindCopies]. It tries the cheapest places first.
func (p Places) Find(ctx context.Context, search *objstore.Search) {
	p.retrace(ctx, search)
	for _, look := range []func(context.Context, *objstore.Search) error{p.lookInFiles, p.lookInBucket} {
		if search.Done() || ctx.Err() != nil {
			return
		}
		found := search.Found()
		p.warn(ctx, look(ctx, search))
		if search.Found() > found && !search.Done() {
			p.retrace(ctx, search) // a tree may have been waiting for that
		}
	}
}

func (p Places) warn(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil {
		p.Log.Warn("a place with copies of lost objects could not be searched", "error", err)
	}
}

func (p Places) retrace(ctx context.Context, search *objstore.Search) {
	p.warn(ctx, journal.Retrace(ctx, search, func(uris []journal.URI, query []byte) {
		found := search.Found()
		offerQuery(search, query)
		if search.Found()-found < len(uris) {
			p.offerRsync(search, uris)
		}
	}))
}

// queryDepth is above any limit on nesting under which a query was accepted.
const queryDepth = 1000

func offerQuery(search *objstore.Search, query []byte) {
	envelope, err := cms.Open(query, queryDepth)
	if err != nil {
		return
	}
	q, err := pubmsg.ParseQuery(envelope.Peek(math.MaxInt), pubmsg.Limits{Depth: queryDepth})
	if err != nil {
		return
	}
	for _, pdu := range q.PDUs {
		if !pdu.Withdraw {
			search.OfferBlob(pdu.Content)
		}
	}
}

// offerRsync offers each version that a tree has of some URIs.
func (p Places) offerRsync(search *objstore.Search, uris []journal.URI) {
	trees := rsync.Trees(p.Rsync)
	for _, uri := range uris {
		// A tree starts below the host and the module.
		parts := strings.SplitN(string(uri), "/", 5)
		if len(parts) < 5 || !filepath.IsLocal(parts[4]) {
			continue
		}
		var last fs.FileInfo
		for _, tree := range trees {
			path := filepath.Join(tree, parts[4])
			info, err := os.Lstat(path)
			if err != nil || !info.Mode().IsRegular() || os.SameFile(info, last) {
				continue
			}
			if data, err := os.ReadFile(path); err == nil {
				search.OfferBlob(data)
			}
			last = info
		}
	}
}

type file struct {
	path string
	info fs.FileInfo
}

// lookInFiles reads the RRDP files, newest first, and then what is left of the
// queries in damaged packs.
func (p Places) lookInFiles(ctx context.Context, search *objstore.Search) error {
	var failed error
	for _, f := range slices.Concat(filesBelow(p.RRDP), filesBelow(p.Aside)) {
		if search.Done() || ctx.Err() != nil {
			break
		}
		if err := offerFile(search, f); !errors.Is(err, fs.ErrNotExist) {
			failed = errors.Join(failed, err)
		}
	}
	return failed
}

func filesBelow(dir string) (files []file) {
	// The folder may be a link, and its files come and go.
	_ = fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil {
			return nil
		}
		if info, err := e.Info(); err == nil && info.Mode().IsRegular() {
			files = append(files, file{filepath.Join(dir, name), info})
		}
		return nil
	})
	slices.SortFunc(files, func(a, b file) int {
		return cmp.Or(b.info.ModTime().Compare(a.info.ModTime()), cmp.Compare(a.path, b.path))
	})
	return files
}

// maxElement bounds what is held of a file at once.
const maxElement = 256 << 20

func offerFile(search *objstore.Search, f file) error {
	content, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer content.Close()
	if !strings.HasSuffix(f.path, ".gz") {
		offerElements(search, content)
	} else if unpacked, err := gzip.NewReader(content); err == nil {
		offerElements(search, unpacked)
	}
	// The journal keeps the files of an imported session whole.
	if search.Done() || !strings.HasSuffix(f.path, ".xml") || f.info.Size() > maxElement {
		return nil
	}
	data, err := os.ReadFile(f.path)
	search.OfferBlob(data)
	return err
}

// offerElements offers the text of every publish element. It is no XML parser, so
// that damage in one element does not hide the others.
func offerElements(search *objstore.Search, r io.Reader) {
	tags := bufio.NewScanner(r)
	tags.Buffer(make([]byte, 64<<10), maxElement)
	tags.Split(func(data []byte, atEnd bool) (int, []byte, error) {
		if i := bytes.IndexByte(data, '<'); i >= 0 {
			return i + 1, data[:i], nil
		}
		return 0, nil, nil
	})
	for tags.Scan() && !search.Done() {
		tag, text, _ := bytes.Cut(tags.Bytes(), []byte(">"))
		if !bytes.HasPrefix(tag, []byte("publish")) {
			continue
		}
		if data, err := base64.StdEncoding.AppendDecode(nil, bytes.Join(bytes.Fields(text), nil)); err == nil {
			search.OfferBlob(data)
		}
	}
}

func (p Places) lookInBucket(ctx context.Context, search *objstore.Search) error {
	if p.Packs == nil {
		return nil
	}
	var failed error
	err := p.Packs(ctx, func(pack io.Reader) bool {
		failed = errors.Join(failed, search.OfferPack(pack))
		return !search.Done()
	})
	return errors.Join(err, failed)
}

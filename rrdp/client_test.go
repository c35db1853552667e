package rrdp

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/internal/validators/fetch"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A peer is someone else's repository, which a test scripts, and a client of it.
type peer struct {
	*journaltest.Repo
	t      *testing.T
	server *httptest.Server
	opts   ClientOptions
	client *Client
	n      rrdpxml.Notification

	mu       sync.Mutex
	files    files
	handlers map[string]http.HandlerFunc
	requests []*http.Request
	commits  []*journal.Commit
}

func newPeer(t *testing.T, opts ClientOptions) *peer {
	p := &peer{Repo: journaltest.New(t), t: t, opts: opts, files: files{}, handlers: map[string]http.HandlerFunc{}}
	p.n.Session = "11111111-2222-4333-8444-555555555555"
	p.server = httptest.NewTLSServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		p.mu.Lock()
		data, handler := p.files[r.URL.Path], p.handlers[r.URL.Path]
		p.requests = append(p.requests, r)
		p.mu.Unlock()
		if handler != nil {
			handler(rw, r)
		} else if data == nil {
			http.NotFound(rw, r)
		} else {
			rw.Header().Set("Etag", `"`+objstore.Sum(data).String()+`"`)
			http.ServeContent(rw, r, "", time.Unix(1e9, 0), strings.NewReader(string(data)))
		}
	}))
	t.Cleanup(p.server.Close)
	p.opts.Transport, p.opts.By = p.server.Client().Transport, journaltest.Operator
	p.opts.StateFile, p.opts.SpoolDir = filepath.Join(p.Dir, "announced.xml"), testenv.ScratchDir(t)
	p.opts.OnCommit = func(c *journal.Commit) { p.commits = append(p.commits, c) }
	p.restart()
	return p
}

func (p *peer) restart() {
	var err error
	p.client, err = NewClient(p.Journal, p.server.URL+"/notification.xml", p.opts)
	must.Succeed(p.t, err)
}

// elements reads "name=content" as a publication, "name=old>new" as a
// replacement and "name=old>" as a withdrawal.
func elements(kind rrdpxml.Kind, h rrdpxml.Header, script string) []byte {
	out := rrdpxml.AppendStart(nil, kind, h)
	for word := range strings.FieldsSeq(script) {
		name, content, _ := strings.Cut(word, "=")
		e := rrdpxml.Element{URI: string(journaltest.Base) + name, Content: []byte(content)}
		if old, now, ok := strings.Cut(content, ">"); ok {
			e.OldHash, e.Content, e.Withdraw = new(objstore.Sum([]byte(old))), []byte(now), now == ""
		}
		out = e.Append(out)
	}
	return rrdpxml.AppendEnd(out, kind)
}

func (p *peer) put(kind rrdpxml.Kind, serial uint64, data []byte) rrdpxml.Reference {
	p.mu.Lock()
	defer p.mu.Unlock()
	path := fmt.Sprintf("/%d/%s.xml", serial, kind)
	p.files[path] = data
	return rrdpxml.Reference{Serial: serial, URI: p.server.URL + path, Hash: objstore.Sum(data)}
}

func (p *peer) file(kind rrdpxml.Kind, serial uint64, script string) rrdpxml.Reference {
	return p.put(kind, serial, elements(kind, rrdpxml.Header{Session: p.n.Session, Serial: serial}, script))
}

// next makes a serial.
func (p *peer) next(snapshot, delta string) {
	p.n.Serial++
	if p.n.Snapshot = p.file(rrdpxml.KindSnapshot, p.n.Serial, snapshot); delta != "" {
		p.n.Deltas = slices.Insert(p.n.Deltas, 0, p.file(rrdpxml.KindDelta, p.n.Serial, delta))
	}
	p.announce()
}

func (p *peer) announce() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.files["/notification.xml"] = p.n.Encode()
}

// sync expects commits, each as its serial and its flags, and then content.
func (p *peer) sync(wantError, wantCommits, wantContent string) {
	p.t.Helper()
	p.announce()
	p.commits = nil
	err := p.client.Sync(p.t.Context())
	if (err != nil) != (wantError != "") || !strings.Contains(fmt.Sprint(err), wantError) {
		p.t.Fatalf("Sync: %v; want %q", err, wantError)
	}
	var commits, content []string
	for _, c := range p.commits {
		commits = append(commits, fmt.Sprint(c.Source.Serial))
		for _, f := range c.Flags {
			commits = append(commits, f.Code)
		}
		if (c.Kind == journal.KindObserved) != p.opts.Observe {
			p.t.Errorf("the commit is of kind %s", c.Kind)
		}
	}
	for uri, data := range journaltest.Contents(p.t, p.Head()) {
		content = append(content, strings.TrimPrefix(string(uri), string(journaltest.Base))+"="+data)
	}
	if slices.Sort(content); strings.Join(commits, " ") != wantCommits || strings.Join(content, " ") != wantContent {
		p.t.Fatalf("commits %q and content %q; want %q and %q", commits, content, wantCommits, wantContent)
	}
	if left := tree(p.t, p.opts.SpoolDir); len(left) > 0 {
		p.t.Error("downloads were left behind")
	}
}

func TestClientFollowsByDelta(t *testing.T) {
	t.Parallel()
	p := newPeer(t, ClientOptions{Observe: true})
	p.next("a=1 b=2", "")
	p.sync("", "1", "a=1 b=2")
	p.sync("", "", "a=1 b=2")
	if h := p.requests[len(p.requests)-1].Header; h.Get("If-None-Match") == "" || h.Get("If-Modified-Since") == "" || h.Get("Accept-Encoding") != "gzip" {
		t.Errorf("a poll has the headers %v", h)
	}
	p.next("a=3 b=2", "a=1>3")
	p.next("a=3 b/c=4", "b/c=4 b=2>")
	clear(p.files["/3/snapshot.xml"])
	p.Reopen()
	p.restart()
	p.sync("", "2 3", "a=3 b/c=4")

	p.next("a=4", "")
	p.next("a=5", "a=4>5")
	p.sync("", "5 serials-missed", "a=5")
	p.n.Serial = 3
	p.n.Deltas = nil
	p.next("a=4", "")
	p.sync("gone back from serial 5 to 4", "", "a=5")
	p.n = rrdpxml.Notification{Header: rrdpxml.Header{Session: "ABCDEF"}}
	p.next("z=1", "")
	p.sync("", "1 new-session", "z=1")
	p.next("z=2", "z=1>2")
	p.sync("", "2", "z=2")
	p.Fsck()
}

func TestClientFallsBackToTheSnapshot(t *testing.T) {
	t.Parallel()
	p := newPeer(t, ClientOptions{})
	p.next("a=1", "")
	p.sync("", "1", "a=1")
	delta := func(session string, serial uint64, script string) func() {
		return func() {
			h := rrdpxml.Header{Session: p.n.Session + session, Serial: p.n.Serial + serial}
			p.n.Deltas[0] = p.put(rrdpxml.KindDelta, p.n.Serial, elements(rrdpxml.KindDelta, h, script))
		}
	}
	for want, spoil := range map[string]func(){
		"its hash is":     func() { p.n.Deltas[0].Hash[0]++ },
		"in UTF-16":       func() { p.n.Deltas[0].URI = p.put(rrdpxml.KindDelta, p.n.Serial, []byte("\xff\xfe<\x00")).URI },
		"404":             func() { p.n.Deltas[0].URI += "x" },
		"of session":      delta("0", 0, "b=1"),
		"has serial":      delta("", 1, "b=1"),
		"is empty":        delta("", 0, ""),
		"twice":           delta("", 0, "b=1 b=1>2"),
		"another hash":    delta("", 0, "b=1 a=9>2"),
		"no object":       delta("", 0, "b=1>"),
		"already present": delta("", 0, "a=2"),
		"is a file":       delta("", 0, "a/b=2"),
	} {
		p.next("a=1", "b=1")
		spoil()
		if p.sync("", fmt.Sprint(p.n.Serial, " delta-rejected"), "a=1"); !strings.Contains(p.commits[0].Flags[0].Text, want) {
			t.Errorf("the flag says %q, and not %q", p.commits[0].Flags[0].Text, want)
		}
	}
}

func TestClientNoticesChangedFiles(t *testing.T) {
	t.Parallel()
	p := newPeer(t, ClientOptions{Observe: true})
	p.next("a=1", "")
	p.next("a=2", "a=1>2")
	p.sync("", "2", "a=2")

	// A delta that was listed but never fetched, across a restart.
	p.restart()
	p.next("a=2 b=1 c=1", "b=1")
	p.n.Deltas[1] = p.file(rrdpxml.KindDelta, 2, "a=1>2 c=1")
	p.sync("", "3 delta-changed", "a=2 b=1 c=1")
	p.restart()
	p.sync("", "", "a=2 b=1 c=1")

	// One that comes back after it was dropped, while the snapshot is broken.
	p.n.Deltas = nil
	p.sync("", "", "a=2 b=1 c=1")
	p.n.Deltas = []rrdpxml.Reference{p.file(rrdpxml.KindDelta, 3, "b=2")}
	p.next("a=3 b=2 c=1", "a=2>3")
	good := p.files["/4/snapshot.xml"]
	p.put(rrdpxml.KindSnapshot, 4, nil)
	p.sync("404", "3 delta-changed out-of-step", "a=2 b=1 c=1")
	p.sync("404", "", "a=2 b=1 c=1")
	p.put(rrdpxml.KindSnapshot, 4, good)
	p.restart()
	p.sync("", "4", "a=3 b=2 c=1")

	p.n.Snapshot = p.file(rrdpxml.KindSnapshot, 4, "a=9")
	p.sync("", "4 snapshot-changed", "a=9")
}

func TestClientAndRefusedURIs(t *testing.T) {
	t.Parallel()
	for script, want := range map[string]string{"a=1 .git/x=2": "starts with a dot", "a/b=2 a=1": "lies below an object"} {
		p := newPeer(t, ClientOptions{})
		p.next(script, "")
		p.sync(want, "", "")
		p.opts.Observe = true
		p.restart()
		p.sync("", "1 uri-skipped", "a=1")
		p.next("a=2", "a=1>2 .git/x=2>")
		p.sync("", "2 uri-skipped", "a=2")
	}
}

func TestClientProtectsOtherContent(t *testing.T) {
	t.Parallel()
	p := newPeer(t, ClientOptions{})
	p.next("ca/a=1", "")
	p.sync("", "1", "ca/a=1")
	other, err := NewClient(p.Journal, p.server.URL+"/other.xml", p.opts)
	must.Succeed(t, err)
	p.files["/other.xml"] = (&rrdpxml.Notification{Header: rrdpxml.Header{Session: "0", Serial: 1}, Snapshot: p.n.Snapshot}).Encode()
	if err := other.Sync(t.Context()); !errors.Is(err, ErrWrongJournal) {
		t.Errorf("another repository: %v", err)
	}
	p.Add("ca")
	p.next("ca/a=2", "ca/a=1>2")
	p.sync("", "2", "ca/a=2")
	p.Publish("ca", files{"a": []byte("own")})
	p.next("ca/a=3", "")
	p.sync("content of its own", "", "ca/a=own")

	p = newPeer(t, ClientOptions{Observe: true})
	p.Add("ca")
	if err := p.client.Follow(t.Context()); !errors.Is(err, ErrWrongJournal) || len(p.requests) > 0 {
		t.Errorf("observing beside publishers: %v", err)
	}
}

func TestClientLimits(t *testing.T) {
	t.Parallel()
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the client left the origin") }))
	defer elsewhere.Close()
	p := newPeer(t, ClientOptions{MaxFileBytes: 10_000, MaxObjects: 2, MaxObjectBytes: 5})
	p.next("a=1 b=2 c=3", "")
	p.sync("limit of 2 objects", "", "")
	p.next("a=123456", "")
	p.sync("too large", "", "")
	p.next("a=1", "")
	p.n.Snapshot.URI = elsewhere.URL + "/3/snapshot.xml"
	p.sync("same origin", "", "")
	serve := func(h http.HandlerFunc) {
		p.next("a=1", "")
		p.mu.Lock()
		defer p.mu.Unlock()
		p.handlers[fmt.Sprintf("/%d/snapshot.xml", p.n.Serial)] = h
	}
	serve(http.RedirectHandler(elsewhere.URL, http.StatusFound).ServeHTTP)
	p.sync("same origin", "", "")
	serve(func(rw http.ResponseWriter, _ *http.Request) {
		rw.Header().Set("Content-Encoding", "gzip")
		zw := gzip.NewWriter(rw)
		_, _ = zw.Write(make([]byte, 1<<20))
		_ = zw.Close()
	})
	p.sync("limit of 10000 bytes", "", "")
	serve(func(rw http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(rw).Flush()
		<-r.Context().Done()
	})
	p.opts.Timeout = 200 * time.Millisecond
	p.restart()
	p.sync("limit of 200ms", "", "")
}

func TestFollowGoesOnAfterErrors(t *testing.T) {
	t.Parallel()
	p := newPeer(t, ClientOptions{Observe: true, Interval: time.Millisecond})
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	p.opts.OnError = func(error) { p.next("a=1", "") }
	p.opts.OnCommit = func(*journal.Commit) { cancel() }
	p.restart()
	if err := p.client.Follow(ctx); err != nil || p.Head().Commit().Source.Serial != 1 {
		t.Errorf("Follow: %v", err)
	}
}

// TestClientReadsARealRepository reads the samples from a folder, laid out as
// their URLs are, flat under the URLs' names, and flat under their own.
func TestClientReadsARealRepository(t *testing.T) {
	t.Parallel()
	for _, layout := range []struct{ url, path string }{
		{"session/%d/random/%s.xml", "session/%d/random/%s.xml"},
		{"some/where/%d.%s", "%d.%s"},
		{"session/%d/%s.xml", "%d-%s.xml"},
	} {
		repo, dir := journaltest.New(t), testenv.ScratchDir(t)
		sample := func(serial uint64, kind string) (rrdpxml.Reference, document) {
			data := testenv.ReadShared(t, fmt.Sprintf("samples/rrdp/%d-%s.xml", serial, kind))
			path := filepath.Join(dir, fmt.Sprintf(layout.path, serial, kind))
			must.Succeed(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644)))
			return rrdpxml.Reference{Serial: serial, URI: "https://rrdp.invalid/rrdp/" + fmt.Sprintf(layout.url, serial, kind), Hash: objstore.Sum(data)}, parse(t, data)
		}
		for _, serial := range []uint64{2653, 2658} {
			ref, snapshot := sample(serial, "snapshot")
			n := rrdpxml.Notification{Header: rrdpxml.Header{Session: snapshot.Session, Serial: serial}, Snapshot: ref}
			for delta := uint64(2654); delta <= serial; delta++ {
				ref, _ := sample(delta, "delta")
				n.Deltas = append(n.Deltas, ref)
			}
			must.Succeed(t, os.WriteFile(filepath.Join(dir, "notification.xml"), n.Encode(), 0o644))
			client, err := NewClient(repo.Journal, dir, ClientOptions{Observe: true, By: journaltest.Operator})
			must.Succeed(t, err)
			must.Succeed(t, client.Sync(t.Context()))
			want := contents{}
			snapshot.apply(t, want)
			if head := repo.Head(); head.Commit().Sequence != serial-2651 || len(head.Commit().Flags) > 0 || !maps.Equal(journaltest.Contents(t, head), want) {
				t.Fatalf("%s: serial %d gives %q", layout.path, serial, head.Commit().Subject)
			}
		}
	}
}

func TestFolderKeepsToItself(t *testing.T) {
	t.Parallel()
	dir := testenv.ScratchDir(t)
	must.Succeed(t, errors.Join(os.Mkdir(filepath.Join(dir, "in"), 0o755), os.WriteFile(filepath.Join(dir, "outside"), nil, 0o644)))
	for _, uri := range []string{"https://a.invalid/../outside", "https://a.invalid/%2e%2e/outside", "https://a.invalid" + dir + "/outside"} {
		if _, err := must.Return(fetch.New(filepath.Join(dir, "in", "n.xml"), fetch.Options{}))(t).File(t.Context(), rrdpxml.KindDelta, rrdpxml.Reference{URI: uri}); err == nil {
			t.Errorf("%s was opened", uri)
		}
	}
}

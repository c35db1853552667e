package api

import (
	"bytes"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/publish/cms"
)

// A pieceWriter notes the largest piece that it was given at once.
type pieceWriter struct {
	whole   []byte
	largest int
}

func (w *pieceWriter) Write(p []byte) (int, error) {
	w.whole, w.largest = append(w.whole, p...), max(w.largest, len(p))
	return len(p), nil
}

func TestDetailsAreSentAnObjectAtATime(t *testing.T) {
	const objects, size = 20, 100_000
	repo := journaltest.New(t)
	base := repo.Add("north")
	files := map[string][]byte{}
	for i := range objects {
		files[fmt.Sprintf("a&b'%d.bin", i)] = bytes.Repeat([]byte{byte(i)}, size+i)
	}
	repo.Publish("north", files)
	p := must.Return(repo.Head().Publisher("north"))(t)
	p.Certificate = must.Return(cms.NewIdentity(democa.Key(0), time.Now()))(t).Certificate.Raw

	var reply pieceWriter
	must.Succeed(t, writeDetails(&reply, repo.Head(), p))
	var details struct {
		Files []struct {
			URI    string
			Base64 []byte
		} `json:"current_files"`
	}
	must.Succeed(t, json.Unmarshal(reply.whole, &details))
	if len(details.Files) != objects || reply.largest > 2*size {
		t.Errorf("%d files came, in pieces of up to %d bytes", len(details.Files), reply.largest)
	}
	for _, f := range details.Files {
		if !bytes.Equal(f.Base64, files[f.URI[len(base):]]) {
			t.Errorf("%s differs", f.URI)
		}
	}
}

func TestStrangersShareOneCount(t *testing.T) {
	repo := journaltest.New(t)
	repo.Add("north")
	c := &census{journal: repo.Journal}
	empty := must.Return(c.recent())(t)
	c.restUntil = time.Time{}
	if must.Return(c.recent())(t) != empty {
		t.Error("it counted again, though nothing had changed")
	}

	repo.Publish("north", rpkitest.Merge(rpkitest.NewPoint("", "north").Fill(1).Seal(), map[string][]byte{"junk.mft": []byte("junk")}))
	c.restUntil = time.Now().Add(time.Hour)
	if must.Return(c.recent())(t) != empty {
		t.Error("a stranger ended its rest")
	}
	if north := must.Return(c.current())(t).publishers[0]; north.Objects != 4 || len(north.Manifests) != 1 {
		t.Errorf("a caller with a token got %+v", north)
	}

	repo.Publish("north", map[string][]byte{"junk.mft": nil})
	must.Return(c.current())(t)
	if len(c.manifests) != 1 {
		t.Errorf("it remembers %d manifests, and one is published", len(c.manifests))
	}
}

package rrdp_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"

	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/rrdp"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func create(dir, rrdpBase string) *journal.Journal {
	_, key, err := ed25519.GenerateKey(nil)
	check(err)
	config := journal.Config{RsyncBase: "rsync://example.net/repo/", RRDPBase: rrdpBase, ServiceBase: "https://example.net/"}
	j, err := journal.Create(context.Background(), dir, config, "operator", journal.Options{Key: key})
	check(err)
	return j
}

// A writer serves one journal, and a client records what it sees in another.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	mux := http.NewServeMux()
	server := httptest.NewServer(mux)
	defer server.Close()

	published := create(filepath.Join(dir, "published.git"), server.URL+"/rrdp/")
	defer published.Close()
	writer, err := rrdp.Open(published, filepath.Join(dir, "rrdp"), rrdp.Options{Logger: slog.New(slog.DiscardHandler)})
	check(err)
	mux.Handle("/rrdp/", http.StripPrefix("/rrdp/", writer))

	observed := create(filepath.Join(dir, "observed.git"), "https://example.net/")
	defer observed.Close()
	client, err := rrdp.NewClient(observed, server.URL+"/rrdp/notification.xml", rrdp.ClientOptions{
		Observe:  true,
		OnCommit: func(c *journal.Commit) { fmt.Println(c.Kind, "serial", c.Source.Serial, c.Changes[0].URI) },
	})
	check(err)

	for _, uri := range []journal.URI{"rsync://example.net/repo/a.roa", "rsync://example.net/repo/b.roa"} {
		pdus := func(yield func(journal.PDU, error) bool) {
			yield(journal.PDU{URI: uri, Content: objstore.NewBlob([]byte("an object"))}, nil)
		}
		_, err = published.Import(ctx, journal.Import{PDUs: pdus}, journal.Attribution{Operator: "operator"})
		check(err)
		// Programs that keep running call writer.Run and client.Follow.
		check(writer.Update(ctx))
		check(client.Sync(ctx))
	}
	// Output:
	// observed serial 1 rsync://example.net/repo/a.roa
	// observed serial 2 rsync://example.net/repo/b.roa
}

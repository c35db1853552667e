package journal_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"time"

	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(dir)
	_, key, err := ed25519.GenerateKey(nil)
	check(err)
	j, err := journal.Create(ctx, filepath.Join(dir, "journal.git"), journal.Config{RsyncBase: "rsync://rpki.example/repo/"}, "operator", journal.Options{Key: key})
	check(err)
	defer j.Close()

	// The package publish supplies real certificates and signed messages.
	north := journal.Publisher{Handle: "north", Base: "rsync://rpki.example/repo/north/", Certificate: []byte("certificate")}
	_, err = j.AddPublisher(ctx, north, journal.RefuseMoves, journal.Attribution{Operator: "operator"})
	check(err)
	before := j.Head()
	commit, err := j.Apply(ctx, journal.Query{
		Publisher: north.Handle, Certificate: north.Certificate,
		Message: []byte("message"), SigningTime: time.Now(), Digest: objstore.Sum([]byte("signed attributes")),
		PDUs: []journal.PDU{{URI: "rsync://rpki.example/repo/north/a.roa", Content: objstore.NewBlob([]byte("object"))}},
	})
	check(err)

	fmt.Println(commit.Subject)
	for d, err := range journal.Diff(before, j.Head()) {
		fmt.Println(d.URI, d.Old == nil, err)
	}
	// Output:
	// north: publish a.roa
	// rsync://rpki.example/repo/north/a.roa true <nil>
}

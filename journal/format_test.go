package journal

import (
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"math/big"
	"reflect"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/journal/internal/replay"
	"example.org/pubgit/objstore"
)

func TestParseURI(t *testing.T) {
	const module = "rsync://host.example:873/repo/"
	for _, good := range []string{"a.roa", "x/y/Z-_0.mft", "a&b'c", "a~b", "git.roa", strings.Repeat("n", 255)} {
		if _, err := ParseURI(module + good); err != nil {
			t.Error(err)
		}
	}
	for _, bad := range []string{
		"", "a/", "a//b", ".", "..", "a/../b", ".git", ".hidden.roa", "a b", "a\x00", "a\n", "é", "@00/a", "a%2e", "a?b", "a#b", `a\b`, "a`b",
		"GIT~1", "git~1/config", "git~1.", "git~1::$INDEX", "gitmod~1", "gi7eba~1", "~1000000",
		strings.Repeat("n", 256), strings.Repeat("d/", 70) + "a", strings.Repeat(strings.Repeat("n", 200)+"/", 11) + "a",
	} {
		if _, err := ParseURI(module + bad); !errors.Is(err, ErrBadURI) {
			t.Errorf("%q gave %v", bad, err)
		}
	}
	for _, bad := range []string{"https://host/repo/a", "rsync://host/a", "rsync:///repo/a", "rsync://user@host/repo/a"} {
		if _, err := ParseURI(bad); !errors.Is(err, ErrBadURI) {
			t.Errorf("%q gave %v", bad, err)
		}
	}
}

func FuzzParseURI(f *testing.F) {
	f.Add("rsync://host/repo/a/b.roa")
	f.Fuzz(func(t *testing.T, s string) {
		uri, err := ParseURI(s)
		if err != nil {
			return
		}
		if _, err := ParseBase(string(uri.Dir())); err != nil || strings.Contains(s, "/.") || strings.ContainsAny(s, " \n@") {
			t.Errorf("accepted %q (its directory: %v)", s, err)
		}
		if path := treePath(uri); scheme+strings.Join(path[1:], "/") != s {
			t.Errorf("%q is stored at %q", s, path)
		}
	})
}

func TestANewerFormatIsRefusedByName(t *testing.T) {
	_, _, err := decodeConfig([]byte(`{"format": 4, "rsync_base": ["of another shape"]}`))
	if !errors.Is(err, ErrNewerFormat) || !strings.Contains(err.Error(), "format version 4") {
		t.Error(err)
	}
}

var testKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

func sampleCommit() *Commit {
	a, b := objstore.Sum([]byte("a")), objstore.Sum([]byte("b"))
	return &Commit{
		tree: objstore.ID{1}, Parent: objstore.ID{2}, Sequence: 3, Time: time.Unix(4, 0).UTC(), Kind: KindQuery, Subject: "ca: all",
		Changes:   []Change{{URI: "rsync://h/m/new", Hash: a}, {"rsync://h/m/changed", a, b}, {URI: "rsync://h/m/gone", OldHash: b}},
		files:     []fileChange{{queryFile, a}, {path: "publishers/x"}},
		Publisher: "ca", Affected: []Handle{"x/y"}, Flags: []Flag{{"code", "some text"}},
		SigningTime: time.Unix(5, 0).UTC(), Digest: a, anchor: b, Action: actionThaw, Operator: "o", Reason: "r",
		Restores: objstore.ID{6}, Source: Source{"url", "session", 7}, replay: []replay.Record{{Handle: "ca", Floor: 8, Seen: []replay.Query{{Signed: 9, Digest: a}}}},
	}
}

func TestEveryFieldOfACommitIsStored(t *testing.T) {
	want := sampleCommit()
	got, err := parseCommit(want.encode(objstore.Hash{}, testKey))
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func FuzzParseCommit(f *testing.F) {
	signed := sampleCommit().encode(objstore.Hash{}, testKey)
	f.Add(signed)
	f.Fuzz(func(t *testing.T, raw []byte) {
		c, err := parseCommit(raw)
		if err != nil {
			return
		}
		r, _ := splitCommit(raw)
		if err := r.checkSeal(c, objstore.Hash{}, testKey.Public().(ed25519.PublicKey)); (err == nil) != (string(raw) == string(signed)) {
			t.Errorf("checking the seal gave %v for %q", err, raw)
		}
	})
}

func TestKeyHashIgnoresTheRestOfACertificate(t *testing.T) {
	for serial := range int64(2) {
		template := &x509.Certificate{SerialNumber: big.NewInt(serial + 1)}
		der, err := x509.CreateCertificate(nil, template, template, testKey.Public(), testKey)
		key, keyErr := x509.MarshalPKIXPublicKey(testKey.Public())
		if err != nil || keyErr != nil || keyHash(der) != objstore.Sum(key) {
			t.Errorf("not the hash of the key (%v, %v)", err, keyErr)
		}
	}
}

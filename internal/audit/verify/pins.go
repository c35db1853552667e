package verify

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"example.org/pubgit/internal/codec/pemfile"
	"example.org/pubgit/internal/codec/sshsig"
	"example.org/pubgit/internal/text/near"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish/setup"
)

// Pins are what an auditor knows from outside the repository. Without them, a
// history that was made again from the start, under other keys, verifies.
type Pins struct {
	// ServerKey is the fingerprint of the signing key, or of one that it has succeeded.
	ServerKey string
	// Publishers has, for some handles, the only keys ever to be registered.
	Publishers map[journal.Handle][]objstore.Hash
	// Commits must be in the history. Each is an id or a chain value, in
	// lower-case hex, or the start of one.
	Commits []string
}

// KeyHash returns the SHA-256 of a DER certificate's SubjectPublicKeyInfo, or
// zero if it is no certificate.
func KeyHash(certificate []byte) objstore.Hash {
	c, err := x509.ParseCertificate(certificate)
	if err != nil {
		return objstore.Hash{}
	}
	return objstore.Sum(c.RawSubjectPublicKeyInfo)
}

// SetServerKey takes a fingerprint, or a key as pubgit.json has it.
func (p *Pins) SetServerKey(text string) error {
	digest := strings.TrimSuffix(strings.TrimSpace(text), "=")
	digest = strings.TrimPrefix(strings.TrimPrefix(digest, "SHA256:"), "sha256:")
	if raw, err := base64.RawStdEncoding.DecodeString(digest); err == nil && len(raw) == len(objstore.Hash{}) {
		p.ServerKey = "SHA256:" + digest
		return nil
	}
	key, err := sshsig.ParseKey(text)
	if err != nil {
		return fmt.Errorf(`%.100q is neither a fingerprint ("SHA256:...") nor a key ("ssh-ed25519 ...")`, text)
	}
	p.ServerKey = sshsig.Fingerprint(key)
	return nil
}

// shortestPin is as much of an id as pubgit prints.
const shortestPin = 12

// AddCommit takes an id or a chain value, or the start of one.
func (p *Pins) AddCommit(text string) error {
	pin := strings.ToLower(strings.TrimSpace(text))
	if len(pin) < shortestPin || len(pin) > 2*len(objstore.Hash{}) || strings.Trim(pin, "0123456789abcdef") != "" {
		return fmt.Errorf("%.100q is not a commit id or a chain value, or its first %d or more hex digits", text, shortestPin)
	}
	p.Commits = append(p.Commits, pin)
	return nil
}

// Short returns the pinned commits that are shorter than an id, and so could be forged.
func (p *Pins) Short() []string {
	return slices.DeleteFunc(slices.Clone(p.Commits), func(pin string) bool { return len(pin) >= 2*len(objstore.ID{}) })
}

// AddPublisher takes HANDLE=KEY. The key is a [KeyHash], or names a file that
// holds a certificate or a publisher_request.
func (p *Pins) AddPublisher(text string, readFile func(string) ([]byte, error)) error {
	name, value, ok := strings.Cut(text, "=")
	if !ok {
		return fmt.Errorf("%.100q is not HANDLE=KEY", text)
	}
	handle, err := journal.ParseHandle(name)
	if err != nil {
		return err
	}
	key, err := parseKey(value, readFile)
	if err != nil {
		return fmt.Errorf("%.100q is not a SHA-256 of 64 hex digits, and as a file: %w", value, err)
	}
	if p.Publishers == nil {
		p.Publishers = map[journal.Handle][]objstore.Hash{}
	}
	p.Publishers[handle] = append(p.Publishers[handle], key)
	return nil
}

// parseKey reads value as a key's hash, or else as the name of a file with the key.
func parseKey(value string, readFile func(string) ([]byte, error)) (objstore.Hash, error) {
	if key, err := objstore.ParseHash(value); err == nil {
		return key, nil
	}
	data, err := readFile(value)
	if err != nil {
		return objstore.Hash{}, err
	}
	return keyIn(data)
}

func keyIn(data []byte) (objstore.Hash, error) {
	if pemfile.Is(data) {
		certificate, err := pemfile.Certificate(data)
		if err != nil {
			return objstore.Hash{}, err
		}
		return KeyHash(certificate.Raw), nil
	}
	request, err := setup.ParsePublisherRequest(data)
	if request == nil { // its handle is not needed
		return objstore.Hash{}, fmt.Errorf("it is neither a certificate nor a publisher_request: %w", err)
	}
	return KeyHash(request.Anchor.Raw), nil
}

func (r *run) checkPublisherKey(p *journal.Publisher) error {
	if keys, pinned := r.Pins.Publishers[p.Handle]; pinned && !slices.Contains(keys, r.queries.keyOf(p)) {
		return fmt.Errorf("it registers the key %s for %s, which is not a pinned one", r.queries.keyOf(p), p.Handle)
	}
	return nil
}

// markSeen notes that the history has the commits with these ids or chain values.
func (r *run) markSeen(names ...string) {
	for _, name := range names {
		delete(r.unseen, name)
		for _, pin := range r.Pins.Commits {
			if strings.HasPrefix(name, pin) {
				delete(r.unseen, pin)
			}
		}
	}
}

// markCommitSeen marks a commit's id and its chain value. The id covers the whole tree.
// A chain value covers only what commits have changed, and what checkpoints have listed.
func (r *run) markCommitSeen(c *journal.Commit) {
	r.markSeen(c.ID.String(), c.Chain.String())
	r.notePinOfStart(c.ID.String())
	if r.voucher != nil && c.Sequence >= r.voucher.Sequence {
		r.notePinOfStart(c.Chain.String())
	}
}

func (r *run) notePinOfStart(name string) {
	r.startIsPinned = r.startIsPinned || slices.ContainsFunc(r.Pins.Commits, func(pin string) bool { return strings.HasPrefix(name, pin) })
}

// markSerialSeen marks a serial's id, and its chain value, which ends its commit. The
// chain value of the first serial after a cut cannot be checked, and so does not count.
func (r *run) markSerialSeen(record objstore.ID) {
	r.markSeen(record.String())
	r.notePinOfStart(record.String())
	if len(r.Pins.Commits) == 0 || (r.start != nil && r.report.Serials == 1) {
		return
	}
	if commit, err := r.store.ReadCommit(record); err == nil {
		chain := strings.TrimSpace(string(commit[bytes.LastIndexByte(commit, ' ')+1:]))
		r.markSeen(chain)
		r.notePinOfStart(chain)
	}
}

func (r *run) dropped(what string) {
	r.damaged(lastOfAll, objstore.ID{}, errors.New(what+" is not in this history: it was dropped or rewritten"))
}

// checkPinsSeen reports damage itself, and returns why there can be no verdict.
func (r *run) checkPinsSeen() error {
	if r.memory != nil {
		return nil // the last run had the same publishers pinned
	}
	if r.start != nil {
		return r.checkPinsAfterCut()
	}
	for _, pin := range slices.Compact(slices.Sorted(slices.Values(r.Pins.Commits))) {
		if r.unseen[pin] {
			r.dropped("the pinned commit " + pin)
		}
	}
	for _, h := range slices.Sorted(maps.Keys(r.Pins.Publishers)) {
		if _, ok := r.lastKeys[h]; !ok {
			r.damaged(lastOfAll, objstore.ID{}, fmt.Errorf("the pinned publisher %s was never registered in this history%s", h, near.Hint(h, slices.Collect(maps.Keys(r.lastKeys)))))
		}
	}
	return nil
}

package journal

import (
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"example.org/pubgit/objstore"
)

// ErrUnknownPublisher says that no publisher has the handle.
var ErrUnknownPublisher = errors.New("no such publisher")

// A Publisher is the registration of a CA that may publish here. A setting that is
// zero means the server's default.
type Publisher struct {
	Handle Handle
	Base   Base
	// Certificate is the publisher's BPKI trust anchor, in DER.
	Certificate []byte
	// Tag is the tag of its RFC 8183 request, which the response must repeat.
	Tag *string
	// Referrer is the publisher whose referral gave it its base, if any.
	Referrer Handle
	// Frozen is set while its changes are refused.
	Frozen *Freeze

	AllowStaleCRL bool
	// Check is "off", "warn" or "reject".
	Check                string
	MaxObjects, MaxBytes int64
	// Rate is in queries a second, and Burst in queries.
	Rate  float64
	Burst int

	// ServerKey says which of the server's BPKI keys it is answered under: see
	// [Config.AnchorOf]. Only [Journal.MovePublisher] changes it, and a new publisher's
	// is ignored.
	ServerKey objstore.Hash
}

// A Freeze says why and since when a publisher's changes are refused.
type Freeze struct {
	Since    time.Time `json:"since"`
	Operator string    `json:"operator"`
	Reason   string    `json:"reason,omitempty"`
}

// storedPublisher is a file in publishers/. It converts to and from Publisher,
// so a field added there cannot reach the stored format unnoticed.
type storedPublisher struct {
	Handle        Handle  `json:"handle"`
	Base          Base    `json:"base"`
	Certificate   []byte  `json:"bpki_ta"`
	Tag           *string `json:"tag,omitempty"`
	Referrer      Handle  `json:"referrer,omitempty"`
	Frozen        *Freeze `json:"frozen,omitempty"`
	AllowStaleCRL bool    `json:"allow_stale_crl,omitempty"`
	Check         string  `json:"check,omitempty"`
	MaxObjects    int64   `json:"max_objects,omitempty"`
	MaxBytes      int64   `json:"max_bytes,omitempty"`
	Rate          float64 `json:"rate,omitempty"`
	Burst         int     `json:"burst,omitempty"`

	ServerKey objstore.Hash `json:"server_key_sha256,omitzero"`
}

// publisherPath keeps the handles "a" and "a/b" from being a file and a
// directory: a handle has no plus sign of its own.
func publisherPath(h Handle) []string {
	return []string{publishersDir, strings.ReplaceAll(string(h), "/", "+")}
}

func handleOfFile(name string) Handle { return Handle(strings.ReplaceAll(name, "+", "/")) }

func (p *Publisher) validate() error {
	if _, err := ParseHandle(string(p.Handle)); err != nil {
		return err
	}
	base, err := ParseBase(string(p.Base))
	switch {
	case err != nil:
		return err
	case base != p.Base:
		return fmt.Errorf("the base %s has no final slash", p.Base)
	case len(p.Certificate) == 0:
		return errors.New("it has no certificate")
	case p.Check != "" && p.Check != "off" && p.Check != "warn" && p.Check != "reject":
		return fmt.Errorf("the check %q is not off, warn or reject", p.Check)
	case p.MaxObjects < 0 || p.MaxBytes < 0 || p.Rate < 0 || p.Burst < 0:
		return errors.New("a limit is negative")
	}
	return nil
}

func (t trees) readPublisher(file *entry) (*Publisher, error) {
	p, err := t.decodePublisher(file)
	if err != nil {
		return nil, fmt.Errorf("%s/%s: %w", publishersDir, file.key, err)
	}
	return p, nil
}

func (t trees) decodePublisher(file *entry) (*Publisher, error) {
	data, err := t.bytes(file)
	if err != nil {
		return nil, err
	}
	var stored storedPublisher
	if err := json.Unmarshal(data, &stored); err != nil {
		return nil, err
	}
	p := Publisher(stored)
	if err := p.validate(); err != nil {
		return nil, err
	}
	if publisherPath(p.Handle)[1] != file.key {
		return nil, fmt.Errorf("it has the handle %s", p.Handle)
	}
	return &p, nil
}

// readPublishers uses every core, because the first query after a start waits
// for all of them. The result has nil in the place of a file that is lost.
func (t trees) readPublishers(files []*entry) ([]*Publisher, error) {
	const chunk = 256
	all := make([]*Publisher, len(files))
	var g errgroup.Group
	g.SetLimit(runtime.GOMAXPROCS(0))
	for start := 0; start < len(files); start += chunk {
		g.Go(func() error {
			for i := start; i < min(start+chunk, len(files)); i++ {
				p, err := t.readPublisher(files[i])
				if err != nil && !isLost(err) {
					return err
				}
				all[i] = p
			}
			return nil
		})
	}
	return all, g.Wait()
}

// Publisher returns a copy of a registration, or [ErrUnknownPublisher].
func (s *State) Publisher(h Handle) (*Publisher, error) {
	dir, err := s.lookupKind(true, s.root, publishersDir)
	if err != nil {
		return nil, err
	}
	if r := s.registry.Load(); r.describes(dir) && len(r.lost) == 0 {
		p, ok := r.byHandle.Get(&Publisher{Handle: h})
		if !ok {
			return nil, unknownPublisher(h)
		}
		return new(*p), nil
	}
	file, err := s.lookupKind(false, dir, publisherPath(h)[1])
	if err != nil {
		return nil, err
	}
	if file == nil {
		return nil, unknownPublisher(h)
	}
	return s.readPublisher(file)
}

// unknownPublisher is [ErrUnknownPublisher] for one handle.
type unknownPublisher Handle

func (e unknownPublisher) Error() string {
	return fmt.Sprintf("%v: %.300q", ErrUnknownPublisher, e.Handle())
}

func (unknownPublisher) Unwrap() error { return ErrUnknownPublisher }

// Handle lets a caller look for the one that was meant.
func (e unknownPublisher) Handle() Handle { return Handle(e) }

// Publishers returns the registrations, sorted by handle, leaving out any that were
// lost to damage. The caller must not change them.
func (s *State) Publishers() ([]*Publisher, error) {
	r, err := s.registered()
	if err != nil {
		return nil, err
	}
	return r.byHandle.Items(), nil
}

// Owner returns the publisher with the deepest base above uri, or "" if none.
func (s *State) Owner(uri URI) (Handle, error) {
	r, err := s.registered()
	if err != nil {
		return "", err
	}
	return r.owner(uri), nil
}

// registration returns a publisher and the registry it is in.
func (s *State) registration(h Handle) (*Publisher, *registry, error) {
	r, err := s.registered()
	if err != nil {
		return nil, nil, err
	}
	p, err := s.Publisher(h)
	return p, r, err
}

// Owned returns a publisher's objects: those below its base, except any that lie
// below the base of another publisher nested inside it.
func (s *State) Owned(h Handle) iter.Seq2[Object, error] {
	p, r, err := s.registration(h)
	if err != nil {
		return func(yield func(Object, error) bool) { yield(Object{}, err) }
	}
	return s.objects(p.Base, func(dir Base) bool { return !r.isBase(dir) })
}

func (d *draft) putPublisher(p *Publisher) error {
	if err := p.validate(); err != nil {
		return fmt.Errorf("publisher %.300q: %w", p.Handle, err)
	}
	blob, err := jsonBlob(storedPublisher(*p))
	if err != nil {
		return fmt.Errorf("publisher %.300q: %w", p.Handle, err)
	}
	return d.put(publisherPath(p.Handle), blob)
}

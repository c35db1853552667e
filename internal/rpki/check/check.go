// Package check notices a bad publish before it is committed.
//
// It looks at the state that a query would leave, but only where the query
// touches it, so that old damage in one place does not hold up work in another.
// It validates no signatures. Its work in the sequencer is within a [budget]
// that is in proportion to the query, and a refused query leaves nothing of its
// own in the caches.
package check

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"path"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Mode says what becomes of a query with problems.
type Mode string

// The modes.
const (
	Off    Mode = "off"
	Warn   Mode = "warn"
	Reject Mode = "reject"
)

// The codes of the flags.
const (
	MassWithdrawal    = "mass-withdrawal"
	ManifestWithdrawn = "manifest-withdrawn"
	MissingFile       = "missing-file"
	HashMismatch      = "hash-mismatch"
	UnlistedFile      = "unlisted-file"
	ManifestNumber    = "manifest-number"
	ManifestExpired   = "manifest-expired"
	Unparsable        = "unparsable"
	TooSmall          = "too-small"
)

// Codes lists every code, in the order that a commit's flags have.
var Codes = []string{MassWithdrawal, ManifestWithdrawn, MissingFile, HashMismatch, UnlistedFile, ManifestNumber, ManifestExpired, Unparsable, TooSmall}

// ErrInconsistent is wrapped by the refusal of a query in mode [Reject].
var ErrInconsistent = errors.New("the query would leave the repository inconsistent")

const (
	// minSize is the smallest object that rpki-prover accepts.
	minSize = 300
	// largePublisher is how many objects a publisher must have before withdrawing
	// most of them is flagged.
	largePublisher = 50
	// wide is the number of files beyond which a directory is not read whole,
	// nor a manifest decoded again, for each query.
	wide = 512
)

// A Checker checks the queries of one journal. It is safe for concurrent use.
type Checker struct {
	// Losses, if set before the first check, has queries flagged for their part in a mass
	// withdrawal that they do not make alone.
	Losses *loss.Tracker

	mode Mode
	now  func() time.Time

	summaries *lru.Cache[uriKey, summary]
	// listings holds the entries of wide manifests.
	listings *lru.Cache[journal.URI, listing]

	mu sync.Mutex // held for a whole review; the sequencer runs one at a time anyway
	// outlines describes wide directories as the commit numbered sequence left
	// them. It is kept up for as long as every commit passes through here.
	outlines map[journal.Base]outline
	sequence uint64
}

// New returns a checker whose mode applies to publishers without their own. An
// empty mode means [Warn], and a nil clock the real one.
func New(mode Mode, now func() time.Time) *Checker {
	if now == nil {
		now = time.Now
	}
	c := &Checker{mode: mode, now: now, outlines: map[journal.Base]outline{}}
	// Only a size that is not positive is an error.
	c.summaries, _ = lru.New[uriKey, summary](1 << 18)
	c.listings, _ = lru.New[journal.URI, listing](4)
	return c
}

// For has the type of publish.HandlerOptions.Check. It prepares the check of a
// publisher's PDUs, and returns the [journal.Query.Check] that completes it.
func (c *Checker) For(p *journal.Publisher, pdus []journal.PDU) func(before, after *journal.State, changes []journal.Change) ([]journal.Flag, error) {
	return c.prepare(p, pdus).check
}

// A query is what can be worked out from a publisher's PDUs alone.
type query struct {
	checker   *Checker
	publisher journal.Handle
	mode      Mode
	published map[journal.URI]*content
	budget    budget
	// withdrawal is the mass withdrawal that the query has a part in, if any.
	withdrawal *loss.Withdrawal
}

// prepare decodes the PDUs' objects, so that the sequencer need not wait for that.
func (c *Checker) prepare(p *journal.Publisher, pdus []journal.PDU) *query {
	q := &query{
		checker: c, publisher: p.Handle, mode: cmp.Or(Mode(p.Check), c.mode),
		published: map[journal.URI]*content{}, budget: budgetFor(pdus),
	}
	if q.mode == Off {
		return q
	}
	for _, pdu := range pdus {
		if !pdu.Withdraw {
			q.published[pdu.URI] = examine(pdu.URI, pdu.Content.ID(), pdu.Content.Bytes())
		}
	}
	if c.Losses != nil {
		q.withdrawal = c.Losses.Judge(p.Handle, pdus)
	}
	return q
}

// check reviews the state that the query would leave. The sequencer waits for it.
func (q *query) check(before, after *journal.State, changes []journal.Change) ([]journal.Flag, error) {
	c := q.checker
	c.mu.Lock()
	defer c.mu.Unlock()
	// An operator, another server or a failed write may have come between.
	if last := before.Commit(); last.Sequence != c.sequence || last.Kind != journal.KindQuery {
		clear(c.outlines)
		c.sequence = last.Sequence
	}
	directories := map[journal.Base][]journal.Change{}
	for _, change := range changes {
		directories[change.URI.Dir()] = append(directories[change.URI.Dir()], change)
	}
	r := review{Checker: c, before: before, after: after, published: q.published, budget: q.budget}
	if q.mode != Off {
		if err := r.run(q.publisher, directories); err != nil {
			return nil, err
		}
	}
	if q.mode == Reject && len(r.findings) > 0 {
		return nil, refusal(r.flags())
	}
	// This refuses nothing: it rests on other queries, which may be other publishers'.
	if q.withdrawal != nil && r.findings[MassWithdrawal].count == 0 {
		r.found(MassWithdrawal, "%s", q.withdrawal)
	}
	r.remember(directories)
	return r.flags(), nil
}

func refusal(flags []journal.Flag) error {
	texts := make([]string, len(flags))
	for i, f := range flags {
		texts[i] = f.Code + ": " + f.Text
	}
	return fmt.Errorf("%w: %s", ErrInconsistent, strings.Join(texts, "; "))
}

func isManifest[T ~string](name T) bool { return strings.HasSuffix(string(name), ".mft") }

// A content is what the checks need to know of an object.
type content struct {
	summary
	size    int
	problem error
	// files are a manifest's entries.
	files []rpki.File
	// anchor marks a trust anchor's certificate, which no manifest lists.
	anchor bool
}

func examine(uri journal.URI, id objstore.ID, data []byte) *content {
	c := &content{summary: summary{id: id}, size: len(data)}
	o, err := rpki.Decode(data)
	switch {
	case errors.Is(err, rpki.ErrOtherType) && !rpki.Decodable(uri.Name()):
		// An object of a type that we do not know is no problem.
	case err != nil:
		c.problem = err
	case o.Kind.Extension() != path.Ext(uri.Name()):
		c.problem = fmt.Errorf("it is of type %s, whose names end in %s", o.Kind.Noun(), o.Kind.Extension())
	case o.Manifest != nil:
		c.summary = summary{id, o.Manifest.Number, maphash.Comparable(seed, o.Signer.Certificate.IssuerKey), o.Expires(), 0}
		c.files = o.Manifest.Files
		for _, f := range c.files {
			c.sum += fingerprint(f)
		}
	case o.Certificate != nil:
		c.anchor = o.Certificate.SelfSigned
	}
	return c
}

func read(o journal.Object) (*content, error) {
	data, err := o.Bytes()
	if err != nil {
		return nil, err
	}
	return examine(o.URI, o.ID(), data), nil
}

// A finding is all the problems with one code.
type finding struct {
	// first is the least text, so that it does not depend on a map's order.
	first string
	count int
}

func (r *review) found(code, format string, args ...any) {
	if r.findings == nil {
		r.findings = map[string]finding{}
	}
	f, text := r.findings[code], fmt.Sprintf(format, args...)
	if f.count == 0 || text < f.first {
		f.first = text
	}
	f.count++
	r.findings[code] = f
}

func (r *review) flags() (flags []journal.Flag) {
	for _, code := range Codes {
		if f, ok := r.findings[code]; ok {
			text := printable.Excerpt(f.first, 800)
			if f.count > 1 {
				text += fmt.Sprintf(" (and %d more)", f.count-1)
			}
			flags = append(flags, journal.Flag{Code: code, Text: text})
		}
	}
	return flags
}

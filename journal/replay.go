package journal

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"example.org/pubgit/objstore"
)

// ErrReplay says that a query was accepted before, or is older than one that was.
var ErrReplay = errors.New("replayed query")

// An account is what history says of one handle. It outlives the registration,
// and is a pure function of the commits. Times are Unix seconds.
type account struct {
	// Floor is the earliest signing time that is still accepted.
	Floor int64 `json:"floor"`
	// Seen has the accepted queries that Floor alone does not keep out. An
	// account shares it with its successors, who only ever append.
	Seen []seenQuery `json:"seen,omitempty"`
	// Anchor is the key behind its last query, and Amended says that the
	// registration has changed since its first.
	Anchor  objstore.Hash `json:"anchor,omitzero"`
	Amended bool          `json:"amended,omitempty"`

	LastChange  int64  `json:"last_change,omitempty"`
	LastQuery   uint64 `json:"last_query,omitempty"`
	LastFlagged uint64 `json:"last_flagged,omitempty"`
}

type seenQuery struct {
	Time   int64         `json:"time"`
	Digest objstore.Hash `json:"digest"`
}

func (a *account) checkUnseen(digest objstore.Hash) error {
	if slices.ContainsFunc(a.Seen, func(seen seenQuery) bool { return seen.Digest == digest }) {
		return fmt.Errorf("%w: this query has been accepted already", ErrReplay)
	}
	return nil
}

// keyHash returns the SHA-256 of a certificate's SubjectPublicKeyInfo, or of all
// of something that has none. A query verifies under any certificate for its key.
func keyHash(certificate []byte) objstore.Hash {
	der := cryptobyte.String(certificate)
	var signed, fields, key cryptobyte.String
	ok := der.ReadASN1(&signed, asn1.SEQUENCE) && signed.ReadASN1(&fields, asn1.SEQUENCE) && fields.SkipOptionalASN1(asn1.Tag(0).Constructed().ContextSpecific())
	// The key follows the serial number, algorithm, issuer, validity and subject.
	for range 6 {
		ok = ok && fields.ReadAnyASN1Element(&key, new(asn1.Tag))
	}
	if !ok {
		key = certificate
	}
	return objstore.Sum(key)
}

// A replayRecord is an operator's commit setting a floor, and adding to Seen.
type replayRecord struct {
	handle Handle
	floor  int64
	seen   []seenQuery
}

func (r replayRecord) String() string {
	words := []string{string(r.handle), strconv.FormatInt(r.floor, 10)}
	for _, q := range r.seen {
		words = append(words, fmt.Sprintf("%d:%s", q.Time, q.Digest))
	}
	return strings.Join(words, " ")
}

func parseReplayRecord(s string) (r replayRecord, err error) {
	words := strings.Split(s, " ")
	if len(words) < 2 {
		return r, errors.New("it needs a handle and a time")
	}
	if r.handle, err = ParseHandle(words[0]); err == nil {
		r.floor, err = strconv.ParseInt(words[1], 10, 64)
	}
	for i := 2; err == nil && i < len(words); i++ {
		var q seenQuery
		seconds, digest, _ := strings.Cut(words[i], ":")
		if q.Time, err = strconv.ParseInt(seconds, 10, 64); err == nil {
			q.Digest, err = objstore.ParseHash(digest)
		}
		r.seen = append(r.seen, q)
	}
	return r, err
}

// post makes a commit's effect on accounts.
func (c *Commit) post(get func(Handle) account, set func(Handle, account)) {
	switch c.Kind {
	case KindQuery:
		a := get(c.Publisher)
		if signed := c.SigningTime.Unix(); signed > a.Floor {
			// A query from the future is remembered until that time has come,
			// because an operator may yet put the floor back to the present.
			before := min(signed, c.Time.Unix())
			a.Seen = slices.DeleteFunc(slices.Clone(a.Seen), func(q seenQuery) bool { return q.Time < before })
			a.Floor = signed
		}
		a.Seen = append(a.Seen, seenQuery{c.SigningTime.Unix(), c.Digest})
		a.Anchor, a.LastChange, a.LastQuery = c.anchor, c.Time.Unix(), c.Sequence
		if len(c.Flags) > 0 {
			a.LastFlagged = c.Sequence
		}
		set(c.Publisher, a)
	case KindPublisher:
		if a := get(c.Publisher); a.LastQuery != 0 && (c.Action == actionUpdate || c.Action == actionRemove) {
			a.Amended = true
			set(c.Publisher, a)
		}
	}
	for _, r := range c.replay {
		a := get(r.handle)
		a.Floor, a.Seen = r.floor, slices.Concat(a.Seen, r.seen)
		set(r.handle, a)
	}
}

// A contact is a publisher's latest authentic message. Lists and refused
// queries make no commit, so this is all that is known of them.
type contact struct {
	signed int64
	// at is when that signing time was first heard, and last when any was.
	at, last time.Time
}

func checkFloor(signed time.Time, floor int64) error {
	if signed.Unix() >= floor {
		return nil
	}
	return fmt.Errorf("%w: its signing time %s is before %s, that of an earlier query; if the publisher's clock was wrong, the operator can reset this",
		ErrReplay, signed.UTC().Format(time.RFC3339), time.Unix(floor, 0).UTC().Format(time.RFC3339))
}

// hear checks a signing time against floor and the messages heard so far, and
// then counts it among them.
func (j *Journal) hear(h Handle, signed time.Time, floor int64) error {
	j.contactsMu.Lock()
	defer j.contactsMu.Unlock()
	c := j.contacts[h]
	if err := checkFloor(signed, max(floor, c.signed)); err != nil {
		return err
	}
	if c.last = j.now(); signed.Unix() > c.signed {
		c.signed, c.at = signed.Unix(), c.last
	}
	j.contacts[h] = c
	return nil
}

func (j *Journal) contact(h Handle) contact {
	j.contactsMu.Lock()
	defer j.contactsMu.Unlock()
	return j.contacts[h]
}

// NoteQuery is for an authentic message that does not reach [Journal.Apply],
// such as a list. It returns [ErrReplay] if the signing time is before the
// publisher's latest, and otherwise makes it the latest, in memory.
func (j *Journal) NoteQuery(h Handle, signingTime time.Time) error {
	return j.hear(h, signingTime, j.index.account(h).Floor)
}

// Activity is what is known of a publisher's queries. Unknowns are zero.
type Activity struct {
	// LastContact is its last authentic message since this process started, or
	// else LastChange.
	LastContact time.Time
	// LastChange is the time of its last accepted query.
	LastChange time.Time
	// SigningTime is the earliest that its next query may have.
	SigningTime time.Time
	// LastQuery and LastFlagged are the sequence numbers of its last accepted
	// query, and of the last one that was flagged.
	LastQuery, LastFlagged uint64
}

// Activity returns what is known of a publisher's queries.
func (j *Journal) Activity(h Handle) Activity {
	unix := func(seconds int64) (t time.Time) {
		if seconds > 0 {
			t = time.Unix(seconds, 0).UTC()
		}
		return t
	}
	a, c := j.index.account(h), j.contact(h)
	return Activity{
		LastContact: unix(max(a.LastChange, c.last.Unix())),
		LastChange:  unix(a.LastChange),
		SigningTime: unix(max(a.Floor, c.signed)),
		LastQuery:   a.LastQuery,
		LastFlagged: a.LastFlagged,
	}
}

// thawRecord keeps the queries that were refused during a freeze from being
// replayed after it, even across a restart.
func (b *batch) thawRecord(h Handle) replayRecord {
	c := b.journal.contact(h)
	if c.signed > 0 && b.journal.now().Sub(c.at) > 2*time.Second {
		c.signed++ // the publisher's own clock has left that second
	}
	return replayRecord{handle: h, floor: max(b.account(h).Floor, c.signed)}
}

// inheritedRecords covers a key that comes back under another handle.
// The old handle's queries are in the journal for anyone to send again, and
// would verify.
func (b *batch) inheritedRecords(p *Publisher) []replayRecord {
	anchor := keyHash(p.Certificate)
	r := replayRecord{handle: p.Handle, floor: b.account(p.Handle).Floor}
	inherits := false
	b.eachAccount(func(h Handle, a *account) {
		if a.Anchor != anchor || h == p.Handle {
			return
		}
		other, err := b.head.Publisher(h)
		if err != nil || a.Amended || other.Base.covers(p.Base) || p.Base.covers(other.Base) {
			inherits, r.floor, r.seen = true, max(r.floor, a.Floor), append(r.seen, a.Seen...)
		}
	})
	if !inherits {
		return nil
	}
	return []replayRecord{r}
}

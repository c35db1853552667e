package journal

import (
	"context"
	"iter"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"example.org/pubgit/journal/internal/replay"
	"example.org/pubgit/objstore"
)

// This file connects the journal to package replay, which has all the rules.

var (
	// ErrReplay says that a query was accepted before, or is older than another
	// message of its publisher.
	ErrReplay = replay.ErrReplay
	// ErrTooManyQueries says that a publisher's signing time has stood still, or
	// run ahead, for more accepted queries than the journal will remember.
	ErrTooManyQueries = replay.ErrTooMany
)

// notesDir is the folder, in the repository, of the guard's notes.
const notesDir = "heard"

// keyHash returns the SHA-256 of a certificate's SubjectPublicKeyInfo, because a query
// verifies under any certificate for its key. Bytes with no such field are hashed whole.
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

func (q *Query) replayMessage() replay.Message {
	return replay.Message{
		Query:  replay.Query{Signed: q.SigningTime.Unix(), Digest: q.Digest},
		Handle: string(q.Publisher), Key: keyHash(q.Certificate),
	}
}

func (q *Query) uris() iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, pdu := range q.PDUs {
			if !yield(string(pdu.URI)) {
				return
			}
		}
	}
}

func (c *Commit) replayQuery() replay.Query {
	return replay.Query{Signed: c.SigningTime.Unix(), Digest: c.Digest}
}

// addTo enters a commit into a ledger.
func (c *Commit) addTo(ledger *replay.Ledger) {
	if c.Kind == KindQuery {
		scope := ""
		if len(c.Changes) > 0 {
			scope = string(c.Changes[0].URI)
		}
		for _, change := range c.Changes {
			scope = replay.CommonScope(scope, string(change.URI))
		}
		ledger.AddQuery(replay.Message{Query: c.replayQuery(), Handle: string(c.Publisher), Key: c.anchor}, scope, c.Time.Unix())
	}
	for _, record := range c.replay {
		ledger.AddRecord(record, c.Sequence, c.Time.Unix())
	}
}

// loadNotes reads the guard's notes on the handles. It must come before the sequencer
// consults the guard about them.
func (j *Journal) loadNotes(ctx context.Context, handles ...Handle) error {
	for _, h := range handles {
		if _, err := ParseHandle(string(h)); err != nil {
			continue // it has no note, and the caller will find no such publisher
		}
		if err := j.guard.Load(ctx, j.index.ledger(), string(h)); err != nil {
			return err
		}
	}
	return nil
}

// ScreenQuery returns [ErrReplay] for most replays, before any work is spent on
// them; [Journal.Apply] makes the final check. ScreenQuery reads only the query's
// Publisher, Certificate, SigningTime and Digest.
//
// repeat says that someone other than the publisher may be sending a copy of the
// query. A repeat should not count against its publisher's rate. It should be
// passed to [Journal.NoteQuery] only if it is a list.
func (j *Journal) ScreenQuery(ctx context.Context, q Query) (repeat bool, err error) {
	if err := j.loadNotes(ctx, q.Publisher); err != nil {
		return false, err
	}
	return j.guard.Screen(j.index.ledger(), q.replayMessage())
}

// MayHaveAccepted is false only for a query that no commit has, and so that nobody can have
// copied from the journal. It reads the same fields as [Journal.ScreenQuery], and changes nothing.
func (j *Journal) MayHaveAccepted(q Query) bool { return j.index.ledger().MayHave(q.replayMessage()) }

// NoteQuery records the signing time of an authentic message that does not reach
// [Journal.Apply], such as a list. It returns [ErrReplay] if that time is before
// the publisher's latest signing time. Otherwise the time becomes the latest, and
// is remembered across restarts.
func (j *Journal) NoteQuery(h Handle, signingTime time.Time) error {
	if _, err := ParseHandle(string(h)); err != nil {
		return err
	}
	ctx := context.Background()
	if err := j.loadNotes(ctx, h); err != nil {
		return err
	}
	return j.guard.NoteSigningTime(ctx, j.index.ledger(), string(h), signingTime.Unix())
}

// resetRecords lets a publisher whose floor is in the future sign from now on.
func (b *batch) resetRecords(h Handle) ([]replay.Record, error) {
	now := b.journal.now().Unix()
	forgotten, err := b.forgottenQueries(h, now)
	if err != nil {
		return nil, err
	}
	return b.journal.guard.Reset(b.ledger, string(h), now, forgotten), nil
}

// forgottenQueries returns the accepted queries, signed from now on, that a
// handle's account has let go of. Their commits are dated ahead too.
func (b *batch) forgottenQueries(h Handle, now int64) ([]replay.Query, error) {
	account := b.ledger.Account(string(h))
	if account.Horizon <= now {
		return nil, nil
	}
	var forgotten []replay.Query
	consider := func(c *Commit) {
		q := c.replayQuery()
		if c.Kind == KindQuery && c.Publisher == h && q.Signed >= now && !slices.Contains(account.Seen, q) {
			forgotten = append(forgotten, q)
		}
	}
	for _, c := range b.commits {
		consider(c)
	}
	for c := b.journal.Head().commit; !c.Parent.IsZero() && c.Time.Unix() >= now-int64(MaxClockLead.Seconds()); {
		consider(c)
		if cut := b.journal.Cut(); cut != nil && c.ID == cut.Commit {
			return nil, cut.Explain("the queries that a reset must go on refusing are no longer here")
		}
		parent, err := b.journal.readCommit(c.Parent)
		if err != nil {
			return nil, err
		}
		c = parent
	}
	return forgotten, nil
}

// MaxClockLead is how far a publisher's clock is taken to have been ahead of the
// server's, just before the server's own jumped. While commits are dated ahead, a reset
// of a signing time reads those from this long ago.
const MaxClockLead = time.Hour

// newKeyRecords keeps the signing times of a handle's former key, which a thief
// may have chosen, from locking out the new one.
func (b *batch) newKeyRecords(h Handle) ([]replay.Record, error) {
	if b.journal.guard.Floor(b.ledger, string(h)) > b.journal.now().Unix() {
		return b.resetRecords(h)
	}
	return b.journal.guard.Settle(b.ledger, string(h)), nil
}

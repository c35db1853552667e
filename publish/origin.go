package publish

import (
	"slices"
	"sync"
	"time"

	"example.org/pubgit/journal"
	"example.org/pubgit/publish/cms"
)

// A signature proves who made a message, and not who sent it: the journal shows everyone every
// accepted query, and an eavesdropper sees the rest. This file tells the first arrival of a
// message from a copy, for [Outcome.Original]. No query's fate depends on it.

// A lapsedError refuses a message whose signature is good, but whose certificate or CRL is not
// current.
type lapsedError interface {
	error
	Signed() *cms.Message
}

// rememberedDigests is more messages than a CA signs in a second while it is being refused.
const rememberedDigests = 16

// arrivals remembers a publisher's latest messages.
type arrivals struct {
	mu sync.Mutex
	// newest is the latest signing time. It is never ahead of the server's clock, so that
	// a publisher that sets its own clock right is heard again.
	newest  time.Time
	digests [][8]byte
}

// note reports whether a message has not arrived before, as far as can be known.
func (a *arrivals) note(m *cms.Message, now time.Time) (first bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	digest := [8]byte(m.Digest[:])
	if m.SigningTime.Before(a.newest) || slices.Contains(a.digests, digest) {
		return false
	}
	a.newest = m.SigningTime
	if now.Before(a.newest) {
		a.newest = now.Truncate(time.Second)
	}
	if len(a.digests) == rememberedDigests {
		a.digests = slices.Delete(a.digests, 0, 1)
	}
	a.digests = append(a.digests, digest)
	return true
}

// isOriginal judges a message that has the publisher's signature.
func (x *exchange) isOriginal(m *cms.Message) bool {
	p := x.publisher
	q := journal.Query{Publisher: p.Handle, Certificate: p.Certificate, SigningTime: m.SigningTime, Digest: m.Digest}
	return !x.journal.MayHaveAccepted(q) && x.account(p.Handle).arrivals.note(m, x.options.Now())
}

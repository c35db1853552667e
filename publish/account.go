package publish

import (
	"cmp"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal"
)

// An account is what one publisher may use of the server.
//
// Whoever has seen a query can send it again, and within its second it is as
// authentic as the first. So repeats have a lane of their own, and cannot use up
// the lane of new queries.
type account struct {
	fresh, repeats *lane
	arrivals       arrivals

	mu sync.Mutex
	// history is in bytes added to the journal.
	history bucket
}

// A lane is a line of queries that are worked on one at a time.
type lane struct {
	*share
	// waiting is the size of the bodies that wait for their turn.
	waiting atomic.Int64
	// large lets one query at a time have working memory or a large reply.
	large *semaphore.Weighted
	// rate is guarded by the turn.
	rate *rate.Limiter
}

func newLane(fraction float64) *lane {
	return &lane{share: newShare(fraction, maxPublisherPause), large: semaphore.NewWeighted(1)}
}

func (h *Handler) account(handle journal.Handle) *account {
	h.accountsMu.Lock()
	defer h.accountsMu.Unlock()
	a := h.accounts[handle]
	if a != nil {
		return a
	}
	// A publisher can repeat its own queries, and must gain little by it.
	fraction, forRepeats := h.limits.PublisherShare, h.limits.PublisherShare
	if fraction < 1 {
		forRepeats /= 4
	}
	a = &account{fresh: newLane(fraction), repeats: newLane(forRepeats)}
	h.accounts[handle] = a
	return a
}

// awaitTurn puts an authentic query in its lane, which is charged for it from here on.
func (x *exchange) awaitTurn(l *lane) error {
	size := x.outcome.Bytes
	defer l.waiting.Add(-size)
	// Without this bound, one publisher's line could fill the spool.
	if l.waiting.Add(size) > x.limits.MaxRequestBytes {
		return &httpError{http.StatusServiceUnavailable, limitShare.errorf("too many of this publisher's queries are waiting for their turn")}
	}
	defer x.idleSince(time.Now())
	if err := l.enter(x.ctx, x.recent.anyExcept(x.publisher.Handle, time.Now())); err != nil {
		return err
	}
	x.lane, x.share = l, l.share
	if x.isOrdinary() {
		pace.BeginQuery()
	}
	return nil
}

// admit charges a query to the lane's rate.
func (l *lane) admit(p *journal.Publisher, limits Limits, now time.Time) error {
	perSecond, burst := rate.Limit(cmp.Or(p.Rate, limits.PublisherRate)), cmp.Or(p.Burst, limits.PublisherBurst)
	if l.rate == nil || l.rate.Limit() != perSecond || l.rate.Burst() != burst {
		l.rate = rate.NewLimiter(perSecond, burst)
	}
	if !l.rate.AllowN(now, 1) {
		return &refusal{code: OtherError, err: limitRate.errorf("too many queries: this publisher may send %g a second, after a --%s of %d", perSecond, limitBurst, burst)}
	}
	return nil
}

// admitToHistory refuses a query that the publisher's allowance has no room for.
// What else the commit adds is charged afterwards.
func (a *account) admitToHistory(size int64, limits Limits, now time.Time) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	daily := float64(limits.MaxPublisherDailyBytes)
	a.history.refill(daily/(24*time.Hour).Seconds(), now)
	if a.history.used+float64(size) > daily {
		return &refusal{code: OtherError, err: limitDaily.errorf("this publisher may add %d bytes a day to the journal, and has no room for this query yet", limits.MaxPublisherDailyBytes)}
	}
	return nil
}

func (a *account) chargeHistory(size int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.history.used += float64(size)
}

package publish

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish/cms"
)

// maxRemembered bounds an account whose publisher never advances its signing time.
const maxRemembered = 1 << 14

// An account is one publisher's share of the server.
//
// Whoever has seen a query can send it again, and within its second it is as
// authentic as the first. So repeats have a rate of their own, and cannot use
// up that of new queries. The journal, not the account, is what guarantees
// that none is accepted twice.
type account struct {
	// large lets one of its queries at a time take or wait for working memory.
	large *semaphore.Weighted

	mu             sync.Mutex
	fresh, repeats *rate.Limiter
	signingTime    time.Time
	// spent has the queries of signingTime, and whether they can never succeed again.
	spent map[objstore.Hash]bool
}

func (h *Handler) account(handle journal.Handle) *account {
	h.accountsMu.Lock()
	defer h.accountsMu.Unlock()
	a := h.accounts[handle]
	if a == nil {
		a = &account{large: semaphore.NewWeighted(1)}
		h.accounts[handle] = a
	}
	return a
}

// admit charges a query to the publisher's rate.
func (a *account) admit(message *cms.Message, p *journal.Publisher, limits Limits, now time.Time) error {
	perSecond, burst := rate.Limit(cmp.Or(p.Rate, limits.PublisherRate)), cmp.Or(p.Burst, limits.PublisherBurst)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.fresh == nil || a.fresh.Limit() != perSecond || a.fresh.Burst() != burst {
		a.fresh, a.repeats = rate.NewLimiter(perSecond, burst), rate.NewLimiter(perSecond, burst)
	}
	if !message.SigningTime.Equal(a.signingTime) {
		a.signingTime, a.spent = message.SigningTime, make(map[objstore.Hash]bool)
	}
	limiter := a.fresh
	switch spent, seen := a.spent[message.Digest]; {
	case spent:
		return fmt.Errorf("%w: this query has been accepted already", journal.ErrReplay)
	case seen || len(a.spent) >= maxRemembered:
		limiter = a.repeats
	default:
		a.spent[message.Digest] = false
	}
	if !limiter.AllowN(now, 1) {
		return &refusal{code: OtherError, err: limitRate.errorf("too many queries: this publisher may send %g a second, after a --%s of %d", perSecond, limitBurst, burst)}
	}
	return nil
}

// spend notes that the journal will not accept the query again.
func (a *account) spend(message *cms.Message) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, seen := a.spent[message.Digest]; seen {
		a.spent[message.Digest] = true
	}
}

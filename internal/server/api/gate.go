package api

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"golang.org/x/time/rate"

	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/server/api/tokens"
)

const (
	// A client may have freeFailures, and then one for each failureEvery, before it is slowed.
	freeFailures = 10
	failureEvery = 6 * time.Second
	// penalty is how long each token of a slowed client waits to be looked at.
	penalty = time.Second
	// maxWaiting is how many tokens of a slowed client may wait at once.
	maxWaiting = 8
	// maxClients is how many clients are remembered.
	maxClients = 10_000
)

// A gate checks tokens, and slows the clients that guess.
//
// It waits before it looks, so that not even the time of the answer lets a guesser go faster.
type gate struct {
	tokens  *tokens.File
	log     *slog.Logger
	clients *lru.Cache[netip.Prefix, *client]
	refused prometheus.Counter
}

// A client is all callers from one network.
type client struct {
	failures *rate.Limiter
	waiting  atomic.Int64
	// hadToken lifts maxWaiting, because a stranger may share an address with the portal.
	hadToken atomic.Bool
}

// awaitTurn reports whether a token from the client may be looked at.
func (c *client) awaitTurn(ctx context.Context) bool {
	if c.failures.Tokens() >= 1 {
		return true
	}
	defer c.waiting.Add(-1)
	if c.waiting.Add(1) > maxWaiting && !c.hadToken.Load() {
		return false
	}
	return pace.Sleep(ctx, penalty) == nil
}

func newGate(file *tokens.File, log *slog.Logger, metrics prometheus.Registerer) *gate {
	g := &gate{tokens: file, log: log}
	g.clients, _ = lru.New[netip.Prefix, *client](maxClients) // the size is positive
	g.refused = promauto.With(metrics).NewCounter(prometheus.CounterOpts{
		Namespace: "pubgit", Name: "api_wrong_tokens_total", Help: "Requests to the admin API with a token that it does not accept.",
	})
	promauto.With(metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Namespace: "pubgit", Name: "api_tokens", Help: "Tokens that the admin API accepts.",
	}, func() float64 { return float64(file.Count()) })
	return g
}

// admit returns the name of the request's token.
func (g *gate) admit(r *http.Request) (name string, refusal *problem) {
	scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return "", withCause(http.StatusForbidden, "api-insufficient-rights", `this path needs the header "Authorization: Bearer TOKEN"`)
	}
	from := g.clientAt(networkOf(r.RemoteAddr))
	if !from.awaitTurn(r.Context()) {
		return "", withCause(http.StatusTooManyRequests, "api-invalid-credentials", "too many wrong tokens from this address")
	}
	name, err := g.tokens.NameOf(strings.TrimSpace(secret))
	if err == nil {
		from.hadToken.Store(true)
		return name, nil
	}
	g.refused.Inc()
	g.log.Warn("API token refused", "remote", r.RemoteAddr)
	if !from.failures.Allow() {
		return "", withCause(http.StatusTooManyRequests, "api-invalid-credentials", "too many wrong tokens from this address: "+err.Error())
	}
	if errors.Is(err, tokens.ErrNone) {
		// Not 403, whose message krillc does not show.
		return "", withCause(http.StatusUnauthorized, "api-invalid-credentials", err.Error())
	}
	// Krill 0.16 takes a wrong token for none.
	return "", withCause(http.StatusForbidden, "api-insufficient-rights", err.Error())
}

func (g *gate) clientAt(network netip.Prefix) *client {
	if known, found := g.clients.Get(network); found {
		return known
	}
	fresh := &client{failures: rate.NewLimiter(rate.Every(failureEvery), freeFailures)}
	if known, found, _ := g.clients.PeekOrAdd(network, fresh); found {
		return known
	}
	return fresh
}

// networkOf returns what one client may be taken to hold: an IPv4 address, or a /64.
func networkOf(remote string) netip.Prefix {
	addr, _ := netip.ParseAddr(remote) // as a proxy names it
	if withPort, err := netip.ParseAddrPort(remote); err == nil {
		addr = withPort.Addr()
	}
	addr = addr.Unmap()
	network, _ := addr.Prefix(min(addr.BitLen(), 64)) // the length is in range
	return network
}

package api

import (
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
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
	// maxClients is how many clients' failures are remembered.
	maxClients = 10_000
)

// A gate checks tokens, and slows the clients that guess.
//
// It never refuses a valid token, because a stranger may share an address with the portal. It
// waits before it looks, so that not even the time of the answer lets a guesser go faster.
type gate struct {
	tokens   *tokens.File
	log      *slog.Logger
	failures *lru.Cache[netip.Prefix, *rate.Limiter]
	refused  prometheus.Counter
}

func newGate(file *tokens.File, log *slog.Logger, metrics prometheus.Registerer) *gate {
	g := &gate{tokens: file, log: log}
	g.failures, _ = lru.New[netip.Prefix, *rate.Limiter](maxClients) // the size is positive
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
	client := networkOf(r.RemoteAddr)
	if allowance, failed := g.failures.Get(client); failed && allowance.Tokens() < 1 {
		if err := pace.Sleep(r.Context(), penalty); err != nil {
			return "", withCause(http.StatusTooManyRequests, "api-invalid-credentials", "too many wrong tokens from this address")
		}
	}
	name, err := g.tokens.NameOf(strings.TrimSpace(secret))
	if err == nil {
		return name, nil
	}
	g.refused.Inc()
	g.log.Warn("API token refused", "remote", r.RemoteAddr)
	if !g.allowanceOf(client).Allow() {
		return "", withCause(http.StatusTooManyRequests, "api-invalid-credentials", "too many wrong tokens from this address: "+err.Error())
	}
	if errors.Is(err, tokens.ErrNone) {
		// Not 403, whose message krillc does not show.
		return "", withCause(http.StatusUnauthorized, "api-invalid-credentials", err.Error())
	}
	// Krill 0.16 takes a wrong token for none.
	return "", withCause(http.StatusForbidden, "api-insufficient-rights", err.Error())
}

func (g *gate) allowanceOf(client netip.Prefix) *rate.Limiter {
	fresh := rate.NewLimiter(rate.Every(failureEvery), freeFailures)
	if known, found, _ := g.failures.PeekOrAdd(client, fresh); found {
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

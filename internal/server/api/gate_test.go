package api

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"example.org/pubgit/internal/server/api/tokens"
	"example.org/pubgit/internal/test/kit/must"
)

func TestGuessersAreSlowedAndNobodyIsLockedOut(t *testing.T) {
	const valid = "4f1c9a07be62d3859c0e71ab46f2d938"
	path, log := filepath.Join(t.TempDir(), "tokens"), slog.New(slog.DiscardHandler)
	must.Succeed(t, os.WriteFile(path, []byte(valid), 0o600))
	synctest.Test(t, func(t *testing.T) {
		g := newGate(must.Return(tokens.Open(path, log))(t), log, prometheus.NewRegistry())
		try := func(remote, token string, want int, wait time.Duration) {
			t.Helper()
			r := httptest.NewRequest(http.MethodGet, "/", nil)
			r.RemoteAddr = remote
			r.Header.Set("Authorization", "Bearer "+token)
			start, status := time.Now(), http.StatusOK
			if _, refusal := g.admit(r); refusal != nil {
				status = refusal.status
			}
			if took := time.Since(start); status != want || took != wait {
				t.Errorf("%s got %d after %v, want %d after %v", remote, status, took, want, wait)
			}
		}
		for _, c := range []struct{ guesser, neighbour, other string }{
			{"192.0.2.1:1", "192.0.2.1", "192.0.2.2:1"},
			{"[2001:db8::1]:1", "2001:db8::2", "[2001:db8:0:1::1]:1"},
		} {
			for range freeFailures {
				try(c.guesser, "wrong", http.StatusForbidden, 0)
			}
			try(c.guesser, "wrong", http.StatusTooManyRequests, penalty)
			try(c.neighbour, "wrong", http.StatusTooManyRequests, penalty)
			// More connections buy no more guesses, but cannot shut out an address that had a token.
			crowd := func() {
				for range maxWaiting {
					go try(c.guesser, "wrong", http.StatusTooManyRequests, penalty)
				}
				synctest.Wait()
			}
			crowd()
			try(c.guesser, valid, http.StatusTooManyRequests, 0)
			time.Sleep(penalty)
			synctest.Wait()
			try(c.neighbour, valid, http.StatusOK, penalty)
			crowd()
			try(c.neighbour, valid, http.StatusOK, penalty)
			try(c.other, valid, http.StatusOK, 0)
			try(c.other, "wrong", http.StatusForbidden, 0)
			time.Sleep(failureEvery)
			try(c.neighbour, valid, http.StatusOK, 0)
		}
	})
}

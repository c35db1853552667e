// Package api serves the publication server's part of Krill's admin API, with Krill's routes,
// shapes, statuses and error labels.
//
// Every change is an operation of package ops, run on the node that writes. A reply has no
// field that Krill's lacks, because some clients refuse those.
package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/server/api/tokens"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
)

const (
	// maxBodyBytes is Krill's default. A request with a certificate takes about 2 KB.
	maxBodyBytes = 256 << 10
	// catchUpWait is how long a read waits for a node to take in the newest commits.
	catchUpWait = 5 * time.Second
)

type api struct {
	node    *node.Node
	gate    *gate
	census  census
	started time.Time
}

// A call is a request that had a valid token.
type call struct {
	*http.Request
	w  http.ResponseWriter
	by journal.Attribution
}

// New returns the API of a node that a server has. strangers is the log for lines that anybody
// can cause.
func New(n *node.Node, file *tokens.File, strangers *slog.Logger) http.Handler {
	a := &api{node: n, gate: newGate(file, strangers, n.Metrics), started: time.Now()}
	a.census.journal = n.Journal

	const pubd = "/api/v1/pubd"
	mux := http.NewServeMux()
	for path, route := range map[string]methods{
		"/api/v1/authorized":                        {"GET": func(call) error { return nil }},
		pubd + "/publishers":                        {"GET": a.current(a.list), "POST": a.add},
		pubd + "/publishers/{handle}":               {"GET": a.current(a.details), "DELETE": a.remove},
		pubd + "/publishers/{handle}/response.json": {"GET": a.current(a.responseJSON)},
		pubd + "/publishers/{handle}/response.xml":  {"GET": a.current(a.responseXML)},
		pubd + "/stale":                             {"GET": a.current(a.stale)},
		pubd + "/stale/{seconds}":                   {"GET": a.current(a.stale)},
		pubd + "/delete":                            {"POST": a.withdraw},
		pubd + "/session_reset":                     {"POST": a.resetSession},
		pubd + "/init":                              {"POST": refuseInit, "DELETE": a.current(a.refuseClear)},
	} {
		mux.Handle(path, a.guarded(route.serve))
	}
	mux.Handle("/api/", a.guarded(func(call) error { return errNoRoute }))
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Type", "text/plain") })
	mux.HandleFunc("GET /stats/info", a.serveInfo)
	mux.Handle("GET /stats/repo", a.fromCensus("application/json", func(t *tally) [][]byte { return [][]byte{t.stats} }))
	mux.Handle("GET /metrics", a.fromCensus("text/plain; version=0.0.4", func(t *tally) [][]byte { return [][]byte{a.serverMetrics(), t.metrics} }))
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { errNoRoute.write(w) })
	return mux
}

type methods map[string]func(call) error

func (m methods) serve(c call) error {
	if answer, ok := m[c.Method]; ok {
		return answer(c)
	}
	for method := range m {
		c.w.Header().Add("Allow", method)
	}
	return &problem{status: http.StatusMethodNotAllowed, Label: "api-unknown-method", Message: "this path does not take that method"}
}

// guarded answers only requests with a valid token. It logs changes and failures.
func (a *api) guarded(answer func(call) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain") // of an empty reply
		w.Header().Set("Cache-Control", "no-store")
		name, refusal := a.gate.admit(r)
		if refusal != nil {
			refusal.write(w)
			return
		}
		log := a.node.Log.With("operator", name, "remote", r.RemoteAddr, "method", r.Method, "path", printable.Excerpt(r.URL.Path, 400))
		if id := r.Header.Get("X-Request-Id"); id != "" {
			log = log.With("request_id", printable.Excerpt(id, 100))
		}
		err := answer(call{r, w, journal.Attribution{Operator: name, Reason: "through the admin API"}})
		if err == nil && r.Method == http.MethodGet {
			log.Debug("API request")
			return
		}
		if err == nil {
			log.Info("API request")
			return
		}
		if errors.Is(err, errBrokeOff) {
			log.Warn("API request failed", "error", err)
			panic(http.ErrAbortHandler) // so that the client does not take a part for the whole
		}
		p, level := problemOf(err), slog.LevelInfo
		if p.status == http.StatusInternalServerError || p.status == http.StatusServiceUnavailable {
			level = slog.LevelError
		}
		log.Log(r.Context(), level, "API request failed", "status", p.status, "error", err)
		p.write(w)
	})
}

// current lets a read see every change that any node has acknowledged. A portal acts on
// "unknown publisher", so a node that may be behind gives no answer.
func (a *api) current(answer func(call) error) func(call) error {
	return func(c call) error {
		ctx, cancel := context.WithTimeout(c.Context(), catchUpWait)
		defer cancel()
		if err := a.node.Home.Sync(ctx); err != nil {
			return general(http.StatusServiceUnavailable, "this node cannot tell whether it is up to date: "+err.Error())
		}
		return answer(c)
	}
}

func readJSON[T publisherRequest | deleteRequest](c call) (body T, err error) {
	data, err := io.ReadAll(http.MaxBytesReader(c.w, c.Body, maxBodyBytes))
	if errors.As(err, new(*http.MaxBytesError)) {
		return body, badRequest("api-post-body-exceeds-limit", fmt.Sprintf("the body is over %d bytes long", maxBodyBytes))
	}
	if err != nil {
		return body, badRequest("api-post-body-cannot-read", "reading the body: "+err.Error())
	}
	if err := json.Unmarshal(data, &body); err != nil {
		return body, badJSON(strings.TrimPrefix(err.Error(), "json: "))
	}
	return body, nil
}

func writeJSON[T *problem | publisherList | repositoryResponse | serverInfo](w http.ResponseWriter, status int, reply T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(reply) // it fails only if the client has gone
}

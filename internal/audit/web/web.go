// Package web is the auditors' pages. They are made on the server, load nothing
// from elsewhere, need no script, and change nothing.
//
// No page reads more of the history, or of the publishers, than it shows.
package web

import (
	"bytes"
	"context"
	"embed"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"mime"
	"net/http"
	"strconv"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// Options are what the pages show. All but Clone are needed.
type Options struct {
	Journal *journal.Journal
	History *history.History
	// Status may return a recent status in place of a fresh one.
	Status func() (*status.Status, error)
	Log    *slog.Logger
	// Clone is the path of the clone that is shown, if it is not a server's own journal.
	Clone string
}

//go:embed templates static
var assets embed.FS

const policy = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

const (
	// maxAtOnce keeps readers from taking the processor and the memory that
	// publishers need.
	maxAtOnce = 4
	// maxTime bounds a request's wait for its turn and its work.
	maxTime = 30 * time.Second
)

type site struct {
	Options
	templates *template.Template
	turns     chan struct{}
	// Both caches hold only what can never change.
	counts   *lru.Cache[countKey, uint64]
	payloads *lru.Cache[objstore.ID, excerpt[rpki.Statement]]
}

// New returns the handler of the pages, to be mounted at "/".
func New(options Options) http.Handler {
	s := &site{Options: options, turns: make(chan struct{}, maxAtOnce)}
	s.templates = template.Must(template.New("").Funcs(functions).ParseFS(assets, "templates/*.html"))
	s.counts, _ = lru.New[countKey, uint64](1 << 14) // fails only for a size of zero
	s.payloads, _ = lru.New[objstore.ID, excerpt[rpki.Statement]](1 << 12)

	mux := http.NewServeMux()
	for pattern, build := range map[string]func(*http.Request) (*response, error){
		"/{$}":                          s.overview,
		"/commits":                      s.timeline,
		"/commits/{revision}":           s.commit,
		"/commits/{revision}/query":     s.query,
		"/commits/{revision}/query.cms": s.signedQuery,
		"/publishers":                   s.publishers,
		"/publishers/{handle...}":       s.publisher,
		"/objects":                      s.objects,
		"/objects/{hash}":               s.object,
		"/objects/{hash}/download":      s.objectBytes,
		"/serials":                      s.serials,
		"/serials/{number}":             s.serial,
		"/search":                       s.search,
		"/":                             func(*http.Request) (*response, error) { return nil, notFound("There is no page at this address.") },
	} {
		mux.HandleFunc("GET "+pattern, func(w http.ResponseWriter, r *http.Request) { s.respond(r, build).write(w, r) })
	}
	for _, name := range []string{"static/style.css", "static/icon.svg"} {
		mux.HandleFunc("GET /"+name, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", "max-age=86400")
			http.ServeFileFS(w, r, assets, name)
		})
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", policy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("Cache-Control", "no-cache")
		mux.ServeHTTP(w, r)
	})
}

// A response is a page, a file to save or a redirection.
type response struct {
	status   int
	body     []byte
	filename string
	location string
}

func redirect(location string) (*response, error) {
	return &response{status: http.StatusSeeOther, location: location}, nil
}

func (p *response) write(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	switch {
	case p.location != "":
		h.Set("Location", wayToTop(r)+strings.TrimPrefix(p.location, "/"))
		w.WriteHeader(p.status)
		return
	case p.filename != "":
		h.Set("Content-Type", "application/octet-stream")
		h.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": p.filename}))
	default:
		h.Set("Content-Type", "text/html; charset=utf-8")
		p.body = withRelativeLinks(p.body, wayToTop(r))
	}
	h.Set("Content-Length", strconv.Itoa(len(p.body)))
	w.WriteHeader(p.status)
	_, _ = w.Write(p.body) // the reader has gone
}

// A frame is what surrounds every page.
type frame struct {
	// Section is the entry of the menu that the page is under.
	Title, Section string
	// Search is the text in the search box.
	Search string
	Base   journal.Base
	// Cut is set if older history is archived. Every page says so, since any may lack it.
	Cut *journal.Cut
	// Clone is [Options.Clone].
	Clone string
}

// page renders a template. It can reach the frame as .Frame, and body as .Body.
func page[Body any](s *site, name string, f frame, body Body) (*response, error) {
	f.Base, f.Cut, f.Clone = s.Journal.Head().Config().RsyncBase, s.Journal.Cut(), s.Clone
	var out bytes.Buffer
	err := s.templates.ExecuteTemplate(&out, name+".html", struct {
		Frame frame
		Body  Body
	}{f, body})
	return &response{status: http.StatusOK, body: out.Bytes()}, err
}

// A refusal is an error that is the reader's to see.
type refusal struct {
	status int
	text   string
}

func (r *refusal) Error() string { return r.text }

func notFound(text string) error { return &refusal{http.StatusNotFound, text} }

func badRequest(err error) error { return &refusal{http.StatusBadRequest, err.Error()} }

// respond makes the whole response before any of it is sent, so that a slow
// reader holds no turn, and an error is never half a page.
func (s *site) respond(r *http.Request, build func(*http.Request) (*response, error)) *response {
	ctx, cancel := context.WithTimeout(r.Context(), maxTime)
	defer cancel()
	select {
	case s.turns <- struct{}{}:
		defer func() { <-s.turns }()
	case <-ctx.Done():
		return s.errorPage(r, ctx.Err())
	}
	p, err := build(r.WithContext(ctx))
	if err != nil {
		return s.errorPage(r, err)
	}
	return p
}

func (s *site) errorPage(r *http.Request, err error) *response {
	e, ok := errors.AsType[*refusal](err)
	switch {
	case ok:
	case errors.Is(err, journal.ErrUnknownRevision), errors.Is(err, journal.ErrUnknownPublisher), errors.Is(err, history.ErrNoObject):
		e = &refusal{http.StatusNotFound, s.History.ExplainHandle(r.Context(), err).Error()}
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled):
		e = &refusal{http.StatusServiceUnavailable, "The server is busy, or is still indexing its history. Try again in a minute."}
	default:
		s.Log.Error("a web page failed", "path", printable.Excerpt(r.URL.Path, 200), "error", err)
		e = &refusal{http.StatusInternalServerError, "The page could not be made. The server's log says why."}
	}
	p, err := page(s, "error", frame{Title: http.StatusText(e.status)}, printable.Excerpt(e.text, 2500))
	if err != nil {
		p.body = fmt.Append(nil, http.StatusText(e.status))
	}
	p.status = e.status
	return p
}

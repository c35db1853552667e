package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"example.org/pubgit/internal/printable"
	"example.org/pubgit/internal/pubmsg"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish/cms"
)

// PathPrefix is followed, in the path of a query, by the publisher's handle
// and an optional slash.
const PathPrefix = "/rfc8181/"

// HandlerOptions adjust a [Handler]. The zero value is fine.
type HandlerOptions struct {
	// Limits, if nil, are [DefaultLimits].
	Limits *Limits
	// SpoolDir holds large bodies, as files without names. It should be on a
	// disk, not in memory. Empty means [os.TempDir].
	SpoolDir string
	// Check returns the Check of a publisher's [journal.Query], or nil for none.
	// It may do slow work on the PDUs, which that must not. An error from that
	// is answered with consistency_problem.
	Check func(*journal.Publisher, []journal.PDU) func(before, after *journal.State, changes []journal.Change) ([]journal.Flag, error)
	// Observe is told of each request, just before its response is sent. It is
	// called concurrently, and must be quick.
	Observe func(Outcome)
	// Now is the clock by which queries are verified and their rate is measured.
	// Nil means [time.Now].
	Now func() time.Time
}

// An Outcome is what became of a request.
type Outcome struct {
	// Publisher is empty unless the path names one that is registered.
	Publisher journal.Handle
	// Authentic says that the publisher signed the query. It may be a replay.
	Authentic  bool
	RemoteAddr string
	// Bytes is the size of the body, if it was read.
	Bytes int64
	// List and PDUs describe a query that could be parsed.
	List bool
	PDUs int

	// Status is the HTTP status. With 200, Code is empty for success.
	Status int
	Code   ErrorCode
	// Err is the cause of any refusal. It may say more than the reply does, and
	// may quote the sender.
	Err error
	// Limit is the flag, without its hyphens in front, of a limit that was passed.
	Limit string
	// Commit is set if the query made one. It has the flags that Check raised.
	Commit   *journal.Commit
	Duration time.Duration
}

// A Handler is the server's side of RFC 8181, at [PathPrefix]. It sets its own
// deadlines for bodies; give its [http.Server] a ReadHeaderTimeout and an
// IdleTimeout, but no ReadTimeout or WriteTimeout.
type Handler struct {
	journal *journal.Journal
	signer  *cms.Signer
	options HandlerOptions
	limits  Limits

	intake *intake
	// work is the memory for authentic queries and replies too large for intake.
	work     *semaphore.Weighted
	workSize int64
	// refusing keeps the signing of refusals that a stranger can provoke to half
	// of the processors.
	refusing *semaphore.Weighted

	accountsMu sync.Mutex
	accounts   map[journal.Handle]*account
}

// NewHandler returns a Handler that commits to j and signs its replies with signer.
func NewHandler(j *journal.Journal, signer *cms.Signer, options HandlerOptions) (*Handler, error) {
	limits := *cmp.Or(options.Limits, new(DefaultLimits()))
	if err := limits.Validate(); err != nil {
		return nil, err
	}
	if options.Now == nil {
		options.Now = time.Now
	}
	workSize := limits.MaxMemoryInFlight / 4 * 3
	return &Handler{
		journal: j, signer: signer, options: options, limits: limits,
		intake: newIntake(limits, limits.MaxMemoryInFlight-workSize, cmp.Or(options.SpoolDir, os.TempDir())),
		work:   semaphore.NewWeighted(workSize), workSize: workSize,
		refusing: semaphore.NewWeighted(int64(max(runtime.GOMAXPROCS(0)/2, 1))),
		accounts: make(map[journal.Handle]*account),
	}, nil
}

// An exchange is one request on its way to a response.
type exchange struct {
	*Handler
	ctx     context.Context
	control *http.ResponseController
	outcome Outcome

	publisher *journal.Publisher
	body      *body
	version   pubmsg.Version
	// release gives back the memory that the query or its reply takes.
	release func()
}

// ServeHTTP implements [http.Handler].
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	start := time.Now()
	x := &exchange{Handler: h, ctx: r.Context(), control: http.NewResponseController(w), version: pubmsg.V4, release: func() {}}
	x.outcome = Outcome{RemoteAddr: r.RemoteAddr, Status: http.StatusOK}
	defer func() { x.body.close(); x.release() }()

	// rpkid and the RIPE NCC both speak version 3, under different media types.
	media := mediaType
	if sent, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";"); strings.EqualFold(strings.TrimSpace(sent), rpkidMediaType) {
		media, x.version = rpkidMediaType, pubmsg.V3
	}
	reply, err := x.answer(r)
	x.body.close()
	response, err := x.sign(reply, err)
	if err != nil {
		media, response = "text/plain; charset=utf-8", x.fail(w.Header(), err)
	}
	if e, ok := errors.AsType[*limitError](x.outcome.Err); ok {
		x.outcome.Limit = string(e.name)
	}
	if x.outcome.Duration = time.Since(start); h.options.Observe != nil {
		h.options.Observe(x.outcome)
	}
	w.Header().Set("Content-Type", media)
	w.Header().Set("Content-Length", strconv.Itoa(len(response)))
	w.WriteHeader(x.outcome.Status)
	x.write(w, response)
}

// answer returns the XML of the reply, or why there is to be a refusal.
func (x *exchange) answer(r *http.Request) ([]byte, error) {
	// This also bounds net/http's wait for the rest of a body that we refuse.
	_ = x.control.SetReadDeadline(time.Now().Add(x.limits.BodyTimeout)) // not every ResponseWriter can
	name, ok := strings.CutPrefix(r.URL.Path, PathPrefix)
	handle, err := journal.ParseHandle(strings.TrimSuffix(name, "/"))
	if !ok || err != nil {
		return nil, &httpError{http.StatusNotFound, errors.New("queries go to " + PathPrefix + "HANDLE")}
	}
	if r.Method != http.MethodPost {
		return nil, &httpError{http.StatusMethodNotAllowed, errors.New("RFC 8181 queries are sent by POST")}
	}
	var lookupErr error
	if x.publisher, lookupErr = x.journal.Head().Publisher(handle); lookupErr == nil {
		x.outcome.Publisher = handle
	}
	if x.body, err = x.intake.read(x.ctx, r, x.control); err != nil {
		return nil, err
	}
	x.outcome.Bytes = int64(len(x.body.data))

	envelope, err := cms.Open(x.body.data, x.limits.MaxASN1Depth)
	switch {
	case err != nil && errors.Is(lookupErr, journal.ErrUnknownPublisher):
		return nil, &httpError{http.StatusNotFound, lookupErr}
	case errors.Is(err, cms.ErrTooDeep):
		return nil, &httpError{http.StatusBadRequest, &limitError{limitASN1Depth, err}}
	case err != nil:
		return nil, &httpError{http.StatusBadRequest, err}
	}
	var message *cms.Message
	if err = lookupErr; err == nil {
		message, err = x.verify(envelope)
	}
	var reply []byte
	if err == nil {
		x.outcome.Authentic = true
		reply, err = x.query(message)
	}
	if err != nil { // the query may not have been parsed, yet its sender must understand
		x.version = cmp.Or(pubmsg.VersionOf(envelope.Peek(4096)), x.version)
	}
	return reply, err
}

func (x *exchange) verify(envelope *cms.Envelope) (*cms.Message, error) {
	options := cms.VerifyOptions{Time: x.options.Now(), AllowStaleCRL: x.publisher.AllowStaleCRL}
	message, err := envelope.Verify(x.publisher.Certificate, options)
	if errors.Is(err, cms.ErrStaleCRL) {
		err = fmt.Errorf("%w; issue a new one, or ask the repository's operator to allow stale CRLs for this publisher", err)
	}
	if err != nil {
		return nil, &refusal{code: BadCMSSignature, err: err}
	}
	return message, nil
}

// sign returns the signed reply or refusal, or else what to say without one.
func (x *exchange) sign(reply []byte, cause error) ([]byte, error) {
	if cause != nil {
		r, err := classify(cause)
		if err != nil {
			return nil, err
		}
		x.outcome.Code, x.outcome.Err = r.code, r.err
		if !x.outcome.Authentic || errors.Is(cause, journal.ErrReplay) {
			if err := x.refusing.Acquire(x.ctx, 1); err != nil {
				return nil, &httpError{http.StatusServiceUnavailable, cause}
			}
			defer x.refusing.Release(1)
		}
		reply = r.report().Marshal(x.version)
	}
	return x.signer.Sign(reply)
}

// fail prepares a refusal at the HTTP level, and returns its body.
func (x *exchange) fail(header http.Header, err error) []byte {
	e, ok := errors.AsType[*httpError](err)
	if !ok {
		e = &httpError{http.StatusInternalServerError, err}
	}
	x.outcome.Status, x.outcome.Code, x.outcome.Err = e.status, "", e.err
	header.Set("X-Content-Type-Options", "nosniff")
	if x.body == nil {
		header.Set("Connection", "close") // or net/http would read on before answering
	}
	switch e.status {
	case http.StatusMethodNotAllowed:
		header.Set("Allow", http.MethodPost)
	case http.StatusServiceUnavailable:
		header.Set("Retry-After", "5")
	}
	return []byte(printable.Line(publicText(e.err)) + "\n")
}

// write sends the response, to a client that keeps reading it.
func (x *exchange) write(w http.ResponseWriter, response []byte) {
	for stride := x.limits.stride(); len(response) > 0; {
		_ = x.control.SetWriteDeadline(time.Now().Add(x.limits.BodyTimeout)) // not every ResponseWriter can
		n, err := w.Write(response[:min(int64(len(response)), stride)])
		if err != nil {
			return // the client has gone, and will list to learn what happened
		}
		response = response[n:]
	}
}

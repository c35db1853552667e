package publish

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"example.org/pubgit/internal/codec/pubmsg"
	"example.org/pubgit/internal/validators/compat"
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
	// Check, if set, prepares a check of one query's content. It runs before the
	// query is queued, and may be slow. The function it returns, unless nil, runs
	// as [journal.Query.Check] while all other commits wait, and must be quick. An
	// error from that function is answered with consistency_problem.
	Check func(*journal.Publisher, []journal.PDU) func(before, after *journal.State, changes []journal.Change) ([]journal.Flag, error)
	// Observe, if set, is called for each request just before its response is sent.
	// It is called concurrently, and must be quick.
	Observe func(Outcome)
	// Now is the clock by which queries are verified and their rate is measured.
	// Nil means [time.Now].
	Now func() time.Time
	// Credentials, if set, returns what a publisher's reply is signed under, in place
	// of the signer's own. The publisher is nil if it is not registered. It must be
	// quick. After an error the query has no effect, and gets the status 503.
	Credentials func(*journal.Publisher) (*cms.Credentials, error)
}

// An Outcome is what became of a request.
type Outcome struct {
	// Publisher is empty unless the path names one that is registered.
	Publisher journal.Handle
	// Authentic says that the publisher signed the query. It may be a replay.
	Authentic bool
	// Original says that the query has the publisher's signature, and is no copy of one that
	// the journal shows or that arrived lately. So a stranger did not send it. It can be
	// set without Authentic, if a certificate or CRL is not current.
	Original   bool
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
	// Text is what the reply says of that cause.
	Text string
	// Limit names the limit that the request exceeded, if any, by its flag: "max-pdus",
	// for example.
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
	// verifying keeps the checking of large bodies, which anyone can send, to half
	// of the processors.
	verifying *semaphore.Weighted
	// costly is charged for checking the messages that cost far more than their
	// size suggests, so that ordinary ones never wait behind them.
	costly *share
	// strangers is charged for the requests that cannot be charged to a publisher.
	strangers *share
	recent    recentPublishers
	names     *compat.Names

	accountsMu sync.Mutex
	accounts   map[journal.Handle]*account
}

// NewHandler returns a Handler that commits to j and signs its replies with signer.
func NewHandler(j *journal.Journal, signer *cms.Signer, options HandlerOptions) (*Handler, error) {
	limits := cmp.Or(options.Limits, new(DefaultLimits())).withDefaults()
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
		strangers: newShare(limits.PublisherShare, maxStrangerPause), names: compat.NewNames(j, limits.rules()),
		verifying: semaphore.NewWeighted(int64(max(runtime.GOMAXPROCS(0)/2, 1))),
		costly:    newShare(limits.PublisherShare, maxStrangerPause),
		accounts:  make(map[journal.Handle]*account),
	}, nil
}

// ServeHTTP implements [http.Handler].
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	start := time.Now()
	x := &exchange{Handler: h, ctx: r.Context(), control: http.NewResponseController(w), version: pubmsg.V4}
	x.outcome = Outcome{RemoteAddr: r.RemoteAddr, Status: http.StatusOK}
	defer func() {
		x.body.close()
		x.settle(0)
		x.releaseMemory()
		x.releasePlace()
	}()

	// rpkid and the RIPE NCC both speak version 3, under different media types.
	media := mediaType
	if sent, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";"); strings.EqualFold(strings.TrimSpace(sent), rpkidMediaType) {
		media, x.version = rpkidMediaType, pubmsg.V3
	}
	reply, err := x.answer(r)
	x.body.close()
	if x.body != nil && x.share == nil {
		err = x.awaitStrangersTurn(err)
	}
	response, err := x.sign(reply, err)
	if err != nil {
		media, response = "text/plain; charset=utf-8", x.fail(w.Header(), err)
	}
	size := len(response)
	var content io.Reader = bytes.NewReader(response)
	if file := x.spoolResponse(response); file != nil {
		defer file.Close()
		content = file
	}
	x.settle(size)
	if e, ok := errors.AsType[*limitError](x.outcome.Err); ok {
		x.outcome.Limit = string(e.name)
	}
	if x.outcome.Err != nil {
		x.outcome.Text = publicText(x.outcome.Err)
	}
	x.outcome.Duration = time.Since(start)
	if h.options.Observe != nil {
		h.options.Observe(x.outcome)
	}
	x.outcome.Commit = nil // a slow reader would keep all its changes in memory
	w.Header().Set("Content-Type", media)
	w.Header().Set("Content-Length", strconv.Itoa(size))
	w.WriteHeader(x.outcome.Status)
	_, _ = io.Copy(&steadyWriter{exchange: x, to: w}, content) // a client that has gone will list to learn what happened
}

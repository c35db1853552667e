package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"example.org/pubgit/internal/node/settings"
)

const (
	// idleTimeout is short so that a load balancer soon leaves a stopped node.
	idleTimeout    = time.Minute
	maxHeaderBytes = 16 << 10
)

// Listeners are a server's TCP sockets. All but Main may be nil.
type Listeners struct{ Main, RRDP, Audit, API net.Listener }

// Listen opens the addresses in the settings.
func Listen(ctx context.Context, s settings.Settings) (*Listeners, error) {
	if err := checkAPIAddress(s); err != nil {
		return nil, err
	}
	// The kernel drops a peer that stops taking our bytes. Unlike a deadline on
	// the reply, this lets a slow validator finish a large snapshot.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) { dropStalledPeers(fd, 2*s.BodyTimeout) })
	}}
	config.SetMultipathTCP(false) // it would not pass that option on
	l := new(Listeners)
	for _, want := range []struct {
		flag, address string
		listener      *net.Listener
	}{{"listen", s.Listen, &l.Main}, {"rrdp-listen", s.RRDPListen, &l.RRDP}, {"audit-listen", s.AuditListen, &l.Audit}, {"api-listen", s.APIListen, &l.API}} {
		if want.listener != &l.Main && (want.address == "" || want.address == settings.Off) {
			continue
		}
		var err error
		*want.listener, err = config.Listen(ctx, "tcp", want.address)
		if err != nil {
			l.Close()
			return nil, ExplainListen(want.flag, want.address, err)
		}
	}
	return l, nil
}

// Close closes them all. It may be called again.
func (l *Listeners) Close() {
	for _, listener := range []net.Listener{l.Main, l.RRDP, l.Audit, l.API} {
		if listener != nil {
			_ = listener.Close()
		}
	}
}

// An endpoint is a listener, which may be nil, and what it serves.
type endpoint struct {
	name     string
	listener net.Listener
	handler  http.Handler
	// public says that it speaks TLS if the server has a certificate.
	public bool
}

// serve runs the endpoints until ctx ends or one of them fails.
func (s *server) serve(ctx context.Context, endpoints []endpoint) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	ended := make(chan error, len(endpoints)+1)
	var servers []*http.Server
	var tasks sync.WaitGroup
	started := []slog.Attr{slog.String("version", s.Version), slog.Bool("tls", s.tls != nil)}
	for _, e := range endpoints {
		if e.listener == nil {
			continue
		}
		hs := s.httpServer(e.handler)
		servers, started = append(servers, hs), append(started, slog.String(e.name, e.listener.Addr().String()))
		if e.public && s.tls != nil {
			// HTTP/1.1 only: validators fetch one large file at a time.
			e.listener = tls.NewListener(e.listener, &tls.Config{GetCertificate: s.tls.GetCertificate, NextProtos: []string{"http/1.1"}})
		}
		tasks.Go(func() { ended <- hs.Serve(e.listener) })
	}
	s.Log.LogAttrs(ctx, slog.LevelInfo, "serving", started...)
	if s.Task != nil {
		tasks.Go(func() { ended <- s.Task(ctx, s.Node) })
	}
	var err error
	select {
	case <-ctx.Done():
	case err = <-ended:
	}
	if ctx.Err() != nil {
		err = nil
	}
	stop()
	s.shutDown(servers)
	tasks.Wait()
	return err
}

func (s *server) shutDown(servers []*http.Server) {
	s.stopping.Store(true)
	s.Log.Info("stopping")
	ctx, cancel := context.WithTimeout(context.Background(), s.Settings.ShutdownTimeout)
	defer cancel()
	var all sync.WaitGroup
	for _, hs := range servers {
		all.Go(func() {
			if err := hs.Shutdown(ctx); errors.Is(err, context.DeadlineExceeded) {
				s.Log.Warn("cutting off requests that outlasted --shutdown-timeout")
				_ = hs.Close()
			}
		})
	}
	all.Wait()
}

// httpServer bounds the number and the idleness of connections. It counts them
// and does not wrap them, because a wrapper would hide the socket from cork.
func (s *server) httpServer(handler http.Handler) *http.Server {
	var open atomic.Int64
	limit := int64(s.Settings.MaxConnections)
	refusal := fmt.Sprintf("the server has its limit of %d connections (--max-connections)", limit)
	type overLimit struct{}
	return &http.Server{
		ReadHeaderTimeout: s.Settings.HeaderTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
		// Any stranger can cause these, with a bad handshake.
		ErrorLog: slog.NewLogLogger(sparingly(s.Log).Handler(), slog.LevelInfo),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			ctx = withSocket(ctx, c)
			n := open.Add(1)
			if n <= limit {
				return ctx
			}
			// A few more are let in, to be told why.
			s.Metrics.Limit("max-connections")
			if n > limit+limit/4+16 {
				_ = c.SetDeadline(time.Now())
				_ = c.Close()
			}
			return context.WithValue(ctx, overLimit{}, true)
		},
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed || state == http.StateHijacked {
				open.Add(-1)
			}
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.ContentLength != 0 {
				// Handlers that expect a long body move this on as it arrives.
				_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(s.Settings.BodyTimeout))
			}
			if r.Context().Value(overLimit{}) != nil {
				w.Header().Set("Connection", "close")
				http.Error(w, refusal, http.StatusServiceUnavailable)
				return
			}
			handler.ServeHTTP(w, r)
		}),
	}
}

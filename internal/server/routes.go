package server

import (
	"cmp"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"example.org/pubgit/internal/audit/githttp"
	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/audit/web"
	"example.org/pubgit/internal/audit/witness"
	"example.org/pubgit/internal/ops/observe"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/publish"
)

func pathOf(base string) string {
	if u, err := url.Parse(base); err == nil && u.Path != "" {
		return u.Path
	}
	return "/"
}

// publicHandler routes by prefix. A ServeMux would redirect odd paths, and
// neither publishers nor validators follow redirects.
func (s *server) publicHandler(queries http.Handler, withRRDP bool) http.Handler {
	config := s.Journal.Head().Config()
	rrdpPath := pathOf(config.RRDPBase)
	files := http.StripPrefix(rrdpPath, s.rrdp)
	notificationPath := pathOf(config.NotificationURL())
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path := r.URL.Path
		servicePath, isQuery := s.servicePathOf(path)
		switch {
		case queries != nil && isQuery:
			http.StripPrefix(servicePath, queries).ServeHTTP(w, r)
		case withRRDP && strings.HasPrefix(path, rrdpPath):
			if path == notificationPath {
				defer cork(w, r)()
			}
			files.ServeHTTP(w, r)
		case s.Fallback != nil:
			s.Fallback.ServeHTTP(w, r)
		default:
			http.NotFound(w, r)
		}
	})
}

// servicePathOf returns what comes before "/rfc8181/" in a query's path. A proxy in front
// may take the service base's path off, or leave it on.
func (s *server) servicePathOf(path string) (servicePath string, isQuery bool) {
	if !strings.Contains(path, publish.PathPrefix) {
		return "", false
	}
	config := s.Journal.Head().Config()
	for _, base := range slices.Concat([]string{"/", config.ServiceBase}, config.FormerServiceBases) {
		servicePath = strings.TrimSuffix(pathOf(base), "/")
		if strings.HasPrefix(path, servicePath+publish.PathPrefix) {
			return servicePath, true
		}
	}
	return "", false
}

func (s *server) auditHandler() http.Handler {
	s.registerMetrics()
	mux := http.NewServeMux()
	mux.Handle("/", web.New(web.Options{Journal: s.Journal, History: s.History(), Status: s.monitor.Status, Log: s.Log}))
	mux.Handle("GET /metrics", promhttp.HandlerFor(s.Metrics, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	mux.Handle(githttp.Path+"/", s.Home.AfterCatchingUp(s.work, githttp.New(s.Journal, s.Log)))
	mux.Handle("GET "+witness.Path, s.Witnessing.Handler(s.work))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	mux.HandleFunc("GET /readyz", s.ready)
	return mux
}

func (s *server) ready(w http.ResponseWriter, r *http.Request) {
	need := r.URL.Query().Get("for")
	if !slices.Contains([]string{"", "current", "queries", "writer"}, need) {
		http.Error(w, "for must be current, queries or writer", http.StatusBadRequest)
		return
	}
	why, detail := s.Home.Readiness(need)
	why = cmp.Or(s.notReady(), why)
	if s.AuditOnly || s.Journal.Observed() != nil {
		problem, rows := s.observerReadiness()
		why, detail = cmp.Or(why, problem), detail+rows
	}
	if why != "" {
		http.Error(w, why+detail, http.StatusServiceUnavailable)
		return
	}
	_, _ = io.WriteString(w, "ready"+detail+"\n")
}

// observerReadiness returns lines about the observed repository. Failing polls are
// a problem only where observing is all that the server does.
func (s *server) observerReadiness() (problem, rows string) {
	st := status.Status{Time: time.Now(), Observer: observe.StatusOf(s.Node)}
	st.ObserverRows(func(name, value string) { rows += "\n" + name + ": " + printable.Line(value) })
	switch {
	case !s.AuditOnly:
		return "", rows
	case st.Observer == nil:
		return "no poll has ended yet", rows
	}
	return printable.Line(st.Observer.Problem()), rows
}

// notReady says why a load balancer should leave the node out. Failing writes
// are no reason: validators still need what is there.
func (s *server) notReady() string {
	if s.stopping.Load() {
		return "stopping"
	}
	if _, err := os.Stat(filepath.Join(s.Dir.RRDP(), "notification.xml")); err != nil && !s.AuditOnly {
		return "there is no RRDP notification yet"
	}
	return ""
}

func (s *server) registerMetrics() {
	s.Metrics.MustRegister(s.monitor, s.Home)
	gauge := func(name, help string, labels prometheus.Labels, value func() float64) {
		promauto.With(s.Metrics).NewGaugeFunc(prometheus.GaugeOpts{Namespace: "pubgit", Name: name, Help: help, ConstLabels: labels}, value)
	}
	gauge("build_info", "1, labelled with the version.", prometheus.Labels{"version": s.Version}, func() float64 { return 1 })
	if s.tls == nil {
		return
	}
	gauge("tls_certificate_expiry_timestamp_seconds", "When the TLS certificate in use expires.", nil, func() float64 {
		return float64(s.tls.Expires().Unix())
	})
	gauge("tls_files_refused", "1 while the TLS files are not a usable pair, and an older one is in use.", nil, func() float64 {
		if s.tls.Refused() {
			return 1
		}
		return 0
	})
}

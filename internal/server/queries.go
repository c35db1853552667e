package server

import (
	"context"
	"log/slog"
	"net/http"
	"path/filepath"
	"strings"
	"time"

	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/node/metrics"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/cms"
)

// queryHandler returns the RFC 8181 endpoint.
func (s *server) queryHandler() (http.Handler, error) {
	s.background(s.watchSnapshot)
	if s.Keys == nil {
		return http.NotFoundHandler(), nil // a replica's cluster refuses before this
	}
	if err := s.startAnchors(); err != nil {
		return nil, err
	}
	if err := durable.MkdirAll(s.Dir.Run(), 0o700); err != nil {
		return nil, err
	}
	mark := signingMark(filepath.Join(s.Dir.Run(), "signing-time"))
	floor := mark.read(s.Journal.Store().Damage())
	if last := s.Journal.Head().Commit().Time; last.After(floor) {
		floor = last
	}
	signer := cms.NewEESigner(s.Keys.Reply, cms.SignerOptions{Floor: floor})
	lead := markInterval + 2*time.Second
	if s.Home.InBucket() {
		// The next writer cannot know of replies dated ahead, and would sign an
		// earlier time.
		lead = 0
	}
	s.background(func(ctx context.Context) { mark.keep(ctx, signer, lead) })
	s.background(func(ctx context.Context) { s.Refusals.Keep(ctx, s.Dir.Run()) })
	s.background(func(ctx context.Context) { ops.FollowRefusals(ctx, s.Node) })
	refusals := sparingly(s.Log)
	return publish.NewHandler(s.Journal, signer, publish.HandlerOptions{
		Limits: new(s.Settings.Limits()), SpoolDir: s.Dir.Run(), Check: s.Checker.For, Credentials: s.Anchors.Credentials,
		Observe: func(o publish.Outcome) {
			s.Metrics.Query(o)
			s.Refusals.Note(o, time.Now())
			if o.Err == nil {
				logOutcome(s.Log, o)
				return
			}
			if o.Authentic {
				s.Home.NoteFailure(o.Err)
			}
			logOutcome(refusals, o)
		},
	})
}

func logOutcome(log *slog.Logger, o publish.Outcome) {
	level := slog.LevelDebug
	attrs := []slog.Attr{
		slog.String("publisher", string(o.Publisher)), slog.String("outcome", metrics.OutcomeName(o)),
		slog.String("remote", o.RemoteAddr), slog.Duration("took", o.Duration),
	}
	if o.Err != nil {
		level, attrs = slog.LevelWarn, append(attrs, slog.String("error", printable.Excerpt(o.Err.Error(), 1000)))
	} else if c := o.Commit; c != nil {
		level, attrs = slog.LevelInfo, append(attrs, slog.String("commit", c.ID.String()), slog.Int("changes", len(c.Changes)))
		var flags []string
		for _, f := range c.Flags {
			flags = append(flags, f.Code+": "+f.Text)
		}
		if len(flags) > 0 {
			level, attrs = slog.LevelWarn, append(attrs, slog.String("flags", strings.Join(flags, "; ")))
		}
	}
	log.LogAttrs(context.Background(), level, "query", attrs...)
}

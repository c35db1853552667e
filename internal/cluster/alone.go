package cluster

import (
	"context"
	"crypto/ed25519"
	"io"
	"net"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/cluster/bucket"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/rrdp"
)

// Alone is the [Home] of a repository on one disk. Its node is always the writer and
// always up to date, so most of its methods have nothing to do.
type Alone struct{ GitDir string }

// ConfigureRRDP passes on what other nodes had served before the repository left a
// bucket, if it was ever in one.
func (a Alone) ConfigureRRDP(options *rrdp.Options) error {
	board, err := FormerBoard(a.GitDir)
	if err != nil {
		return err
	}
	options.Sightings = board
	return nil
}

func (Alone) Listen(_, _ string, public net.Listener) (Listeners, error) {
	return Listeners{Public: public}, nil
}

func (Alone) AsWriter(_ context.Context, c Change) error {
	return c.Here(func() error { return nil })
}

func (Alone) InBucket() bool                                                    { return false }
func (Alone) CommitPoint() objstore.CommitPoint                                 { return nil }
func (Alone) Attach(*journal.Journal)                                           {}
func (Alone) EachPack(context.Context, func(io.Reader) bool) error              { return nil }
func (Alone) CheckApart(bucket.URL) error                                       { return nil }
func (Alone) Start(context.Context, string) error                               { return nil }
func (Alone) Resign()                                                           {}
func (Alone) Close()                                                            {}
func (Alone) Sync(context.Context) error                                        { return nil }
func (Alone) AfterCatchingUp(_ context.Context, next http.Handler) http.Handler { return next }
func (Alone) ToWriter(local http.Handler) http.Handler                          { return local }
func (Alone) PeerHandler(local http.Handler) http.Handler                       { return local }
func (Alone) AskWriter(context.Context, Change)                                 {}
func (Alone) Confirm(context.Context) error                                     { return nil }
func (Alone) OfferKey(context.Context, ed25519.PublicKey) (int, error)          { return 0, nil }
func (Alone) NoteFailure(error)                                                 {}
func (Alone) Status() *status.Cluster                                           { return nil }
func (Alone) Readiness(string) (problem, detail string)                         { return "", "" }
func (Alone) Describe(chan<- *prometheus.Desc)                                  {}
func (Alone) Collect(chan<- prometheus.Metric)                                  {}

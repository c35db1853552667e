// Package observe runs the RRDP client on a node, for "pubgit import rrdp".
package observe

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"path/filepath"
	"time"

	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/validators/compat"
	"example.org/pubgit/journal"
	"example.org/pubgit/rrdp"
)

// announcedFile, in the data directory, has the hashes that the source has given.
const announcedFile = "announced.xml"

// A Request is one run of the command. Its fields are those of [rrdp.ClientOptions].
type Request struct {
	// Location is a URL, or an absolute path.
	Location        string
	Follow, Observe bool
	By              journal.Attribution
	UserAgent       string
	// Roots, if set, are the only TLS roots to trust, in PEM.
	Roots []byte

	Interval, Timeout time.Duration
	// CompareInterval is left out unless set, because an older server refuses it.
	CompareInterval            time.Duration `json:",omitzero"`
	MaxFileBytes               int64
	MaxObjects, MaxObjectBytes int
}

// An Event is a commit that was made, or a warning, such as of a failure that will be tried again.
type Event struct {
	Commit, Subject string
	Flags           []journal.Flag
	Warning         string `json:"Failure"`
}

// Run polls once or, to follow, until ctx ends.
func Run(ctx context.Context, n *node.Node, req Request, emit func(Event) error) error {
	if !n.Importing.TryLock() {
		return fmt.Errorf(`another "pubgit import rrdp" is running on %s`, n.Dir)
	}
	defer n.Importing.Unlock()

	transport := http.DefaultTransport.(*http.Transport).Clone()
	defer transport.CloseIdleConnections()
	if req.Roots != nil {
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		if !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(req.Roots) {
			return errors.New("--ca-file has no certificate in PEM")
		}
	}
	if err := durable.MkdirAll(n.Dir.Run(), 0o700); err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var emitErr error
	tell := func(e Event) {
		if err := emit(e); err != nil {
			emitErr = err
			stop()
		}
	}
	observed := cmp.Or(StatusOf(n), emptyStatus())
	client, err := rrdp.NewClient(n.Journal, req.Location, rrdp.ClientOptions{
		Observe: req.Observe || req.Follow, By: req.By, UserAgent: req.UserAgent, Transport: transport,
		StateFile: filepath.Join(string(n.Dir), announcedFile), SpoolDir: n.Dir.Run(),
		Interval: req.Interval, Timeout: req.Timeout, MaxFileBytes: req.MaxFileBytes, MaxObjects: req.MaxObjects, MaxObjectBytes: req.MaxObjectBytes,
		CompareInterval: req.CompareInterval,
		OnCommit: func(c *journal.Commit) {
			addCommit(observed, c)
			tell(Event{Commit: c.ID.String(), Subject: c.Subject, Flags: c.Flags})
		},
		OnPoll: func(err error) {
			observes := req.Observe || req.Follow || n.Journal.Observed() != nil
			if !observes || errors.Is(err, rrdp.ErrWrongJournal) {
				return
			}
			observed.Source = cmp.Or(observed.Source, req.Location)
			addPoll(observed, err)
			if err := saveStatus(n, observed); err != nil {
				n.Log.Warn("status will not show the last poll", "error", err)
			}
		},
		OnError: func(err error) { tell(Event{Warning: err.Error()}) },
	})
	if err != nil {
		return err
	}
	if req.Follow {
		err = client.Follow(ctx)
		return errors.Join(err, emitErr)
	}
	before := n.Journal.Head().Commit().ID
	err = client.Sync(ctx)
	if errors.Is(err, journal.ErrBadURI) || errors.Is(err, journal.ErrPathConflict) {
		err = fmt.Errorf("%w\nwithdraw that object at the source, and import again", err)
	}
	if err != nil || req.Observe || n.Journal.Head().Commit().ID == before {
		return errors.Join(err, emitErr)
	}
	fitness, err := compat.Survey(n.Journal.Head(), compat.FORTMaxFileBytes)
	for _, warning := range fitness.Warnings() {
		tell(Event{Warning: warning})
	}
	return errors.Join(err, emitErr)
}

// Package krill takes over the data directory of a stopped Krill publication
// server. It only reads that directory.
//
// The content arrives in two commits. The first is Krill's last snapshot, which is
// what validators have, and is recorded as that serial. The second is whatever
// Krill's own state has beyond it, and goes out as an ordinary delta.
package krill

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/anchors"
	"example.org/pubgit/internal/validators/compat"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// Krill's stores, below its data directory.
const (
	accessDir    = "pubd/0"
	contentDir   = "pubd_objects/0"
	snapshotFile = "snapshot.json"
)

var (
	errLayout  = errors.New("this is not the layout of a Krill that pubgit knows")
	errChanged = errors.New("the data changed while it was being read, so Krill is still running: stop it first")
)

// Options say what to import.
type Options struct {
	// Path is Krill's storage_uri, or its krill.conf.
	Path string
	// RepoDir and ServiceBase are Krill's repo_dir and service_uri. They overrule a krill.conf.
	RepoDir, ServiceBase string
	// Agent has the server's key, if Krill keeps that in an HSM.
	Agent anchors.Agent
	// NewSession leaves the RRDP files unread.
	NewSession bool
	// DryRun makes every check, and writes nothing.
	DryRun bool
	By     journal.Attribution
	Now    time.Time

	pidFile string
}

// A Report says what was found.
type Report struct {
	Version     string       `json:"krill_version"`
	RsyncBase   journal.Base `json:"rsync_base"`
	RRDPBase    string       `json:"rrdp_base"`
	ServiceBase string       `json:"service_base"`
	Publishers  int          `json:"publishers"`
	Objects     int          `json:"objects"`
	Bytes       int64        `json:"bytes"`
	// Session is empty if a new one starts. Deltas counts those listed, and Pending
	// the changes that Krill had acknowledged but not put in RRDP.
	Session  string   `json:"session,omitempty"`
	Serial   uint64   `json:"serial,omitempty"`
	Deltas   int      `json:"deltas"`
	Pending  int      `json:"pending"`
	Warnings []string `json:"warnings,omitempty"`
}

// Text describes the report to an operator.
func (r *Report) Text() string {
	rrdp := "a new session, so every validator fetches the snapshot"
	if r.Session != "" {
		rrdp = fmt.Sprintf("session %s, serial %d\ndeltas:       %d listed\nnot in RRDP:  %d acknowledged changes", r.Session, r.Serial, r.Deltas, r.Pending)
	}
	return fmt.Sprintf("source:       Krill %s\nrsync base:   %s\nRRDP base:    %s\nservice base: %s\npublishers:   %d\nobjects:      %d, of %d bytes\nRRDP:         %s\n",
		r.Version, r.RsyncBase, r.RRDPBase, r.ServiceBase, r.Publishers, r.Objects, r.Bytes, rrdp)
}

// A source is a Krill's data, read and checked.
type source struct {
	Report
	plan       node.Plan
	publishers []journal.Publisher
	objects    map[journal.URI]*place
	// served is nil for a new session.
	served *served
	// skips says that served is behind Krill's state, so that its files are of no use.
	skips bool
}

// Import makes a repository in dir from Krill's data. A failure leaves nothing.
func Import(ctx context.Context, dir node.Dir, o Options) (*Report, error) {
	o, err := o.locate()
	if err != nil {
		return nil, err
	}
	if _, err := os.ReadDir(o.Path); err != nil {
		return nil, err
	}
	if err := cmp.Or(checkTarget(dir, o.Path, o.RepoDir), checkStopped(o.pidFile)); err != nil {
		return nil, err
	}
	before := fingerprint(o.Path)
	unchanged := func(err error) error {
		if fingerprint(o.Path) != before {
			return errChanged
		}
		return err
	}
	s, err := read(ctx, o)
	if err := unchanged(err); err != nil {
		return nil, err
	}
	if !o.DryRun {
		s.plan.Fill = func(j *journal.Journal) error { return unchanged(s.fill(ctx, j, o)) }
		if err := node.Create(ctx, dir, s.plan); err != nil {
			return nil, err
		}
	}
	return &s.Report, nil
}

func read(ctx context.Context, o Options) (s *source, err error) {
	s = new(source)
	s.Version, err = readVersion(o.Path)
	if err != nil {
		return nil, err
	}
	if !exists(filepath.Join(o.Path, accessDir)) {
		return nil, fmt.Errorf("%s has no %s: it is not Krill's data directory, or that Krill is not a publication server", o.Path, accessDir)
	}
	a, err := readAccess(filepath.Join(o.Path, accessDir))
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(s.takeServer(ctx, a, o), s.takePublishers(a, o.Now)); err != nil {
		return nil, err
	}
	c, err := readContent(ctx, filepath.Join(o.Path, contentDir))
	if err != nil {
		return nil, err
	}
	if err := s.takeObjects(c); err != nil || o.NewSession {
		return s, err
	}
	if err := s.takeServed(ctx, filepath.Join(o.RepoDir, "rrdp"), c); err != nil {
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("%w\n--new-session imports without the RRDP files, at the cost of a snapshot for every validator", err))
	}
	return s, nil
}

// takeServed reads the RRDP files in dir, so that Krill's session can go on.
func (s *source) takeServed(ctx context.Context, dir string, c *content) error {
	served, err := readServed(ctx, dir, s.RRDPBase, c)
	if err != nil {
		return err
	}
	s.served, s.Session = served, served.Session
	if served.Serial < c.serial {
		// Krill was stopped before it wrote its files, or these are an old copy of them.
		s.Serial, s.skips = c.serial+1, true
		s.warn("Krill's state is at serial %d, and its RRDP files only at %d. It may have served those between, so the session goes on at %d, "+
			"and every validator fetches the snapshot. If Krill has newer files, give their folder as --repo-dir", c.serial, served.Serial, s.Serial)
		return nil
	}
	if err := checkURIs(served.objects, s.publishers); err != nil {
		return err
	}
	if served.emptyDelta != 0 {
		s.warn("the delta of serial %d is empty, which RRDP forbids, so it and the older ones are dropped", served.emptyDelta)
	}
	s.Serial = served.Serial
	s.Deltas, s.Pending = len(served.deltas), len(s.changed(served.objects))
	return nil
}

func (s *source) takeServer(ctx context.Context, a *access, o Options) error {
	if a.RsyncBase != canonical(a.RsyncBase) {
		return fmt.Errorf("the rsync base %.300q has capitals in its host: Krill ignores their case, and pubgit does not", a.RsyncBase)
	}
	s.plan = node.Plan{RsyncBase: a.RsyncBase, RRDPBase: a.RRDPBase, ServiceBase: o.ServiceBase, Operator: o.By.Operator, Agent: o.Agent}
	config, err := s.plan.Config()
	if err != nil {
		return err
	}
	s.RsyncBase, s.RRDPBase, s.ServiceBase = config.RsyncBase, config.RRDPBase, config.ServiceBase
	s.plan.Certificate, s.plan.Anchor, err = readIdentity(ctx, filepath.Join(o.Path, "keys"), o.Agent, a.Certificate.DER)
	if err != nil {
		return err
	}
	if s.plan.Anchor.IsInAgent() {
		s.warn("the server's key stays in its HSM, so the server needs this ssh-agent too: set ssh-agent in pubgit.toml")
	}
	if end := s.plan.Certificate.NotAfter; o.Now.After(end) {
		s.warn("the server's certificate expired on %s; Krill's CAs go by its key, but others may not: see \"pubgit key renew bpki\"", end.Format(time.DateOnly))
	}
	return nil
}

func (s *source) warn(format string, args ...any) {
	s.Warnings = append(s.Warnings, fmt.Sprintf(format, args...))
}

func (s *source) takePublishers(a *access, now time.Time) error {
	taken := map[journal.Base]bool{}
	for _, name := range slices.Sorted(maps.Keys(a.Publishers)) {
		r := a.Publishers[name]
		handle, handleErr := journal.ParseHandle(name)
		base, baseErr := journal.ParseBase(r.Base)
		anchor, anchorErr := x509.ParseCertificate(r.Certificate.DER)
		if err := cmp.Or(handleErr, baseErr, anchorErr); err != nil {
			return badPublisher(name, err)
		}
		if taken[base] || !s.RsyncBase.Contains(journal.URI(base)) {
			return badPublisher(name, fmt.Errorf("its base %s is another's too, or is not below %s", base, s.RsyncBase))
		}
		taken[base] = true
		if now.After(anchor.NotAfter) {
			s.warn("the trust anchor of %s expired on %s; its key is trusted all the same", handle, anchor.NotAfter.Format(time.DateOnly))
		}
		s.publishers = append(s.publishers, journal.Publisher{Handle: handle, Base: base, Certificate: anchor.Raw})
	}
	s.Publishers = len(s.publishers)
	return nil
}

func badPublisher(name string, err error) error {
	return fmt.Errorf("publisher %.300q: %w; remove it in Krill, and add it again after the move", name, err)
}

// takeObjects pools the objects. In Krill each belongs to whoever published it,
// and in pubgit to the publisher with the deepest base.
func (s *source) takeObjects(c *content) error {
	owners := map[journal.Base]string{}
	for _, p := range s.publishers {
		owners[p.Base] = string(p.Handle)
	}
	var fitness compat.Tally
	s.objects = map[journal.URI]*place{}
	for _, publisher := range slices.Sorted(maps.Keys(c.objects)) {
		moved := map[string]int{}
		for _, name := range slices.Sorted(maps.Keys(c.objects[publisher])) {
			uri, p, base := journal.URI(name), c.objects[publisher][name], s.RsyncBase
			if s.objects[uri] != nil {
				return fmt.Errorf("%.300q is published by %.300q and by another; %s", uri, publisher, withdrawAdvice)
			}
			for dir := range parents(uri) {
				if owners[dir] != "" {
					base = dir
				}
			}
			owner := owners[base]
			fitness.Add(uri, p.size, journal.Handle(owner), base)
			if owner != publisher {
				moved[cmp.Or(owner, "nobody")]++
			}
			s.objects[uri], s.Bytes = p, s.Bytes+p.size
		}
		for _, owner := range slices.Sorted(maps.Keys(moved)) {
			s.warn("%d of the objects that %.300q published will belong to %s, who may withdraw them", moved[owner], publisher, owner)
		}
	}
	s.Objects = len(s.objects)
	s.Warnings = append(s.Warnings, fitness.Report().Warnings()...)
	return checkURIs(s.objects, s.publishers)
}

const withdrawAdvice = `withdraw it in Krill first, with "krillc pubserver delete"`

// parents returns the directories above a URI, the deepest last.
func parents[T journal.URI | journal.Base](uri T) iter.Seq[journal.Base] {
	return func(yield func(journal.Base) bool) {
		for i := range len(uri) {
			if uri[i] == '/' && !yield(journal.Base(uri[:i+1])) {
				return
			}
		}
	}
}

// checkURIs finds, for a dry run too, what the journal would refuse.
func checkURIs[V any](objects map[journal.URI]V, publishers []journal.Publisher) error {
	dirs := map[journal.Base]bool{}
	for _, p := range publishers {
		for dir := range parents(p.Base) {
			dirs[dir] = true
		}
	}
	for uri := range objects {
		if _, err := journal.ParseURI(string(uri)); err != nil {
			return fmt.Errorf("%w; %s", err, withdrawAdvice)
		}
		for dir := range parents(uri) {
			dirs[dir] = true
		}
	}
	for dir := range dirs {
		uri := journal.URI(strings.TrimSuffix(string(dir), "/"))
		if _, isFile := objects[uri]; isFile {
			return fmt.Errorf("%s is both an object and a directory; %s", uri, withdrawAdvice)
		}
	}
	return nil
}

// changed returns the URIs at which Krill's state differs from old. Withdrawals
// come first, since a directory may have taken a file's name.
func (s *source) changed(old map[journal.URI]objstore.Hash) []journal.URI {
	var withdrawn, published []journal.URI
	for uri := range old {
		if s.objects[uri] == nil {
			withdrawn = append(withdrawn, uri)
		}
	}
	for uri, p := range s.objects {
		if old[uri] != p.hash {
			published = append(published, uri)
		}
	}
	slices.Sort(published)
	return append(withdrawn, published...)
}

// pdus lead from old to Krill's state.
func (s *source) pdus(old map[journal.URI]objstore.Hash) iter.Seq2[journal.PDU, error] {
	return func(yield func(journal.PDU, error) bool) {
		for _, uri := range s.changed(old) {
			var err error
			pdu := journal.PDU{URI: uri, Withdraw: s.objects[uri] == nil}
			if hash, ok := old[uri]; ok {
				pdu.OldHash = &hash
			}
			if !pdu.Withdraw {
				pdu.Content, err = s.objects[uri].read()
			}
			if !yield(pdu, err) {
				return
			}
		}
	}
}

func (s *source) fill(ctx context.Context, j *journal.Journal, o Options) error {
	name := "Krill " + s.Version
	if s.served == nil || s.skips {
		whole := journal.Import{Source: journal.Source{Name: name}, Publishers: s.publishers, PDUs: s.pdus(nil)}
		if _, err := j.Import(ctx, whole, o.By); err != nil || s.served == nil {
			return err
		}
		return s.served.skipTo(ctx, j, s.Serial)
	}
	first := journal.Import{Source: journal.Source{Name: name, Session: s.Session, Serial: s.Serial}, Publishers: s.publishers, PDUs: s.served.pdus(ctx)}
	if _, err := j.Import(ctx, first, o.By); err != nil {
		return err
	}
	if err := s.served.record(ctx, j); err != nil || s.Pending == 0 {
		return err
	}
	_, err := j.Import(ctx, journal.Import{Source: journal.Source{Name: "what " + name + " had not yet put in RRDP"}, PDUs: s.pdus(s.served.objects)}, o.By)
	return err
}

package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"
	"slices"
	"time"

	"example.org/pubgit/internal/audit/clone"
	"example.org/pubgit/internal/audit/served"
	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/codec/pemfile"
	"example.org/pubgit/internal/disk/gitdir"
)

// servedFlags name the public copies that verify holds against the journal.
type servedFlags struct {
	Served  []string      `sep:"none" placeholder:"WHERE" help:"Also compare what validators are served: a notification's URL or path, or an rsync:// URI. Repeatable."`
	CAFile  string        `name:"ca-file" aliases:"tls-ca" placeholder:"FILE" help:"For --served, trust only these TLS roots. Also --tls-ca."`
	Timeout time.Duration `default:"10m" help:"For --served, the longest time for one download."`
	MaxLag  time.Duration `placeholder:"DURATION" help:"For --served, fail if a copy is further behind than this."`
}

// servedOptions finds bad flags before the long work starts.
func (f servedFlags) servedOptions(e *env) (served.Options, error) {
	transport := http.DefaultTransport.(*http.Transport).Clone()
	opts := served.Options{Transport: transport, UserAgent: "pubgit/" + version(), Timeout: f.Timeout, MaxLag: f.MaxLag}
	if f.MaxLag < 0 {
		return opts, usageError("--max-lag cannot be negative")
	}
	if f.Timeout <= 0 {
		return opts, usageError("--timeout must be above zero")
	}
	if slices.Contains(f.Served, "") {
		return opts, usageError("--served needs a URL, a path or an rsync URI")
	}
	if f.CAFile == "" {
		return opts, nil
	}
	roots, err := e.readFile(f.CAFile)
	if err != nil {
		return opts, err
	}
	pool, err := pemfile.Roots(roots)
	if err != nil {
		return opts, fmt.Errorf("%s: %w", f.CAFile, err)
	}
	transport.TLSClientConfig = &tls.Config{RootCAs: pool}
	return opts, nil
}

// checkServed compares each copy with a repository that has just been verified.
func (f servedFlags) checkServed(e *env, repo string, bundles []string, opts served.Options) (reports []*served.Report, err error) {
	if len(f.Served) == 0 {
		return nil, nil
	}
	if !verify.IsServersOwn(repo) {
		repository, err := gitdir.Find(repo)
		if err != nil {
			return nil, err
		}
		opts.AheadDir, opts.Fetched = filepath.Join(repository.Common, verify.StateDir, "ahead"), repository.LastFetchTime()
	}
	c, err := clone.Open(e.ctx, repo, bundles, slog.New(slog.DiscardHandler))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	reports = served.Check(e.ctx, c.Journal, f.Served, opts)
	return reports, e.ctx.Err()
}

// skipServed says that a history that does not verify is no measure for a copy.
func (f servedFlags) skipServed() (reports []*served.Report) {
	for _, where := range f.Served {
		reports = append(reports, served.Skipped(where, errors.New("it was not compared, since the history does not verify")))
	}
	return reports
}

// servedFailure returns nil if every copy has a verdict, and none differs or is stale.
func servedFailure(reports []*served.Report) (err error) {
	for _, r := range reports {
		if r.Verdict == served.Differs {
			return errors.New("what is served differs from the journal")
		}
		if r.Verdict == served.Stale {
			err = errors.New("what is served is further behind than --max-lag")
		}
		if r.Verdict == served.Unknown {
			err = errors.New("there is no verdict on what is served")
		}
	}
	return err
}

func servedText(reports []*served.Report) (text string) {
	for _, r := range reports {
		text += r.Text()
	}
	return text
}

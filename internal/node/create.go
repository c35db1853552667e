package node

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/cluster/bucket"
	"example.org/pubgit/internal/codec/bpki"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/node/anchors"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish/cms"
)

// A Plan describes a new repository.
type Plan struct {
	// The bases are as typed: their final slashes are optional.
	RsyncBase, RRDPBase, ServiceBase string
	MoreRsyncBases                   []string
	Operator                         string
	// Anchor, if set, is the BPKI key, and Agent is where to find one that is in a token.
	// Certificate, if set, is that key's, and is taken over in place of a new one.
	Anchor      *anchors.Key
	Agent       anchors.Agent
	Certificate *x509.Certificate
	// Fill, if set, adds to the journal before the directory becomes a repository.
	Fill func(*journal.Journal) error
	// Store, if set, is the bucket in which the repository is to live.
	Store *bucket.URL
}

// Create makes a repository in dir, which may exist but must not hold one. The
// journal gets its name last, so an unfinished directory is never taken for a
// repository, and a failure leaves nothing behind.
func Create(ctx context.Context, dir Dir, p Plan) (err error) {
	config, err := p.Config()
	if err != nil {
		return err
	}
	keys, err := p.newKeys(ctx, &config)
	if err != nil {
		return err
	}
	var unsure error
	err = Build(dir, func(gitDir string) error {
		if err := keys.Save(dir.Keys()); err != nil {
			return err
		}
		j, err := journal.Create(ctx, gitDir, config, p.Operator, journal.Options{Key: keys.Journal, LogKey: keys.LogPublic()})
		if err != nil {
			return err
		}
		if p.Fill != nil {
			err = p.Fill(j)
		}
		err = errors.Join(err, j.Close())
		if err != nil || p.Store == nil {
			return err
		}
		err = cluster.MoveIn(ctx, gitDir, *p.Store, clusterOptions(dir, keys, transferPace, slog.New(slog.DiscardHandler)))
		if member, _ := cluster.ReadMembership(gitDir); err != nil && member != nil {
			// The bucket may have the repository, so its keys must stay.
			unsure, err = fmt.Errorf("%w\nfinish with \"pubgit store move %s\"", err, p.Store), nil
		}
		return err
	})
	if err != nil {
		return errors.Join(err, unsure)
	}
	_ = dir.WriteRsyncdConf(config) // the server tries again, and says if it fails
	return unsure
}

// newKeys makes the keys that the plan does not bring, and puts the server's
// certificate in config.
func (p Plan) newKeys(ctx context.Context, config *journal.Config) (_ *Keys, err error) {
	keys := new(Keys)
	var g errgroup.Group
	g.Go(func() (err error) { _, keys.Journal, err = ed25519.GenerateKey(nil); return err })
	g.Go(func() (err error) { keys.Reply, err = cms.GenerateKey(); return err })
	if p.Anchor == nil {
		g.Go(func() (err error) { p.Anchor, err = anchors.Generate(); return err })
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	if p.Certificate == nil {
		p.Certificate, err = bpki.NewAnchor(p.Anchor.Signer(ctx, p.Agent), time.Now())
		if err != nil {
			return nil, err
		}
	}
	config.Certificate = p.Certificate.Raw
	keys.Anchors, err = anchors.FirstFiles(ctx, p.Anchor, p.Agent, p.Certificate, &keys.Reply.PublicKey)
	return keys, err
}

// Build makes a repository as safely as [Create] does, but from content that the
// caller provides, as a restore does. fill must make a git repository at gitDir, and
// may write the keys and the settings.
func Build(dir Dir, fill func(gitDir string) error) error { return build(dir, false, fill) }

func missing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func (d Dir) checkUnused() error {
	_, err := os.Lstat(d.Journal())
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return cmp.Or(paths.Folder(string(d)), err)
	case d.IsDemo():
		return fmt.Errorf(`%s already holds a repository, which "pubgit demo" made; delete it, or give another --data`, d)
	}
	return fmt.Errorf("%s already holds a repository", d)
}

func build(dir Dir, keysInPlace bool, fill func(gitDir string) error) (err error) {
	if err := dir.checkUnused(); err != nil {
		return err
	}
	if !keysInPlace && !missing(dir.Keys()) {
		return fmt.Errorf("%s has keys but no journal: restore the journal, or move %s away to start anew", dir, dir.Keys())
	}
	unfinished := dir.Journal() + ".new"
	settingsFile := settings.Path(string(dir))
	made := []string{unfinished}
	for _, path := range []string{dir.Keys(), dir.Run(), settingsFile, string(dir)} {
		if missing(path) {
			made = append(made, path)
		}
	}
	defer func() {
		for _, path := range made {
			if err != nil && (path != string(dir) || !errors.Is(err, cluster.ErrJoinInterrupted)) {
				_ = durable.RemoveAll(path)
			}
		}
	}()
	if err := errors.Join(durable.MkdirPassable(string(dir)), durable.MkdirAll(dir.Run(), 0o700), durable.RemoveAll(unfinished)); err != nil {
		return err
	}
	if err := fill(unfinished); err != nil {
		return err
	}
	if missing(settingsFile) {
		if err := durable.WriteFile(settingsFile, settings.Template(), 0o644); err != nil {
			return err
		}
	}
	if err := dir.forgetMembership(); err != nil {
		return err
	}
	made = append([]string{dir.Journal()}, made...)
	if err := durable.Rename(unfinished, dir.Journal()); err != nil {
		return err
	}
	if err := durable.SyncDir(string(dir)); err != nil {
		return err
	}
	dir.noteMembership()
	return nil
}

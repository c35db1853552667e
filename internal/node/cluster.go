package node

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/cluster/bucket"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/keyring"
	"example.org/pubgit/internal/validators/sighting"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// transferPace stands in for the lease when a whole repository is moved, where
// nobody waits for a takeover and a slow store deserves patience.
const transferPace = 20 * time.Second

// clusterOptions returns a node's options for package cluster. A replica's keys are
// nil.
func clusterOptions(dir Dir, keys *Keys, lease time.Duration, log *slog.Logger) cluster.Options {
	options := cluster.Options{Lease: lease, SpoolDir: dir.Run(), RRDPDir: dir.RRDP(), Logger: log}
	if keys != nil {
		// The secret is the reply key, because that is never in a token, and no rotation changes it.
		options.Keys, options.Secret = keyring.New(dir.Keys(), keys.Journal), x509.MarshalPKCS1PrivateKey(keys.Reply)
	}
	return options
}

// openJournal opens the keys and the journal, on its bucket if it has one.
func (n *Node) openJournal(ctx context.Context) error {
	member, err := n.Dir.Membership()
	if err != nil {
		return err
	}
	// A replica becomes a standby by being given the keys.
	if member == nil || !member.Replica || !missing(n.Dir.Keys()) {
		if err := n.loadKeys(); err != nil {
			return err
		}
	}
	n.Home, err = n.openHome(ctx, member)
	if err != nil {
		return err
	}
	options := journal.Options{Options: n.storeOptions(), LogKey: n.Keys.LogPublic()}
	if n.signingKeys != nil {
		options.FindKey = n.signingKeys.Find
	}
	options.CommitPoint = n.Home.CommitPoint()
	n.Journal, err = journal.Open(ctx, n.Dir.Journal(), options)
	if err != nil {
		return err
	}
	// A move holds the journal's lock, so one may have ended since the membership was
	// read.
	if now, err := cluster.ReadMembership(n.Dir.Journal()); err != nil || (now == nil) != (member == nil) {
		return errors.Join(err, fmt.Errorf("%w, which has just moved it", objstore.ErrLocked), n.Journal.Close())
	}
	if err := n.settleSigningKey(); err != nil {
		return errors.Join(err, n.Journal.Close())
	}
	n.Home.Attach(n.Journal)
	if member != nil {
		n.Dir.noteMembership()
		_ = durable.MkdirAll(n.Dir.Run(), 0o700) // a merge that needs it says so
	}
	return nil
}

// openHome returns the disk alone if member is nil, and otherwise the member's
// cluster.
func (n *Node) openHome(ctx context.Context, member *cluster.Membership) (cluster.Home, error) {
	if member == nil {
		return cluster.Alone{GitDir: n.Dir.Journal()}, nil
	}
	options := clusterOptions(n.Dir, n.Keys, n.Settings.Lease, n.Log)
	options.Keys = n.signingKeys
	return cluster.Open(ctx, *member, options)
}

// A JoinPlan describes a new node of a repository that is in a bucket.
type JoinPlan struct {
	Store bucket.URL
	// KeysDir has the repository's keys. Without it, the node is a replica.
	KeysDir string
	// Pin is [cluster.JoinPlan.Pin].
	Pin string
}

// Join makes a node in dir, as [Create] makes a repository, and returns the
// repository's configuration. If a download fails, the next call goes on from there.
func Join(ctx context.Context, dir Dir, p JoinPlan, log *slog.Logger) (config journal.Config, err error) {
	keys, keysInPlace, err := p.loadKeys(dir)
	if err != nil {
		return config, err
	}
	plan := cluster.JoinPlan{Store: p.Store, Pin: p.Pin}
	if served, ok := sighting.OfFolder(dir.RRDP()); ok {
		plan.Served = &served
	}
	// The download goes to a folder of its own, which survives a failure so that the next
	// call can resume. build removes its folder.
	partial := dir.Journal() + ".joining"
	resumed := !missing(partial)
	err = build(dir, keysInPlace, func(gitDir string) error {
		config, err = cluster.Join(ctx, partial, plan, clusterOptions(dir, keys, transferPace, log))
		if err != nil {
			return err
		}
		if keys != nil {
			if err := keys.Anchors.Check(config); err != nil {
				return err
			}
		}
		if err := durable.Rename(partial, gitDir); err != nil {
			return err
		}
		if keys == nil || keysInPlace {
			return nil
		}
		return keys.Save(dir.Keys())
	})
	if err != nil {
		if errors.Is(err, bucket.ErrRewound) || (!resumed && !errors.Is(err, cluster.ErrJoinInterrupted) && !errors.Is(err, objstore.ErrLocked)) {
			_ = durable.RemoveAll(partial)
		}
		return config, err
	}
	_ = dir.WriteRsyncdConf(config) // the server tries again, and says if it fails
	return config, nil
}

// loadKeys returns nil for a replica. inPlace says that the keys are already in dir.
func (p JoinPlan) loadKeys(dir Dir) (keys *Keys, inPlace bool, err error) {
	if p.KeysDir == "" {
		return nil, false, nil
	}
	if inside := Dir(p.KeysDir).Keys(); missing(filepath.Join(p.KeysDir, keyring.File)) && !missing(inside) {
		p.KeysDir = inside // it is another node's data directory
	}
	keys, err = LoadKeys(p.KeysDir)
	if err != nil {
		return nil, false, err
	}
	given, _ := os.Stat(p.KeysDir)
	own, _ := os.Stat(dir.Keys())
	return keys, os.SameFile(given, own), nil
}

// Move takes the repository of a stopped node into a bucket or, for nil, out of
// its bucket and onto its own disk.
func Move(ctx context.Context, dir Dir, to *bucket.URL, log *slog.Logger) error {
	if err := dir.Check(); err != nil {
		return err
	}
	keys, err := LoadKeys(dir.Keys())
	if err != nil {
		return fmt.Errorf("only a node with the keys can move the repository: %w", err)
	}
	if err := durable.MkdirAll(dir.Run(), 0o700); err != nil {
		return err
	}
	options := clusterOptions(dir, keys, transferPace, log)
	options.Keys, err = keyring.Load(dir.Keys())
	if err != nil {
		return err
	}
	err = move(ctx, dir, to, options)
	if errors.Is(err, objstore.ErrLocked) {
		return fmt.Errorf("%w: stop the server first", err)
	}
	return err
}

func move(ctx context.Context, dir Dir, to *bucket.URL, options cluster.Options) error {
	if _, err := dir.Membership(); err != nil {
		return err
	}
	// A move in either direction may end the membership, or may fail and keep it. So the
	// note goes now, and comes back afterwards if the node is still a member.
	if err := dir.forgetMembership(); err != nil {
		return err
	}
	defer dir.noteMembership()
	if to == nil {
		return cluster.MoveOut(ctx, dir.Journal(), options)
	}
	if err := checkSigningKey(ctx, dir, options.Keys); err != nil {
		return err
	}
	return cluster.MoveIn(ctx, dir.Journal(), *to, options)
}

// checkSigningKey keeps a head from being signed with some other repository's key.
func checkSigningKey(ctx context.Context, dir Dir, ring *keyring.Ring) error {
	j, err := journal.Open(ctx, dir.Journal(), journal.Options{Options: objstore.Options{IndexDir: dir.Index()}})
	if err != nil {
		return err
	}
	_, err = FindSigningKey(ring, j.Head().Config())
	return errors.Join(err, j.Close())
}

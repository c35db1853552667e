package node

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"

	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/keyring"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

const ifLost = `if no copy of the signing key is left, run "pubgit key rotate journal --lost"`

func (n *Node) loadKeys() error {
	if err := n.Dir.CheckAccess(); err != nil {
		return err
	}
	var errKeys, errRing error
	n.Keys, errKeys = LoadKeys(n.Dir.Keys())
	n.signingKeys, errRing = keyring.Load(n.Dir.Keys())
	if errKeys != nil && errRing != nil && !missing(n.Dir.Keys()) && !errors.Is(errKeys, fs.ErrPermission) {
		return fmt.Errorf("%w; %s", errKeys, ifLost)
	}
	return cmp.Or(errKeys, errRing)
}

// settleSigningKey finishes a rotation that a crash cut short. A node of a cluster may be
// behind or ahead of its keys, and is left to find out from the bucket.
func (n *Node) settleSigningKey() error {
	if n.signingKeys == nil {
		return nil
	}
	_ = durable.RemoveTemps(n.Dir.Keys()) // the next start tries again
	config := n.Journal.Head().Config()
	if err := n.signingKeys.Settle(config.SigningKey); err != nil {
		n.Log.Warn("the retired signing key stays on disk for now", "error", err)
	}
	if n.Home.InBucket() {
		return nil
	}
	if _, err := FindSigningKey(n.signingKeys, config); err != nil {
		return fmt.Errorf("%w; %s", err, ifLost)
	}
	return nil
}

// FindSigningKey returns the key that config names, from a ring that is not empty.
func FindSigningKey(ring *keyring.Ring, config journal.Config) (ed25519.PrivateKey, error) {
	if key := ring.Find(config.SigningKey); key != nil {
		return key, nil
	}
	return nil, config.CheckKey(ring.Held()[0])
}

// loadJournalKey returns the key in use or, if a crash has left no other, the staged one.
func loadJournalKey(keysDir string) (ed25519.PrivateKey, error) {
	ring, err := keyring.Load(keysDir)
	if err != nil {
		return nil, err
	}
	return ring.Held()[0], nil
}

// isBetweenKeys reports whether the key file is sound, though it lacks the key that config
// names: the key is staged beside it, or this node of a cluster has yet to be handed it.
func (d Dir) isBetweenKeys(config journal.Config) bool {
	ring, _ := keyring.Load(d.Keys())                // an empty ring will do
	member, _ := cluster.ReadMembership(d.Journal()) // opening the node reports a failure
	isHeld := func(key ed25519.PublicKey) bool { return ring.Find(key) != nil }
	return isHeld(config.SigningKey) || (member != nil && slices.ContainsFunc(config.Succession.Retired(), isHeld))
}

// A KeyRotation says what a change of the journal's key did.
type KeyRotation struct {
	Commit *journal.Commit
	Key    ed25519.PublicKey
	// Standbys counts the other nodes that had the new key before the commit.
	Standbys int
}

// RotateJournalKey makes a new signing key. The node must be the writer. lost says that
// the old key is not to vouch for the new one, and that no other node is to be handed it.
func (n *Node) RotateJournalKey(ctx context.Context, lost bool, by journal.Attribution) (*KeyRotation, error) {
	n.rotating.Lock()
	defer n.rotating.Unlock()
	// An earlier rotation whose outcome is unknown ended the term that it was made in.
	if err := n.Home.Confirm(ctx); err != nil {
		return nil, err
	}
	next, err := stageNewKey(ctx, n.Journal, n.signingKeys)
	if err != nil {
		return nil, err
	}
	if lost {
		return commitKey(ctx, n.Journal.ReplaceKey, n.signingKeys, next, by)
	}
	standbys, err := n.Home.OfferKey(ctx, next.Public().(ed25519.PublicKey))
	if err != nil {
		return nil, err
	}
	rotation, err := commitKey(ctx, n.Journal.RotateKey, n.signingKeys, next, by)
	if err != nil {
		return nil, err
	}
	rotation.Standbys = standbys
	return rotation, nil
}

// stageNewKey first finds out what became of any key that was staged before.
func stageNewKey(ctx context.Context, j *journal.Journal, ring *keyring.Ring) (ed25519.PrivateKey, error) {
	if err := j.Reload(ctx); err != nil {
		return nil, err
	}
	if err := ring.Settle(j.Head().Config().SigningKey); err != nil {
		return nil, err
	}
	_, next, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	return next, ring.Stage(next)
}

// A keyCommit is [journal.Journal.RotateKey] or [journal.Journal.ReplaceKey].
type keyCommit func(context.Context, ed25519.PrivateKey, journal.Attribution) (*journal.Commit, error)

func commitKey(ctx context.Context, commit keyCommit, ring *keyring.Ring, next ed25519.PrivateKey, by journal.Attribution) (*KeyRotation, error) {
	c, err := commit(ctx, next, by)
	if err != nil {
		return nil, err
	}
	rotation := &KeyRotation{Commit: c, Key: next.Public().(ed25519.PublicKey)}
	if err := ring.Settle(rotation.Key); err != nil {
		return nil, fmt.Errorf("the new key is in use, but the old one stays on disk for now: %w", err)
	}
	return rotation, nil
}

// ReplaceJournalKey is [Node.RotateJournalKey] of a lost key, for a directory that no
// server has. It works where [Open] cannot, for want of that key.
func ReplaceJournalKey(ctx context.Context, dir Dir, by journal.Attribution, log *slog.Logger) (rotation *KeyRotation, err error) {
	if err := dir.Check(); err != nil {
		return nil, err
	}
	member, err := dir.Membership()
	if err != nil {
		return nil, err
	}
	if missing(dir.Keys()) {
		return nil, fmt.Errorf("there is no %s: use a node that has keys, or put them back from a backup; if every copy is lost, make that folder and try again", dir.Keys())
	}
	ring, _ := keyring.Load(dir.Keys()) // it is expected to fail
	replace := func(j *journal.Journal) error {
		next, err := stageNewKey(ctx, j, ring)
		if err != nil {
			return err
		}
		rotation, err = commitKey(ctx, j.ReplaceKey, ring, next, by)
		return err
	}
	options := journal.Options{Options: objstore.Options{IndexDir: dir.Index(), Logger: log}, FindKey: ring.Find}
	var home *cluster.Node
	if member != nil {
		home, err = cluster.Open(ctx, *member, cluster.Options{Keys: ring, Lease: transferPace, SpoolDir: dir.Run(), Logger: log})
		if err != nil {
			return nil, err
		}
		options.CommitPoint = home.CommitPoint()
	}
	j, err := journal.Open(ctx, dir.Journal(), options)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, j.Close()) }()
	if home == nil {
		err = replace(j)
		return rotation, err
	}
	home.Attach(j)
	err = home.Seize(ctx, replace)
	return rotation, err
}

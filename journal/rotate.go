package journal

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"example.org/pubgit/internal/codec/sshsig"
	"example.org/pubgit/internal/disk/durable"
)

// RotateKey makes next the signing key, in a commit that the old key signs. From then on
// next signs both branches, and the journal opens only with it. So store next durably
// first, and keep both keys until [State.Config] shows which is in use: after an error
// the commit may have been made all the same.
func (j *Journal) RotateKey(ctx context.Context, next ed25519.PrivateKey, by Attribution) (*Commit, error) {
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		old, err := j.privateKey(b.head.config.SigningKey)
		if err != nil {
			return nil, err
		}
		return b.rotate(old, next, "Rotate the signing key to ", by)
	})
}

// ReplaceKey is [Journal.RotateKey] for a key that is lost or stolen. The old key signs
// nothing, so an [Audit] reports the commit with [ErrNotEndorsed]. To open a journal
// without its key, set [Options.FindKey].
func (j *Journal) ReplaceKey(ctx context.Context, next ed25519.PrivateKey, by Attribution) (*Commit, error) {
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		return b.rotate(nil, next, "Replace the lost or stolen signing key by ", by)
	})
}

// rotate runs under writeMu, so no serial can come between its record and its commit.
func (b *batch) rotate(old, next ed25519.PrivateKey, subject string, by Attribution) (*Commit, error) {
	if len(next) != ed25519.PrivateKeySize {
		return nil, errors.New("a rotation needs a new signing key")
	}
	config, parent := b.head.config, b.head.commit
	r := Rotation{Old: config.SigningKey, New: next.Public().(ed25519.PublicKey), Sequence: parent.Sequence + 1, Time: b.time, parentChain: parent.Chain}
	if r.New.Equal(r.Old) || config.Succession.hasRetired(r.New) {
		return nil, fmt.Errorf("the key %s has been the signing key before", sshsig.Fingerprint(r.New))
	}
	if last := b.journal.LastSerial(); last != nil {
		r.serials, r.serialChain = last.commit.Sequence, last.commit.Chain
	}
	r.sign(old, next)
	d := b.newDraft()
	if err := d.putConfig(config.after(r), max(b.head.format, keysFormat)); err != nil {
		return nil, err
	}
	b.journal.keys = append(b.journal.keys, next)
	return b.commit(d, &Commit{Kind: KindKeyRotation, Subject: subject + sshsig.Fingerprint(r.New), Operator: by.Operator, Reason: by.Reason}, nil)
}

// after returns the configuration that a rotation leaves.
func (c Config) after(r Rotation) Config {
	c.SigningKey, c.Succession = r.New, append(slices.Clip(c.Succession), r)
	return c
}

// signerOf returns the key that must sign the commit that leads from one state to the next.
func signerOf(before, after *State) ed25519.PublicKey {
	if before.root == nil || replacesKey(after) {
		return after.config.SigningKey
	}
	return before.config.SigningKey
}

// replacesKey reports whether a state's commit is a rotation that is not endorsed.
func replacesKey(s *State) bool {
	rotations := s.config.Succession
	return s.commit.Kind == KindKeyRotation && len(rotations) > 0 && !rotations[len(rotations)-1].Endorsed()
}

// privateKey returns the private half of a signing key. The caller holds writeMu.
func (j *Journal) privateKey(public ed25519.PublicKey) (ed25519.PrivateKey, error) {
	for _, key := range j.keys {
		if public.Equal(key.Public()) {
			return key, nil
		}
	}
	if j.findKey != nil {
		if key := j.findKey(public); key != nil {
			return key, nil
		}
	}
	return nil, fmt.Errorf("%w: the signing key %s is not here", ErrUnavailable, sshsig.Fingerprint(public))
}

// adoptKey drops the private keys that config has retired, and makes "git verify-commit"
// work in the repository without any set-up. Nothing of ours reads that file, so a
// failure is only logged. The caller holds writeMu, or has not started the journal.
func (j *Journal) adoptKey(config Config) {
	j.keys = slices.DeleteFunc(j.keys, func(key ed25519.PrivateKey) bool {
		return config.Succession.hasRetired(key.Public().(ed25519.PublicKey))
	})
	if j.readOnly {
		return
	}
	path := filepath.Join(j.dir, "allowed_signers")
	signers := sshsig.AllowedSigners(config.SigningKeys())
	if old, _ := os.ReadFile(path); string(old) == signers {
		return
	}
	if err := durable.WriteFile(path, []byte(signers), 0o644); err != nil {
		j.log.Warn("git verify-commit will lack the server's key", "error", err)
	}
}

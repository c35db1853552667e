package journal

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"example.org/pubgit/internal/text/phrase"
)

// ErrNotEndorsed says that a commit changes the signing key without the old key's
// signature, and is sound otherwise. Anybody can make such a commit, so accept it only if
// you know from elsewhere that the new key, or a later one, is the operator's.
var ErrNotEndorsed = errors.New("it replaces the signing key without the old key's signature")

// checkSigningKey checks that only a rotation changes the key, and changes nothing else.
func checkSigningKey(before, after *State) error {
	c, was, now := after.commit, before.config, after.config
	switch {
	case c.Kind == KindInit && len(now.Succession) > 0:
		return errors.New("the first commit cannot have earlier keys")
	case before.root == nil:
		return nil
	case after.format < before.format:
		return errors.New("it goes back to an earlier format")
	case c.Kind == KindKeyRotation:
		return checkRotation(before, after)
	case after.configID != before.configID && (!now.SigningKey.Equal(was.SigningKey) || !reflect.DeepEqual(now.Succession, was.Succession)):
		return fmt.Errorf("a commit of the kind %.40q may not change the signing key", c.Kind)
	}
	return nil
}

func checkRotation(before, after *State) error {
	c, rotations := after.commit, after.config.Succession
	if len(rotations) == 0 {
		return errors.New("it has no record of its rotation")
	}
	r := rotations[len(rotations)-1]
	if !r.Old.Equal(before.config.SigningKey) || r.Sequence != c.Sequence || !r.Time.Equal(c.Time) || r.parentChain != before.commit.Chain {
		return errors.New("its record of the rotation was made for another history")
	}
	otherFile := func(f fileChange) bool { return f.path != configFile && f.path != queryFile }
	if len(c.Changes) > 0 || slices.ContainsFunc(c.files, otherFile) || !reflect.DeepEqual(after.config, before.config.after(r)) {
		return errors.New("a rotation may change nothing but the signing key")
	}
	return nil
}

// serialKey returns the key that must sign the commit at a place on the branch rrdp.
func (c Config) serialKey(sequence uint64) ed25519.PublicKey {
	for _, r := range c.Succession {
		if sequence <= r.serials {
			return r.Old
		}
	}
	return c.SigningKey
}

// checkLastSerial keeps a retired key from signing its last serials anew.
func (s Succession) checkLastSerial(c *Commit) error {
	for _, r := range s {
		if r.serials == c.Sequence && r.serialChain != c.Chain {
			return errors.New("it is not the serial that the signing key was rotated after: the branch rrdp was rewritten")
		}
	}
	return nil
}

// checkSerialsReached fails if the branch rrdp ends, in last, before a rotation's place on
// it. Nothing would then show that a retired key had signed those serials in its time.
func (s Succession) checkSerialsReached(last *Commit) error {
	for _, r := range s {
		if last.Sequence < r.serials {
			return fmt.Errorf("the branch rrdp ends here, but had %s when the signing key was rotated: the rest was dropped, or not fetched", phrase.Count(r.serials-last.Sequence, "more serial"))
		}
	}
	return nil
}

package journal

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/objstore"
)

// KindWithdrawal is an operator's removal of objects, which leaves their publishers registered.
const KindWithdrawal Kind = "withdrawal"

// A Withdrawal is what an operator's withdrawal takes away.
type Withdrawal struct {
	URIs []URI
	// Publishers own them.
	Publishers []Handle
	// Digest identifies the URIs, for [Journal.Withdraw].
	Digest objstore.Hash
}

// PlanWithdrawal finds the object at target or, if target ends in a slash, all below it.
func (s *State) PlanWithdrawal(target string) (*Withdrawal, error) {
	uris, err := s.urisAt(target)
	if err != nil {
		return nil, err
	}
	owners, err := s.ownersOf(uris)
	if err != nil {
		return nil, err
	}
	digest := sha256.New()
	for _, uri := range uris {
		fmt.Fprintln(digest, uri)
	}
	return &Withdrawal{uris, owners, objstore.Hash(digest.Sum(nil))}, nil
}

func (s *State) urisAt(target string) (uris []URI, err error) {
	if !strings.HasSuffix(target, "/") {
		uri, err := ParseURI(target)
		if err != nil {
			return nil, err
		}
		if _, found, err := s.Lookup(uri); !found {
			return nil, err
		}
		return []URI{uri}, nil
	}
	base, err := ParseBase(target)
	if err != nil {
		return nil, err
	}
	for o, err := range s.Objects(base) {
		if err != nil {
			return nil, err
		}
		uris = append(uris, o.URI)
	}
	return uris, nil
}

func (s *State) ownersOf(uris []URI) ([]Handle, error) {
	r, err := s.registered()
	if err != nil {
		return nil, err
	}
	owners := map[Handle]bool{}
	for _, uri := range uris {
		owners[r.owner(uri)] = true
	}
	delete(owners, "")
	return slices.Sorted(maps.Keys(owners)), nil
}

// Withdraw takes away what [State.PlanWithdrawal] finds, or fails with [ErrNoChange]. Unless
// digest is zero, it fails with [ErrPlanOutdated] if those are not the URIs of that plan.
func (j *Journal) Withdraw(ctx context.Context, target string, digest objstore.Hash, by Attribution) (*Commit, error) {
	// This reads the directories, so that the sequencer finds them in memory.
	if _, err := j.Head().urisAt(target); err != nil {
		return nil, err
	}
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		plan, err := b.head.PlanWithdrawal(target)
		if err != nil {
			return nil, err
		}
		if !digest.IsZero() && digest != plan.Digest {
			return nil, ErrPlanOutdated
		}
		if len(plan.URIs) == 0 {
			return nil, ErrNoChange
		}
		d := b.newDraft()
		for _, uri := range plan.URIs {
			if err := d.set(treePath(uri), nil); err != nil {
				return nil, err
			}
		}
		// An older release would take this kind of commit for damage.
		if err := d.putConfig(b.head.config, max(b.head.format, addressFormat)); err != nil {
			return nil, err
		}
		c := &Commit{Kind: KindWithdrawal, Affected: plan.Publishers, Operator: by.Operator, Reason: by.Reason}
		c.Subject = fmt.Sprintf("Withdraw %s at %s", phrase.Count(len(plan.URIs), "object"), target)
		if len(plan.Publishers) == 1 {
			c.Publisher, c.Affected = plan.Publishers[0], nil
		}
		return b.commit(d, c, nil)
	})
}

// checkWithdrawal checks that a commit of [KindWithdrawal] only withdraws, and names exactly
// the publishers that it took from.
func checkWithdrawal(before, after *State) error {
	c := after.commit
	isRegistration := func(f fileChange) bool { return strings.HasPrefix(f.path, publishersDir+"/") }
	if slices.ContainsFunc(c.files, isRegistration) || !reflect.DeepEqual(before.config, after.config) {
		return errors.New("it does more to the repository than withdraw objects")
	}
	var uris []URI
	for _, change := range c.Changes {
		if !change.Hash.IsZero() {
			return fmt.Errorf("a commit of the kind %s may not publish %s", c.Kind, change.URI)
		}
		uris = append(uris, change.URI)
	}
	owners, err := before.ownersOf(uris)
	if err != nil {
		return err
	}
	if !slices.Equal(owners, without(append([]Handle{c.Publisher}, c.Affected...), "")) {
		return errors.New("the publishers that it names are not those whose objects it withdraws")
	}
	return nil
}

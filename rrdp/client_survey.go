package rrdp

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"strings"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

type elementSeq = iter.Seq2[rrdpxml.Element, error]

// A survey is what a first reading of a snapshot or a delta has found.
type survey struct {
	// skips says that what the journal cannot hold is left out, and is no error.
	skips bool
	// before is the state that an observed delta applies to, and wasHidden the
	// source's objects that it lacks. Both are nil for any other file.
	before    *journal.State
	wasHidden map[string]bool

	// named has each URI in the file, and whether an object is published there.
	named       map[string]bool
	withdrawals bool
	skipped     map[string]bool
	// hidden is wasHidden as it will be after the file.
	hidden map[string]bool
	flags  []journal.Flag
}

// survey checks a file, and finds the URIs that the journal would refuse.
func (c *Client) survey(ctx context.Context, kind rrdpxml.Kind, elements elementSeq, observed bool) (*survey, error) {
	s := &survey{skips: observed, named: map[string]bool{}, skipped: map[string]bool{}, hidden: map[string]bool{}}
	if observed && kind == rrdpxml.KindDelta {
		s.before, s.wasHidden = c.journal.Head(), c.progress.Hidden
		maps.Copy(s.hidden, s.wasHidden)
	}
	published, err := s.read(ctx, elements, c.opts.MaxObjects)
	if err != nil {
		return nil, sourceError{err}
	}
	if err := s.findConflicts(published); err != nil {
		return nil, err
	}
	if more := len(s.skipped) - maxFlags; more > 0 {
		s.flags = append(s.flags, flagf(flagSkipped, "and %d more", more))
	}
	if !observed {
		s.flagOutside(c.journal.Head().Config(), published)
	}
	return s, nil
}

// read returns the acceptable URIs that the file publishes at, in its order.
func (s *survey) read(ctx context.Context, elements elementSeq, maxObjects int) (published []string, err error) {
	for e, err := range elements {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return nil, err
		}
		if _, repeated := s.named[e.URI]; repeated {
			return nil, fmt.Errorf("it has %.300q twice", e.URI)
		}
		if len(s.named) == maxObjects {
			return nil, fmt.Errorf("it has more than the limit of %d objects", maxObjects)
		}
		_, unacceptable := journal.ParseURI(e.URI)
		s.named[e.URI] = unacceptable == nil && !e.Withdraw
		s.withdrawals = s.withdrawals || e.Withdraw
		delete(s.hidden, e.URI)
		if unacceptable != nil {
			if err := s.skip(e.URI, unacceptable); err != nil {
				return nil, err
			}
		} else if !e.Withdraw {
			published = append(published, e.URI)
		}
	}
	return published, nil
}

func (s *survey) skip(uri string, why error) error {
	if !s.skips {
		return why
	}
	s.skipped[uri] = true
	if len(s.skipped) <= maxFlags {
		s.flags = append(s.flags, flagf(flagSkipped, "%v", why))
	}
	return nil
}

// findConflicts hides the objects that would be where a directory is, and then
// those that lie below an object.
func (s *survey) findConflicts(published []string) error {
	for _, rule := range []struct {
		conflicts func(string) (bool, error)
		text      string
	}{{s.isDirectory, "has the name of a directory"}, {s.isBelowObject, "lies below an object"}} {
		for _, uri := range published {
			conflicts, err := rule.conflicts(uri)
			if err != nil {
				return err
			}
			if !conflicts || s.skipped[uri] {
				continue
			}
			if err := s.skip(uri, fmt.Errorf("%w: %s %s", journal.ErrPathConflict, uri, rule.text)); err != nil {
				return sourceError{err}
			}
			s.named[uri] = false
			if len(s.hidden) < maxHidden {
				s.hidden[uri] = true
			}
		}
	}
	return nil
}

// isDirectory reports whether the journal will still have objects below uri.
func (s *survey) isDirectory(uri string) (bool, error) {
	if s.before == nil {
		return false, nil
	}
	for o, err := range s.before.Objects(journal.Base(uri + "/")) {
		if err != nil {
			return false, err
		}
		if published, named := s.named[string(o.URI)]; published || !named {
			return true, nil
		}
	}
	return false, nil
}

// isBelowObject reports whether the journal will have an object above uri.
func (s *survey) isBelowObject(uri string) (bool, error) {
	for i := strings.LastIndexByte(uri, '/'); i > len("rsync://"); i = strings.LastIndexByte(uri[:i], '/') {
		published, named := s.named[uri[:i]]
		if published {
			return true, nil
		}
		if named || s.before == nil {
			continue
		}
		if _, exists, err := s.before.Lookup(journal.URI(uri[:i])); exists || err != nil {
			return exists, err
		}
	}
	return false, nil
}

func (s *survey) flagOutside(config journal.Config, published []string) {
	var outside []string
	for _, uri := range published {
		if _, inside := config.RsyncBaseOf(journal.URI(uri)); !inside {
			outside = append(outside, uri)
		}
	}
	if len(outside) > 0 {
		s.flags = append(s.flags, flagf(flagOutsideBase, "no publisher can own the objects outside every rsync base: %d, such as %s", len(outside), outside[0]))
	}
}

// pdus yields the withdrawals first, as an object may take a directory's name.
func (s *survey) pdus(elements elementSeq) iter.Seq2[journal.PDU, error] {
	return func(yield func(journal.PDU, error) bool) {
		for _, withdrawals := range []bool{true, false} {
			if withdrawals && !s.withdrawals {
				continue
			}
			for e, err := range elements {
				if err != nil {
					yield(journal.PDU{}, err)
					return
				}
				if e.Withdraw != withdrawals || s.skipped[e.URI] || (e.Withdraw && s.wasHidden[e.URI]) {
					continue
				}
				if s.wasHidden[e.URI] {
					e.OldHash = nil // the journal never had the object that this replaces
				}
				if !yield(journal.PDU{URI: journal.URI(e.URI), OldHash: e.OldHash, Withdraw: e.Withdraw, Content: objstore.NewBlob(e.Content)}, nil) {
					return
				}
			}
		}
	}
}

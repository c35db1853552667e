package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.org/pubgit/internal/codec/pack"
	"example.org/pubgit/internal/text/amount"
	"example.org/pubgit/internal/text/when"
	"example.org/pubgit/objstore"
)

// ErrUnknownRevision says that history has no such commit, serial or time.
var ErrUnknownRevision = errors.New("unknown revision")

func (t trees) readCommit(id objstore.ID) (*Commit, error) {
	raw, err := t.store.ReadCommit(id)
	if err != nil {
		return nil, err
	}
	return decodeCommit(id, raw)
}

// ancestors returns the commits after base up to head, oldest first. A zero
// base means all that the store has, from its root.
func (t trees) ancestors(ctx context.Context, head, base objstore.ID) (ids []objstore.ID, err error) {
	roots := t.store.Roots()
	for id := head; id != base; {
		if id.IsZero() {
			return nil, errOtherHistory
		}
		raw, err := t.store.ReadCommit(id)
		if err := errors.Join(err, ctx.Err()); err != nil {
			if len(ids) > 0 {
				err = fmt.Errorf("the parent of commit %s: %w", ids[len(ids)-1], err)
			}
			return nil, err
		}
		_, parent, err := pack.CommitLinks(raw)
		if err != nil {
			return nil, fmt.Errorf("commit %s: %w", id, err)
		}
		if slices.Contains(roots, id) {
			parent = pack.ID{}
		}
		ids, id = append(ids, id), objstore.ID(parent)
	}
	slices.Reverse(ids)
	return ids, nil
}

// CommitAt returns the commit with a sequence number.
func (j *Journal) CommitAt(sequence uint64) (*Commit, error) {
	p, err := j.positionAt(mainBranch, sequence)
	if err != nil {
		return nil, err
	}
	return j.readCommit(p.id)
}

// commitByID returns a commit of the branch main. The store may hold others,
// from writes that failed.
func (j *Journal) commitByID(id objstore.ID) (*Commit, error) {
	c, err := j.readCommit(id)
	if errors.Is(err, objstore.ErrNotFound) && !isLost(err) {
		return nil, j.notOnMain(id)
	}
	if err != nil {
		return nil, err
	}
	p, err := j.positionAt(mainBranch, c.Sequence)
	if err != nil && !errors.Is(err, ErrUnknownRevision) {
		return nil, err
	}
	if p.id != id {
		return nil, j.notOnMain(id)
	}
	return c, nil
}

func (j *Journal) notOnMain(id objstore.ID) error {
	return j.orArchived(id.String() + " is not a commit of the branch main")
}

// At returns the state that a commit left.
func (j *Journal) At(id objstore.ID) (*State, error) {
	head := j.Head()
	if id == head.commit.ID {
		return head, nil
	}
	c, err := j.commitByID(id)
	if err != nil {
		return nil, err
	}
	return head.successor(c, &entry{key: "/", id: c.tree})
}

// Advance returns the state that another commit left. The new state shares the
// directories that s has already read, so Advance is cheaper than [Journal.At] for
// a nearby commit, and for a state that will be kept.
func (s *State) Advance(id objstore.ID) (*State, error) {
	raw, err := s.store.ReadCommit(id)
	if err != nil {
		return nil, err
	}
	tree, _, err := pack.CommitLinks(raw)
	if err != nil {
		return nil, err
	}
	root, err := s.graft(s.root, &entry{key: "/", id: objstore.ID(tree)})
	if err != nil {
		return nil, err
	}
	// The format version comes first: a later one may write commits otherwise.
	next, err := s.successor(&Commit{ID: id}, root)
	if err != nil {
		return nil, err
	}
	next.commit, err = decodeCommit(id, raw)
	return next, err
}

// search returns the last sequence number of a branch for which before is true,
// or the one before the first that the journal has. It must be true for some first
// commits and false for the rest.
func (j *Journal) search(b branch, before func(position) (bool, error)) (uint64, error) {
	lo, hi := j.index.first(b)-1, j.index.length(b)
	for lo < hi {
		mid := hi - (hi-lo)/2
		p, err := j.positionAt(b, mid)
		if err != nil {
			return 0, err
		}
		ok, err := before(p)
		if err != nil {
			return 0, err
		}
		if ok {
			lo = mid
		} else {
			hi = mid - 1
		}
	}
	return lo, nil
}

// SequenceAt returns the number of commits made up to and at t. For a time before
// the [Cut], it counts all the commits before that.
func (j *Journal) SequenceAt(t time.Time) (uint64, error) {
	return j.search(mainBranch, func(p position) (bool, error) { return p.key <= t.Unix(), nil })
}

var (
	stepsPattern = regexp.MustCompile(`(~[0-9]{0,18}|\^)$`)
	// serialPattern is "serial:N", or a serial as the log and the status print it.
	serialPattern = regexp.MustCompile(`^serial(?::\s*|\s+)(\S*)(?: of session (\S+))?$`)
	prefixPattern = regexp.MustCompile(`^[0-9a-f]{4,40}$`)
)

// Resolve finds the commit that a revision names: an id or its prefix, "HEAD",
// "serial:N" in the current session, "serial:SESSION:N" with the start of any
// session's id, or a time such as "2026-01-31T12:00Z" or "2h ago", each with any
// number of "~N" and "^" after it.
func (j *Journal) Resolve(revision string) (*Commit, error) {
	name, back := strings.TrimSpace(revision), uint64(0)
	for step := stepsPattern.FindString(name); step != ""; step = stepsPattern.FindString(name) {
		n, err := strconv.ParseUint(step[1:], 10, 63)
		if err != nil {
			n = 1
		}
		name, back = strings.TrimSuffix(name, step), min(back+n, 1<<62)
	}
	c, err := j.resolveName(name)
	switch {
	case err != nil || back == 0:
		return c, err
	case back >= c.Sequence:
		return nil, fmt.Errorf("%w: %.80q is before the first commit", ErrUnknownRevision, revision)
	}
	return j.CommitAt(c.Sequence - back)
}

func (j *Journal) resolveName(name string) (*Commit, error) {
	lower := strings.TrimPrefix(strings.ToLower(name), "commit ")
	if lower == "head" || lower == "main" {
		return j.Head().commit, nil
	}
	if m := serialPattern.FindStringSubmatch(lower); m != nil {
		if m[2] != "" {
			return j.commitOfSerialName(m[2] + ":" + m[1])
		}
		return j.commitOfSerialName(m[1])
	}
	if prefixPattern.MatchString(lower) {
		c, err := j.resolvePrefix(lower)
		if errors.Is(err, ErrUnknownRevision) {
			return nil, fmt.Errorf("%w%s", err, j.revisionHint(name))
		}
		return c, err
	}
	t, err := when.Parse(name, j.now())
	if errors.Is(err, when.ErrUnclear) {
		return nil, fmt.Errorf("%w: %w", ErrUnknownRevision, err)
	}
	if err != nil {
		usual := `, such as 2026-01-31T12:00Z or "2h ago"`
		return nil, fmt.Errorf("%w: %.80q is not a commit id, HEAD~N, serial:N or a time%s", ErrUnknownRevision, name, cmp.Or(j.revisionHint(name), usual))
	}
	sequence, err := j.SequenceAt(t)
	if err != nil {
		return nil, err
	}
	if sequence == 0 {
		return nil, fmt.Errorf("%w: %s is before the first commit", ErrUnknownRevision, t.Format(time.RFC3339))
	}
	return j.CommitAt(sequence)
}

// revisionHint ends the error for a name that is no revision with what it may have been meant as.
func (j *Journal) revisionHint(name string) string {
	if _, err := strconv.ParseUint(name, 10, 30); err == nil {
		return "; for a serial, write serial:" + name
	}
	if _, isLength := amount.ParseSpan(name); isLength && !prefixPattern.MatchString(name) {
		return fmt.Sprintf("; for a time, write %.90q", name+" ago")
	}
	if _, err := j.Head().Publisher(Handle(name)); err == nil {
		return "; it is a publisher's handle"
	}
	return ""
}

func (j *Journal) resolvePrefix(prefix string) (found *Commit, err error) {
	for _, id := range j.store.WithPrefix(prefix) {
		c, err := j.commitByID(id)
		if errors.Is(err, ErrUnknownRevision) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if found != nil {
			return nil, fmt.Errorf("%w: both %.12s and %.12s start with %s", ErrUnknownRevision, found.ID, id, prefix)
		}
		found = c
	}
	if found == nil {
		return nil, j.orArchived("no commit starts with " + prefix)
	}
	return found, nil
}

// commitOfSerial falls back on the serials of an observed repository.
func (j *Journal) commitOfSerial(number uint64) (*Commit, error) {
	if head := j.Observed(); head != nil {
		return j.observedSerial(head, number)
	}
	s, err := j.SerialByNumber(number)
	if err != nil {
		return nil, err
	}
	return j.commitPublishedBy(s)
}

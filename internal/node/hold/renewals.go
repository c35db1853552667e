package hold

import (
	"errors"
	"strings"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
)

// fetchTime is how long validators are given to fetch a renewed manifest.
const fetchTime = time.Hour

// endFor returns when a hold must end for the sake of a manifest. If time is short, the
// operator and the validators get half of it each.
func endFor(expires time.Time, h *journal.Hold) time.Time {
	return expires.Add(-min(fetchTime, expires.Sub(h.Since)/2)).Truncate(time.Second)
}

// renewals follows the served manifests that waiting commits renew.
type renewals struct {
	// served is the newest serial's state, and head the one that expiries is of.
	served, head *journal.State
	expiries     map[journal.URI]time.Time
}

// servedState returns the state of the newest serial's commit.
func (r *renewals) servedState(head *journal.State, last *journal.Serial) (*journal.State, error) {
	if r.served != nil && r.served.Commit().ID == last.Commit {
		return r.served, nil
	}
	served, err := head.Advance(last.Commit)
	*r = renewals{served, served, map[journal.URI]time.Time{}}
	return served, err
}

// first returns the first of them to expire, or nil. It leaves out those that had expired
// before the hold, and those of frozen publishers.
func (r *renewals) first(head *journal.State, last *journal.Serial, h *journal.Hold) (first *status.Renewal, err error) {
	if err := r.moveTo(head, last); err != nil {
		*r = renewals{}
		return nil, err
	}
	for uri, expires := range r.expiries {
		isLater := first != nil && (expires.After(first.Expires) || (expires.Equal(first.Expires) && uri > first.URI))
		if isLater || !expires.After(h.Since) {
			continue
		}
		owner, err := head.Owner(uri)
		if err != nil {
			return nil, err
		}
		if p, err := head.Publisher(owner); err == nil && p.Frozen == nil {
			first = &status.Renewal{Publisher: owner, URI: uri, Expires: expires}
		}
	}
	return first, nil
}

func (r *renewals) moveTo(head *journal.State, last *journal.Serial) error {
	served, err := r.servedState(head, last)
	if err != nil {
		return err
	}
	for d, err := range journal.Diff(r.head, head) {
		if err != nil {
			return err
		}
		if !strings.HasSuffix(string(d.URI), ".mft") {
			continue
		}
		delete(r.expiries, d.URI)
		old, errOld := expiryAt(served, d.URI)
		renewed, errNew := expiryAt(head, d.URI)
		if err := errors.Join(errOld, errNew); err != nil {
			return err
		}
		if !old.IsZero() && renewed.After(old) {
			r.expiries[d.URI] = old
		}
	}
	r.head = head
	return nil
}

// expiryAt returns the zero time if there is no manifest at uri.
func expiryAt(s *journal.State, uri journal.URI) (time.Time, error) {
	o, ok, err := s.Lookup(uri)
	if !ok {
		return time.Time{}, err
	}
	data, err := o.Bytes()
	if err != nil && !errors.Is(err, damage.ErrLost) {
		return time.Time{}, err
	}
	decoded, err := rpki.Decode(data)
	if err != nil || decoded.Manifest == nil {
		return time.Time{}, nil
	}
	return decoded.Expires(), nil
}

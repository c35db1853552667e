// Package monitor takes a node's status, for the command line and the web pages, and
// gives it to Prometheus as metrics.
package monitor

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops/observe"
	"example.org/pubgit/internal/validators/compat"
	"example.org/pubgit/journal"
)

// flagMemory is how long a flag is shown after the publisher has gone on to
// publish something sound.
const flagMemory = 24 * time.Hour

// Take returns a node's status. It looks at every publisher, and the first call
// reads every object.
func Take(n *node.Node, now time.Time) (*status.Status, error) {
	head := n.Journal.Head()
	c := head.Commit()
	s := &status.Status{
		Time: now.UTC().Truncate(time.Second), Serving: n.Serving, Commit: c.ID, Commits: c.Sequence, CommitTime: c.Time,
		Frozen: []*status.Publisher{}, Flagged: []*status.Publisher{}, Silent: []*status.Publisher{}, Expiring: []*status.Publisher{},
		Refused: []*status.Publisher{}, Failing: []*status.Publisher{}, Unproven: []*status.Publisher{}, Unverified: []*status.Publisher{},
		ServiceBase: head.Config().ServiceBase, RRDPBase: head.Config().RRDPBase, RsyncBase: head.Config().RsyncBase,
		NotificationURL: head.Config().NotificationURL(), MoreRsyncBases: head.Config().MoreRsyncBases, FormerServiceBases: head.Config().FormerServiceBases,
	}
	s.Cluster, s.Observer = n.Home.Status(), observe.StatusOf(n)
	s.Public = n.Public.Load()
	s.Witnessing = n.Witnessing.Status()
	if err := errors.Join(addRRDP(s, n), addHold(s, n), addOldest(s, n.Journal)); err != nil {
		return nil, err
	}
	usage, err := head.Usage("")
	if err != nil {
		return nil, err
	}
	s.Validators, err = compat.Survey(head, int64(n.Settings.SnapshotWarning))
	if err != nil {
		return nil, err
	}
	all, err := head.Publishers()
	if err != nil {
		return nil, err
	}
	s.Publishers, s.Objects, s.Bytes = len(all), usage.Objects, usage.Bytes
	for _, registration := range all {
		if err := addPublisher(s, n, head, registration); err != nil {
			return nil, err
		}
	}
	dropRepaired(s, n)
	if err := addMassWithdrawals(s, n); err != nil {
		return nil, err
	}
	if err := addBPKI(s, n, head); err != nil {
		return nil, err
	}
	var disk unix.Statfs_t
	if err := unix.Statfs(string(n.Dir), &disk); err != nil {
		return nil, err
	}
	s.DiskFreeBytes, s.DiskBytes = bytesIn(disk.Bavail, disk.Bsize), bytesIn(disk.Blocks, disk.Bsize)
	// This comes last, as the reading above may have found some.
	s.Damage, s.Withheld = n.Journal.Store().Damage().Report(), []journal.URI{}
	if last := n.Journal.LastSerial(); last != nil {
		s.Withheld = append(s.Withheld, last.Withheld()...)
	}
	return s, nil
}

func addOldest(s *status.Status, j *journal.Journal) error {
	s.Archived = j.Cut()
	oldest, err := j.CommitAt(lastArchived(s) + 1)
	if errors.Is(err, journal.ErrArchived) || errors.Is(err, damage.ErrDamaged) {
		return nil // another cut has come meanwhile, or the rows on damage say it
	}
	if err != nil {
		return err
	}
	s.OldestCommitTime = oldest.Time
	return nil
}

func lastArchived(s *status.Status) uint64 {
	if s.Archived == nil {
		return 0
	}
	return s.Archived.Sequence
}

func addRRDP(s *status.Status, n *node.Node) error {
	writer, err := n.RRDP()
	if err != nil {
		return err
	}
	r, err := writer.Status()
	s.Session, s.Serial, s.SerialTime = r.Session, r.Serial, r.Time
	// An observer makes no serials, unless a server also publishes what it records.
	onlyObserves := s.Observer != nil && (n.OnlyObserves || !n.Serving)
	if r.Pending != nil && !onlyObserves {
		s.LagSeconds = max(0, s.Time.Sub(r.Pending.Time).Seconds())
	}
	return err
}

func addPublisher(s *status.Status, n *node.Node, head *journal.State, registration *journal.Publisher) error {
	h := registration.Handle
	usage, err := head.Usage(h)
	if err != nil {
		return err
	}
	expiry, err := n.Checker.Earliest(head, h)
	if err != nil {
		return err
	}
	activity := n.Journal.Activity(h)
	p := &status.Publisher{Handle: h, Objects: usage.Objects, Bytes: usage.Bytes, LastContact: activity.LastContact, Freeze: registration.Frozen, ManifestExpires: expiry.Time}
	if activity.LastFlagged > lastArchived(s) {
		c, err := n.Journal.CommitAt(activity.LastFlagged)
		if err != nil {
			return err
		}
		if activity.LastFlagged == activity.LastQuery || s.Time.Sub(c.Time) < flagMemory {
			p.Flags, p.FlaggedCommit = c.Flags, c.ID
			s.Flagged = append(s.Flagged, p)
		}
	}
	addRefusals(s, n, p)
	if p.Freeze != nil {
		s.Frozen = append(s.Frozen, p)
	}
	// For one that has never spoken, the expiry of its manifests is the warning.
	if !p.LastContact.IsZero() && s.Time.Sub(p.LastContact) > n.Settings.SilentAfter {
		s.Silent = append(s.Silent, p)
	}
	if !expiry.Time.IsZero() && expiry.Time.Sub(s.Time) < n.Settings.ExpiryWarning {
		s.Expiring = append(s.Expiring, p)
	}
	s.All = append(s.All, p)
	return nil
}

// A Monitor shares a recent status among callers who may come often.
type Monitor struct {
	node *node.Node

	mu    sync.Mutex
	last  *status.Status
	until time.Time
}

// New returns a monitor of n.
func New(n *node.Node) *Monitor { return &Monitor{node: n} }

// Status returns a status that must not be changed. It is reused for twenty
// times as long as it took, up to half a minute: a small repository's is always
// fresh, and a large one's costs a twentieth of a core at most.
func (m *Monitor) Status() (*status.Status, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	start := time.Now()
	if start.Before(m.until) {
		return m.last, nil
	}
	s, err := Take(m.node, start)
	if err != nil {
		return nil, err
	}
	if took := time.Since(start); len(s.All) > 100 || s.Objects > 10_000 {
		m.last, m.until = s, time.Now().Add(min(20*took, 30*time.Second))
	}
	return s, nil
}

// bytesIn takes the types that each system gives a number of blocks and their size.
func bytesIn[Count int64 | uint64, Size int32 | uint32 | int64 | uint64](blocks Count, size Size) uint64 {
	return uint64(max(blocks, 0)) * uint64(size)
}

package rrdp

import (
	"bytes"
	"cmp"
	"slices"

	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

// maxRemembered is a week of deltas at one a minute, beyond those still listed.
const maxRemembered = 10_000

// maxFlags bounds the flags of one kind on a commit.
const maxFlags = 20

// changedFiles returns a flag for each file to which n gives another hash than
// an earlier notification did.
func (c *Client) changedFiles(n *rrdpxml.Notification) ([]journal.Flag, error) {
	if err := c.loadAnnounced(); err != nil || c.announced == nil || c.announced.Session != n.Session {
		return nil, err
	}
	var flags []journal.Flag
	for _, d := range n.Deltas {
		if i, ok := slices.BinarySearchFunc(c.announced.Deltas, d, newestFirst); ok && c.announced.Deltas[i].Hash != d.Hash {
			flags = append(flags, flagf(flagDeltaChanged, "the hash of delta %d changed after publication, from %s to %s", d.Serial, c.announced.Deltas[i].Hash, d.Hash))
		}
	}
	if len(flags) > maxFlags {
		flags = append(flags[:maxFlags], flagf(flagDeltaChanged, "and so did those of %s", phrase.Count(len(flags)-maxFlags, "more delta")))
	}
	if old := c.announced.Snapshot; old.Serial == n.Serial && old.Hash != n.Snapshot.Hash {
		flags = append(flags, flagf(flagSnapshotChanged, "the hash of snapshot %d changed after publication, from %s to %s", n.Serial, old.Hash, n.Snapshot.Hash))
	}
	return flags, nil
}

func newestFirst(a, b rrdpxml.Reference) int { return cmp.Compare(b.Serial, a.Serial) }

func (c *Client) loadAnnounced() error {
	if c.announced != nil || c.opts.StateFile == "" {
		return nil
	}
	return c.readState(c.opts.StateFile, func(data []byte) error {
		announced, err := rrdpxml.ReadNotification(bytes.NewReader(data))
		if err != nil {
			return err
		}
		c.announced = announced
		return nil
	})
}

// remember adds n's hashes to those announced. They are kept as a notification
// that also has the deltas which the source no longer lists.
func (c *Client) remember(n *rrdpxml.Notification) error {
	merged, old := *n, c.announced
	if old != nil && old.Session == n.Session {
		if old.Serial > n.Serial {
			merged.Header, merged.Snapshot = old.Header, old.Snapshot
		}
		merged.Deltas = slices.Concat(n.Deltas, old.Deltas)
		slices.SortStableFunc(merged.Deltas, newestFirst)
		merged.Deltas = slices.CompactFunc(merged.Deltas, func(a, b rrdpxml.Reference) bool { return a.Serial == b.Serial })
		merged.Deltas = merged.Deltas[:min(len(merged.Deltas), len(n.Deltas)+maxRemembered)]
		if merged.Snapshot == old.Snapshot && slices.Equal(merged.Deltas, old.Deltas) {
			return nil
		}
	}
	if c.opts.StateFile != "" {
		if err := durable.WriteSealed(c.opts.StateFile, merged.Encode(), 0o644); err != nil {
			return err
		}
	}
	c.announced = &merged
	return nil
}

package node

import (
	"context"
	"fmt"
	"time"

	"example.org/pubgit/internal/cluster/bucket"
	"example.org/pubgit/internal/node/hold"
	"example.org/pubgit/journal"
	"example.org/pubgit/rrdp"
)

// RRDP returns the node's one RRDP writer.
func (n *Node) RRDP() (*rrdp.Writer, error) {
	n.rrdpOnce.Do(func() {
		s := n.Settings
		options := rrdp.Options{
			Interval: s.RRDPInterval, ListDeltas: s.RRDPListDeltas, Retain: s.RRDPRetain, SnapshotBytes: int64(s.RRDPSnapshotBytes),
			Gate: n.Hold().Gate, Logger: n.Log, OnFetch: n.Metrics.Fetch,
			OnSerial: func(_ *journal.Serial, lag, took time.Duration) { n.Metrics.Serial(lag, took) },
		}
		if !n.Serving && s.HoldLoss == 0 {
			options.Gate = hold.Postponer{Journal: n.Journal}.Gate
		}
		n.rrdp, n.rrdpErr = n.openRRDP(options)
	})
	return n.rrdp, n.rrdpErr
}

func (n *Node) openRRDP(options rrdp.Options) (*rrdp.Writer, error) {
	if err := n.Home.ConfigureRRDP(&options); err != nil {
		return nil, err
	}
	mirror, err := n.mirror()
	if err != nil {
		return nil, err
	}
	options.Mirror = mirror
	return rrdp.Open(n.Journal, n.Dir.RRDP(), options)
}

// mirror returns the public copy of the RRDP files, or nil if there is none.
func (n *Node) mirror() (rrdp.Mirror, error) {
	if n.Settings.RRDPStore == "" {
		return nil, nil
	}
	u, err := bucket.ParseURL(n.Settings.RRDPStore)
	if err != nil {
		return nil, fmt.Errorf("--rrdp-store: %w", err)
	}
	if err := n.Home.CheckApart(u); err != nil {
		return nil, fmt.Errorf("--rrdp-store: %w", err)
	}
	return bucket.OpenPublic(context.Background(), u, n.Home.Confirm)
}

package node

import (
	"time"

	"example.org/pubgit/journal"
	"example.org/pubgit/rrdp"
)

// RRDP returns the node's one RRDP writer.
func (n *Node) RRDP() (*rrdp.Writer, error) {
	n.rrdpOnce.Do(func() {
		s := n.Settings
		n.rrdp, n.rrdpErr = rrdp.Open(n.Journal, n.Dir.RRDP(), rrdp.Options{
			Interval: s.RRDPInterval, ListDeltas: s.RRDPListDeltas, Retain: s.RRDPRetain, SnapshotBytes: int64(s.RRDPSnapshotBytes),
			Logger: n.Log, OnFetch: n.Metrics.Fetch,
			OnSerial: func(serial *journal.Serial, lag, took time.Duration) {
				n.Metrics.Serial(lag, took)
				n.Log.Info("new serial", "session", serial.Session, "serial", serial.Number, "commit", serial.Commit, "took", took)
			},
		})
	})
	return n.rrdp, n.rrdpErr
}

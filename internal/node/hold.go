package node

import (
	"math"
	"time"

	"example.org/pubgit/internal/node/hold"
)

// Hold returns the node's one keeper of holds.
func (n *Node) Hold() *hold.Keeper {
	n.holdOnce.Do(func() {
		// A hundred times 0.07 is not quite 7.
		percent := math.Round(float64(n.Settings.HoldLoss)*1e8) / 1e6
		n.hold = hold.New(n.Journal, hold.Options{Percent: percent, Max: n.Settings.HoldMax, Log: n.Log, Now: time.Now})
	})
	return n.hold
}

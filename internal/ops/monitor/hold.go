package monitor

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/hold"
	"example.org/pubgit/journal"
)

func addHold(s *status.Status, n *node.Node) (err error) {
	s.Hold, err = n.Hold().Status(context.Background())
	return err
}

var (
	held          = describe("rrdp_held", "1 while RRDP and rsync are held at a serial.")
	holdRanOut    = describe("rrdp_hold_ran_out_timestamp_seconds", "When the last hold ran out, or 0 if it ended otherwise.")
	holdEnd       = describe("rrdp_hold_end_timestamp_seconds", "When the hold ends by itself.")
	holdLoss      = describe("rrdp_hold_loss_ratio", "The greater of the shares of objects and of ROA payloads that a release would lose.")
	heldLoss      = describe("rrdp_hold_lost", "What the publishers that have lost most would lose in a release.", "publisher", "kind")
	holdDescribed = []*prometheus.Desc{held, holdRanOut, holdEnd, holdLoss, heldLoss}
)

// namedLosers bounds the series of a hold. An incident may have thousands of publishers.
const namedLosers = 10

func describeHold(out chan<- *prometheus.Desc) {
	for _, desc := range holdDescribed {
		out <- desc
	}
}

// collectHeld reads the journal itself, because a shared status may be half a minute old.
func collectHeld(j *journal.Journal, out chan<- prometheus.Metric) {
	h, err := j.Head().Hold()
	if err != nil {
		return // the status fails too
	}
	var ranOut float64
	if h != nil && hold.RanOut(h.Release) {
		ranOut = seconds(h.Release.Time)
	}
	out <- prometheus.MustNewConstMetric(held, prometheus.GaugeValue, flag(h.Lasts()))
	out <- prometheus.MustNewConstMetric(holdRanOut, prometheus.GaugeValue, ranOut)
}

func collectHold(h *status.Hold, out chan<- prometheus.Metric) {
	if h == nil {
		return
	}
	out <- prometheus.MustNewConstMetric(holdEnd, prometheus.GaugeValue, seconds(h.Ends))
	out <- prometheus.MustNewConstMetric(holdLoss, prometheus.GaugeValue, h.Loss.Percent()/100)
	for _, p := range h.Publishers[:min(len(h.Publishers), namedLosers)] {
		out <- prometheus.MustNewConstMetric(heldLoss, prometheus.GaugeValue, float64(p.Lost.Objects), string(p.Publisher), "objects")
		out <- prometheus.MustNewConstMetric(heldLoss, prometheus.GaugeValue, float64(p.Lost.Payloads), string(p.Publisher), "payloads")
	}
}

package verify

import (
	"fmt"
	"slices"
	"strings"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

// leaveOutEarlier takes out of a resumed run's report what the run before has reported.
func (r *Report) leaveOutEarlier(start *journal.Commit) {
	r.Serials = max(0, r.Serials-1)
	r.Rotations = slices.DeleteFunc(r.Rotations, func(rotation Rotation) bool { return rotation.Commit.IsZero() || rotation.Commit == start.ID })
}

func (r *Report) writeResumed(b *strings.Builder) {
	if r.noEarlierRun {
		b.WriteString("No earlier run is recorded in this clone, so none served as a pin.\n")
	}
	if r.Resumed != nil {
		fmt.Fprintf(b, "Went on from commit %.12s, verified at %s.\n", r.Resumed.Commit, phrase.Stamp(r.Resumed.Time))
	}
}

// writeShortPins qualifies the verdict. An operator can prepare two commits whose first 12 digits
// agree in some 2^24 tries.
func (r *Report) writeShortPins(b *strings.Builder) {
	for _, pin := range r.ShortPins {
		fmt.Fprintf(b, "The pin %s is too short to rule out a rewrite.\n", pin)
	}
}

// isRoutine says that a commit took nothing from any publisher. A change of a key that it
// makes is listed as such.
func (a Act) isRoutine() bool {
	return a.Changes == 0 && a.Action != "freeze" && a.Action != "remove" && a.Kind != journal.KindCheckpoint && a.Kind != journal.KindBPKI && a.Kind != journal.KindHold && a.Kind != journal.KindAddress
}

// Summary is a short [Report.Text], to be mailed each day. It counts routine commits, and
// lists only what an auditor may want to ask about.
func (r *Report) Summary() string {
	if !r.OK {
		return r.Text(false)
	}
	var b strings.Builder
	notable := slices.DeleteFunc(slices.Clone(r.Operator), Act.isRoutine)
	section(&b, "Changes of the server's signing key", r.Rotations)
	r.writeOrigins(&b)
	section(&b, "Changes of a publisher's certificate", r.KeyChanges)
	section(&b, "The operator's commits", notable)
	section(&b, "Content that no publisher signed", r.Unsigned)
	section(&b, "Queries that had expired by their commit's date", r.DatedAhead)
	r.writeWithheld(&b)
	if r.Resumed == nil {
		r.writeStart(&b)
	} else if r.Start != nil {
		section(&b, earlyTitle, r.Start.Early)
	}
	r.writeResumed(&b)
	fmt.Fprintf(&b, "Checked %s (%d signed by publishers, %d routine by the operator) and %s.\n",
		phrase.Count(r.Commits, "commit"), r.Queries, len(r.Operator)-len(notable), phrase.Count(r.Serials, "RRDP serial"))
	r.writeShortPins(&b)
	fmt.Fprintf(&b, "No damage, up to commit %.12s of %s, with the chain value %s.\n", r.Head, phrase.Stamp(r.Time), r.Chain)
	return b.String()
}

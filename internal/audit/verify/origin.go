package verify

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.org/pubgit/internal/audit/witness"
	"example.org/pubgit/internal/codec/serialtree"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A NewOrigin is a serial from which witnesses know the log by another name. What they
// cosigned under the old name after the serial before it is not in this history. One from
// before the serials that were read has only Origin.
type NewOrigin struct {
	Commit   objstore.ID `json:"serial_commit,omitzero"`
	Time     time.Time   `json:"time,omitzero"`
	Session  string      `json:"session,omitempty"`
	Origin   string      `json:"origin"`
	Previous string      `json:"previous_origin,omitempty"`
}

func (o NewOrigin) String() string {
	if o.Commit.IsZero() {
		return fmt.Sprintf("the origin %s had been started by the first serial read", o.Origin)
	}
	return fmt.Sprintf("%.12s %s session %s starts the origin %s, after %s", o.Commit, phrase.Stamp(o.Time), o.Session, o.Origin, o.Previous)
}

func (r *Report) writeOrigins(b *strings.Builder) {
	section(b, "New origins for witnesses (the journal was restored or put back, and later history may have been dropped)", r.NewOrigins)
}

// noteOrigin is told of each serial. previous is nil for the first that is read.
func (r *run) noteOrigin(config journal.Config, previous, s *journal.Serial) {
	r.report.Origin = config.Origin(s)
	r.report.CheckpointKey = witness.VerifierKey(r.report.Origin, s.LogKey())
	switch before := config.Origin(previous); {
	case before == r.report.Origin:
	case previous != nil:
		r.report.NewOrigins = append(r.report.NewOrigins, NewOrigin{s.Record, s.Time, s.Session, r.report.Origin, before})
	case r.memory == nil:
		r.report.NewOrigins = append(r.report.NewOrigins, NewOrigin{Origin: r.report.Origin})
	}
}

// checkSerialTrees holds the ranges in the checkpoints that were read against the serials.
// Where the first serials are absent, the earliest range is taken on its checkpoint's word.
func (r *run) checkSerialTrees() {
	var starts []serialtree.Range
	claims := map[objstore.ID][]serialtree.Range{}
	for _, act := range r.report.Operator {
		if act.Kind != journal.KindCheckpoint {
			continue
		}
		ranges, err := serialtree.Starts(r.store, act.Commit)
		r.damaged(lastOfAll, act.Commit, err)
		claims[act.Commit], starts = ranges, append(starts, ranges...)
	}
	if len(claims) == 0 || r.report.SerialCommit.IsZero() {
		return
	}
	earlier, _ := serialtree.Starts(r.store, r.commits[0]) // they are only a better place to start from
	tree, err := serialtree.Read(r.ctx, r.store, r.report.SerialCommit, append(earlier, starts...))
	if errors.Is(err, serialtree.ErrAbsent) {
		return
	}
	if err != nil {
		r.damaged(lastOfAll, objstore.ID{}, err)
		return
	}
	for _, act := range r.report.Operator {
		for _, claim := range claims[act.Commit] {
			if made, err := tree.Range(claim.Size); err == nil && (!slices.Equal(made.Hashes, claim.Hashes) || made.Chain != claim.Chain) {
				r.damaged(lastOfAll, act.Commit, fmt.Errorf("this checkpoint's tree of the first %s is not what the serials give", phrase.Count(claim.Size, "serial")))
			}
		}
	}
}

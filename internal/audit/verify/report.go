package verify

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"example.org/pubgit/internal/audit/served"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A Report is the verdict on a repository. Its lists are oldest first.
type Report struct {
	OK bool `json:"ok"`
	// Complete is false if damage kept a part of the history from being read.
	Complete bool     `json:"complete"`
	Damage   []Damage `json:"damage"`
	// MoreDamage counts what did not fit in Damage.
	MoreDamage int `json:"more_damage,omitempty"`

	Rotations  []Rotation  `json:"key_rotations,omitempty"`
	KeyChanges []KeyChange `json:"certificate_changes"`
	Operator   []Act       `json:"operator_commits"`
	// Unsigned is imported and observed content.
	Unsigned   []Act         `json:"unsigned_content"`
	DatedAhead []DatedAhead  `json:"dated_ahead,omitempty"`
	Withheld   []Withholding `json:"withheld,omitempty"`

	// Served is left to the caller, which also clears OK if a copy fails.
	Served []*served.Report `json:"served,omitempty"`

	// Origin and CheckpointKey are what the newest serial says of the log that witnesses cosign.
	Origin        string      `json:"origin,omitempty"`
	CheckpointKey string      `json:"checkpoint_key,omitempty"`
	NewOrigins    []NewOrigin `json:"new_origins,omitempty"`
	// Witnessed is nil unless a log checkpoint was to be checked.
	Witnessed *Witnessed `json:"witnessed,omitempty"`

	// ShortPins are the pinned commits that have too few digits to prove anything.
	ShortPins []string `json:"short_pins,omitempty"`

	// Resumed is set if an earlier run is trusted. The lists and counts are then of what is new.
	Resumed *Resumed `json:"resumed,omitempty"`
	// Start is nil if the history was read from its first commit.
	Start *Start `json:"start,omitempty"`
	// Checkpoints counts them all, and Bundles the archive's files that were read.
	Checkpoints int `json:"checkpoints,omitempty"`
	Bundles     int `json:"bundles,omitempty"`

	Commits  int `json:"commits"`
	Queries  int `json:"queries"`
	Serials  int `json:"serials"`
	Sessions int `json:"sessions"`
	// Deltas and Snapshots count those compared with the history.
	Deltas    int `json:"deltas_checked"`
	Snapshots int `json:"snapshots_checked"`
	// ImportedDeltas lead from states that the journal never held.
	ImportedDeltas int `json:"imported_deltas"`

	// The rest is the end of the history, and what to pin.
	ServerKey    string        `json:"server_key,omitempty"`
	Head         objstore.ID   `json:"commit,omitzero"`
	Chain        objstore.Hash `json:"chain,omitzero"`
	Time         time.Time     `json:"time,omitzero"`
	Session      string        `json:"session,omitempty"`
	Serial       uint64        `json:"serial,omitempty"`
	SerialCommit objstore.ID   `json:"serial_commit,omitzero"`

	// noEarlierRun says that [Resume] found none, so that a lost record does not go unseen.
	noEarlierRun bool
}

// Damage is one thing that is wrong. Commit is zero if no one commit is at fault.
type Damage struct {
	Commit objstore.ID `json:"commit,omitzero"`
	Cause  string      `json:"cause"`

	order int
}

// An Act is a commit that only the server's key vouches for, or a run of
// observed ones from Commit to Last.
type Act struct {
	Commit   objstore.ID  `json:"commit"`
	Last     objstore.ID  `json:"last_commit,omitzero"`
	Commits  int          `json:"commits"`
	Time     time.Time    `json:"time"`
	Kind     journal.Kind `json:"kind"`
	Action   string       `json:"action,omitempty"`
	Operator string       `json:"operator"`
	Reason   string       `json:"reason,omitempty"`
	Subject  string       `json:"subject"`
	Source   string       `json:"source,omitempty"`
	// Changes counts the objects changed, and Publishers own them.
	Changes    int              `json:"changes"`
	Publishers []journal.Handle `json:"publishers,omitempty"`
	// Unchecked says that a rollback goes back to a commit that was not read.
	Unchecked bool `json:"restores_unread,omitempty"`
}

// DatedAhead counts the queries, committed at one Time, whose certificates had run
// out by then and were valid when they were signed. Either the server's clock had
// been ahead, or the queries were committed late. Commit is the first of them.
type DatedAhead struct {
	Commit      objstore.ID `json:"commit"`
	Time        time.Time   `json:"time"`
	SigningTime time.Time   `json:"signing_time"`
	Queries     int         `json:"queries"`

	sequence uint64
}

func (d DatedAhead) String() string {
	return fmt.Sprintf("%.12s %s %d in all; the first was signed at %s", d.Commit, phrase.Stamp(d.Time), d.Queries, phrase.Stamp(d.SigningTime))
}

// How says in what way a [KeyChange] came about.
type How string

// The ways.
const (
	// Replaced is a new certificate in place. Its key may be the old one.
	Replaced How = "replaced"
	// AddedAgain is a removed handle that comes back with another key.
	AddedAgain How = "added_again"
	// TookOver is URIs whose last owner was another publisher, with another key.
	TookOver How = "took_over"
)

// A KeyChange lets another certificate speak for a handle or for URIs.
type KeyChange struct {
	Commit    objstore.ID    `json:"commit"`
	Time      time.Time      `json:"time"`
	Operator  string         `json:"operator"`
	Reason    string         `json:"reason,omitempty"`
	Publisher journal.Handle `json:"publisher"`
	How       How            `json:"how"`
	From      journal.Handle `json:"from,omitempty"`
	OldKey    objstore.Hash  `json:"old_key_sha256"`
	Key       objstore.Hash  `json:"key_sha256"`
}

func line(commit objstore.ID, at time.Time, what, operator, reason string) string {
	if reason != "" {
		reason = ": " + reason
	}
	return fmt.Sprintf("%.12s %s %s (by %s%s)", commit, phrase.Stamp(at), what, operator, reason)
}

func (k KeyChange) String() string {
	what := fmt.Sprintf("has the new key %s, after %s", k.Key, k.OldKey)
	switch {
	case k.How == AddedAgain:
		what = "was added again and " + what
	case k.How == TookOver:
		what = fmt.Sprintf("took over URIs of %s, with the key %s", k.From, k.Key)
	case k.Key == k.OldKey:
		what = "has a new certificate for the same key"
	}
	return line(k.Commit, k.Time, string(k.Publisher)+" "+what, k.Operator, k.Reason)
}

func (a Act) String() string {
	what := a.Subject
	if a.Commits > 1 {
		what = fmt.Sprintf("Observe %s in %d commits, up to %.12s", a.Source, a.Commits, a.Last)
	}
	// The subject is the server's word. This is what the commit was seen to do.
	if a.Changes > 0 {
		owners := ""
		if n := len(a.Publishers); n > 5 {
			owners = " of " + phrase.Count(n, "publisher")
		} else if n > 0 {
			owners = " of " + strings.Trim(fmt.Sprint(a.Publishers), "[]")
		}
		what += fmt.Sprintf(" [%s%s changed]", phrase.Count(a.Changes, "object"), owners)
	}
	if a.Unchecked {
		what += " [NOT compared with that commit, which is archived or unknown]"
	}
	return line(a.Commit, a.Time, what, a.Operator, a.Reason)
}

func (d Damage) String() string {
	if d.Commit.IsZero() {
		return d.Cause
	}
	return fmt.Sprintf("commit %s: %s", d.Commit, d.Cause)
}

func section[T fmt.Stringer](b *strings.Builder, title string, items []T) {
	if len(items) > 0 {
		fmt.Fprintf(b, "%s:\n", title)
		for _, item := range items {
			fmt.Fprintf(b, "  %s\n", printable.Line(item.String()))
		}
		b.WriteByte('\n')
	}
}

// maxRoutine is how many of the operator's commits that change no object are
// shown unasked. A registry has one for each of its publishers.
const maxRoutine = 20

// Text lays the report out for a terminal, with the verdict last.
func (r *Report) Text(verbose bool) string {
	var b strings.Builder
	section(&b, "Changes of the server's signing key", r.Rotations)
	r.writeOrigins(&b)
	section(&b, "Changes of a publisher's certificate", r.KeyChanges)
	var acts []Act
	title, routine := "The operator's commits", 0
	for _, a := range slices.Backward(r.Operator) {
		isAlwaysShown := a.Changes > 0 || a.Kind == journal.KindHold || a.Kind == journal.KindAddress
		if !isAlwaysShown {
			routine++
		}
		if verbose || isAlwaysShown || routine <= maxRoutine {
			acts = append(acts, a)
		}
	}
	slices.Reverse(acts)
	if len(acts) < len(r.Operator) {
		title += fmt.Sprintf(" (--verbose adds %d earlier ones that changed no object)", len(r.Operator)-len(acts))
	}
	section(&b, title, acts)
	section(&b, "Content that no publisher signed", r.Unsigned)
	section(&b, "Queries that had expired by their commit's date (the server's clock had been ahead, or they were committed late)", r.DatedAhead)
	r.writeResumed(&b)
	r.writeStart(&b)
	r.writeCounts(&b)
	if r.OK {
		r.writeShortPins(&b)
		fmt.Fprintf(&b, "No damage, up to commit %.12s of %s. To detect a rewrite, next time add:\n", r.Head, phrase.Stamp(r.Time))
		fmt.Fprintf(&b, "  --pin-server-key %s --pin-commit %s", r.ServerKey, r.Chain)
		if !r.SerialCommit.IsZero() {
			fmt.Fprintf(&b, " --pin-commit %s", r.SerialCommit)
		} else if r.Checkpoints > 0 {
			fmt.Fprintf(&b, " --pin-commit %s", r.Head) // after a later cut, the chain value alone will not do
		}
		return b.String() + "\n"
	}
	section(&b, "DAMAGE", r.Damage)
	if r.MoreDamage > 0 {
		fmt.Fprintf(&b, "And %d more.\n", r.MoreDamage)
	}
	if !r.Complete {
		b.WriteString("The history could not be read to its end, so the rest and the pins are unchecked.\n")
	}
	return strings.TrimRight(b.String(), "\n") + "\n"
}

func (r *Report) writeCounts(b *strings.Builder) {
	fmt.Fprintf(b, "Checked %s, %d of them against a publisher's signed query.\n", phrase.Count(r.Commits, "commit"), r.Queries)
	if r.SerialCommit.IsZero() {
		b.WriteString("Found no RRDP serial to check.\n\n")
		return
	}
	fmt.Fprintf(b, "Checked %s in %s: %s and %s.\n", phrase.Count(r.Serials, "RRDP serial"), phrase.Count(r.Sessions, "session"),
		phrase.Count(r.Deltas, "delta"), phrase.Count(r.Snapshots, "snapshot"))
	if r.Snapshots == 1 && r.Serials-r.ImportedDeltas > 1 {
		b.WriteString("That is the newest snapshot. --all-snapshots checks each, and reads every object once for each serial.\n")
	}
	if r.ImportedDeltas > 0 {
		fmt.Fprintf(b, "Imported deltas that lead from states before this history, and cannot be proved: %d.\n", r.ImportedDeltas)
	}
	r.writeWithheld(b)
	b.WriteByte('\n')
}

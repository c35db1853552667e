package rollback

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/rpki/check"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

// These say what internal/test/interop observes of the validators.
const (
	limits = `A rollback is a new commit and a higher serial; history keeps the mistake.
It repairs a wipe, a broken publication that validators never accepted, and
anything not yet in a serial. It cannot take back a valid newer manifest, or
renew an expired one: only the CA can, by issuing again. An rpki-client that
first saw a manifest while its files were missing also waits for the next one.
`
	supersededAdvice = `Routinator and rpki-client with a cache keep the newer manifest and its objects,
and ignore the restored one. FORT and fresh validators take the restored one.
They disagree until the CA publishes again, so correct the mistake at the CA.
`
)

// Text describes the preview to an operator. A list shows up to limit lines, or
// with 0 all of them.
func (p *Preview) Text(limit int) string {
	var b strings.Builder
	section := func(title string, lines []string, advice string) {
		fmt.Fprintf(&b, "\n%s\n", title)
		for i, line := range lines {
			if i == limit && limit > 0 && len(lines) > limit+1 {
				fmt.Fprintf(&b, "  and %d more (--full lists them)\n", len(lines)-limit)
				break
			}
			fmt.Fprintf(&b, "  %s\n", line)
		}
		b.WriteString(advice)
	}
	who := cmp.Or(string(p.Publisher), "all publishers")
	if p.Held {
		who = "the held commits of " + phrase.Count(len(p.Publishers), "publisher") + ","
	}
	fmt.Fprintf(&b, "Roll back %s to commit %.12s of %s.\n", who, p.To, phrase.Stamp(p.ToTime))
	if p.Skipped > 0 {
		fmt.Fprintf(&b, "Left alone for having another owner now than then, or none: %s.\n", phrase.Count(p.Skipped, "URI"))
	}
	if len(p.Omitted) > 0 {
		fmt.Fprintf(&b, "Not restored, as the server's limits on names and sizes refuse them: %s, such as %s.\n", phrase.Count(len(p.Omitted), "object"), p.Omitted[0])
	}
	if len(p.Changes) == 0 {
		return b.String() + "Nothing would change.\n"
	}

	counts := map[string]int{}
	lines := each(p.Changes, func(c history.Change) string {
		verb := map[string]string{"published": "restore", "replaced": "revert", "withdrew": "withdraw"}[c.Verb()]
		counts[verb]++
		return fmt.Sprintf("%-8s %s", verb, c.URI)
	})
	section(fmt.Sprintf("Objects: %d restored, %d reverted, %d withdrawn", counts["restore"], counts["revert"], counts["withdraw"]), lines, "")
	section(fmt.Sprintf("ROA payloads: %d gained, %d lost (as published, not validated)", len(p.Payloads.Gained), len(p.Payloads.Lost)),
		each(p.Payloads.Statements(), func(s rpki.Statement) string { return s.Text }), "")
	if len(p.Expired) > 0 {
		section("Warning: expired objects would be restored", each(p.Expired, func(e check.Expiry) string {
			return fmt.Sprintf("%s expired at %s", e.URI, phrase.Stamp(e.Time))
		}), "Validators refuse an expired object, and with a manifest or a CRL all that it covers.\n")
	}
	if len(p.Superseded) > 0 {
		section("Warning: validators have already seen these manifests superseded", each(p.Superseded, func(s Superseded) string {
			return fmt.Sprintf("%s goes back to number %s, but serial %d had %s (next update %s)", s.URI, s.Number, s.Serial, s.Newer, phrase.Stamp(s.Until))
		}), supersededAdvice)
	}
	if len(p.Withdrawn) > 0 {
		section("Warning: what an operator has withdrawn would be restored", each(p.Withdrawn, func(uri journal.URI) string { return string(uri) }),
			"If these are to stay away, run \"pubgit withdraw\" again afterwards.\n")
	}
	if p.Freeze {
		section("To be frozen, so that the CA cannot repeat the damage", p.deadlines(),
			"A frozen CA cannot renew its manifests. Thaw it before they expire: pubgit publisher thaw\n")
	} else {
		section("Not to be frozen, so the CA's next sync can undo the rollback", p.deadlines(), "")
	}
	b.WriteString(p.holdText())
	if p.Held {
		return b.String() // none of the limits applies
	}
	return b.String() + "\n" + limits
}

// Outcome tells the operator what was done, and what is left to do.
func (p *Preview) Outcome(r Result) []string {
	done := fmt.Sprintf("Rolled back in commit %.12s. Validators get it with the next RRDP serial.", r.Commit)
	switch {
	case r.StillHeld:
		done = fmt.Sprintf(`Rolled back in commit %.12s. The hold goes on: see "pubgit status".`, r.Commit)
	case p.Hold != nil && p.Hold.Commits > 0:
		done = fmt.Sprintf("Rolled back in commit %.12s, and the hold has ended.", r.Commit)
	case p.Hold != nil:
		done = fmt.Sprintf(`Rolled back in commit %.12s. Validators get it after "pubgit rrdp release".`, r.Commit)
	}
	if !p.Freeze {
		return []string{done}
	}
	if p.Held && r.Publishers != len(p.Publishers) {
		return []string{done, fmt.Sprintf(`By then it was %s. They are frozen, and "pubgit status" says when their manifests expire.`, phrase.Count(r.Publishers, "publisher")),
			"Once the cause is fixed: pubgit publisher thaw --all"}
	}
	frozen, thaw := phrase.Count(len(p.Publishers), "publisher")+", of which the most urgent is", "--all"
	if len(p.Publishers) == 1 {
		frozen, thaw = "publisher", string(p.Publishers[0].Handle)
	}
	return []string{done, fmt.Sprintf("Froze %s %s.", frozen, p.deadlines()[0]), "Once the cause is fixed: pubgit publisher thaw " + thaw}
}

// deadlines says when each publisher's first manifest expires, soonest first.
func (p *Preview) deadlines() []string {
	sorted := slices.Clone(p.Publishers)
	slices.SortStableFunc(sorted, func(a, b Publisher) int {
		if x, y := a.FirstExpiry.Time, b.FirstExpiry.Time; !x.IsZero() && !y.IsZero() {
			return x.Compare(y)
		}
		return b.FirstExpiry.Time.Compare(a.FirstExpiry.Time) // those without come last
	})
	return each(sorted, func(pub Publisher) string {
		switch at := pub.FirstExpiry.Time; {
		case at.IsZero():
			return fmt.Sprintf("%s: has no manifest", pub.Handle)
		case at.After(p.Time):
			left := strings.TrimSuffix(max(at.Sub(p.Time), time.Minute).Truncate(time.Minute).String(), "0s")
			return fmt.Sprintf("%s: first manifest expires at %s, in %s", pub.Handle, phrase.Stamp(at), left)
		default:
			return fmt.Sprintf("%s: first manifest expired at %s", pub.Handle, phrase.Stamp(at))
		}
	})
}

func each[T any](items []T, line func(T) string) []string {
	lines := make([]string, len(items))
	for i, item := range items {
		lines[i] = line(item)
	}
	return lines
}

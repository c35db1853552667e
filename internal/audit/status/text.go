package status

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"

	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
)

// shownOfEach keeps a registry's status on one screen. JSON has them all.
const shownOfEach = 20

func (s *Status) when(t time.Time) string {
	return t.UTC().Format(time.RFC3339) + " (" + humanize.RelTime(t, s.Time, "ago", "from now") + ")"
}

func (s *Status) expiry(p *Publisher) string {
	switch {
	case p.ManifestExpires.IsZero():
		return "no manifest"
	case p.ManifestExpires.Before(s.Time):
		return "a manifest expired " + s.when(p.ManifestExpires)
	}
	return "a manifest expires " + s.when(p.ManifestExpires)
}

// WriteText prints the status for a person.
func (s *Status) WriteText(w io.Writer) error {
	out := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	row := func(name, value string) {
		_, _ = fmt.Fprintf(out, "%s\t%s\n", name, printable.Line(value)) // buffered until Flush
	}
	row("server", map[bool]string{true: "running", false: "stopped"}[s.Serving])
	s.holdRows(row)
	someRows(row, "LOSS", len(s.MassWithdrawals), func(i int) string { return s.MassWithdrawals[i].String() })
	if s.CountingLosses {
		row("loss", "not counted yet")
	}
	s.addressRows(row)
	if c := s.Cluster; c != nil {
		row("store", strings.TrimSuffix(c.Store+"; "+c.Problem, "; "))
		row("cluster", c.Summary())
	}
	row("journal", fmt.Sprintf("%s; the newest is %.12s, of %s", phrase.Count(s.Commits, "commit"), s.Commit, s.when(s.CommitTime)))
	if s.Archived != nil {
		row("archive", s.Archived.String())
	}
	s.ObserverRows(row)
	if s.Session == "" && s.Observer == nil {
		row("serial", "none yet; the server makes the first")
	} else if s.Session != "" {
		row("serial", fmt.Sprintf("%d of session %s, made %s", s.Serial, s.Session, s.when(s.SerialTime)))
	}
	row("lag", (time.Duration(s.LagSeconds) * time.Second).String())
	s.publicRows(row)
	row("content", fmt.Sprintf("%s, %s, %s", phrase.Count(s.Publishers, "publisher"), phrase.Count(s.Objects, "object"), humanize.Bytes(uint64(s.Bytes))))
	s.Validators.EachRow(shownOfEach, row)
	row("disk", humanize.Bytes(s.DiskFreeBytes)+" free of "+humanize.Bytes(s.DiskBytes))
	s.bpkiRows(row)
	s.witnessRows(row)
	s.damageRows(row)

	list := func(name string, publishers []*Publisher, why func(*Publisher) string) {
		if len(publishers) == 0 {
			row(name, "none")
		}
		for i, p := range publishers {
			if i == shownOfEach {
				row(name, fmt.Sprintf("and %d more; see --json", len(publishers)-i))
				break
			}
			row(name, string(p.Handle)+": "+why(p))
		}
	}
	list("frozen", s.Frozen, func(p *Publisher) string {
		return strings.TrimSuffix(fmt.Sprintf("since %s; %s; %s", s.when(p.Freeze.Since), s.expiry(p), p.Freeze.Reason), "; ")
	})
	list("flagged", s.Flagged, func(p *Publisher) string {
		return fmt.Sprintf("commit %.12s, %s: %s", p.FlaggedCommit, p.Flags[0].Code, p.Flags[0].Text)
	})
	s.refusalRows(row)
	list("silent", s.Silent, func(p *Publisher) string { return "last heard " + s.when(p.LastContact) })
	list("near expiry", s.Expiring, s.expiry)
	return out.Flush()
}

// addressRows says where publishers and validators are sent. An observer has neither.
func (s *Status) addressRows(row func(name, value string)) {
	if s.ServiceBase == "" || s.Observer != nil && s.Session == "" {
		return
	}
	row("service", s.ServiceBase+ServicePath+"HANDLE/")
	for _, former := range s.FormerServiceBases {
		row("service, before", former+ServicePath+"HANDLE/")
	}
	row("RRDP", s.NotificationURL)
	for _, base := range append([]journal.Base{s.RsyncBase}, s.MoreRsyncBases...) {
		row("rsync", string(base))
	}
}

// shownMended is how many of the latest mended things the text names.
const shownMended = 3

func (s *Status) damageRows(row func(name, value string)) {
	d := s.Damage
	summary := "none found"
	if d.Found > 0 {
		summary = fmt.Sprintf("%d found, %d mended, %d unmended", d.Found, d.Mended, len(d.Unmended))
	}
	if len(d.Unmended) > 0 {
		summary += `; run "pubgit repair"`
	}
	if !d.Scrubbed.IsZero() {
		summary += "; last scrub " + s.when(d.Scrubbed)
	}
	row("damage", summary)
	for _, f := range d.Recent[max(0, len(d.Recent)-shownMended):] {
		row("mended", f.String())
	}
	someRows(row, "UNMENDED", len(d.Unmended), func(i int) string { return d.Unmended[i].String() })
	someRows(row, "WITHHELD", len(s.Withheld), func(i int) string { return string(s.Withheld[i]) + " is lost, and left out of RRDP" })
}

func someRows(row func(name, value string), name string, count int, text func(i int) string) {
	for i := range min(count, shownOfEach) {
		row(name, text(i))
	}
	if count > shownOfEach {
		row(name, fmt.Sprintf("and %d more; see --json", count-shownOfEach))
	}
}

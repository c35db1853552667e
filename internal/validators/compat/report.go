package compat

import (
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

// maxNamed bounds the objects that a [Report] names.
const maxNamed = 1000

// A Report says what in a repository endangers it with validators.
type Report struct {
	SnapshotBytes int64 `json:"snapshot_bytes"`
	// SnapshotWarning is set if the snapshot nears or passes what they download.
	SnapshotWarning string `json:"snapshot_warning,omitempty"`
	// UnfitCount counts the objects that break the default rules, and Unfit has the
	// first of them.
	UnfitCount int     `json:"unfit_count"`
	Unfit      []Unfit `json:"unfit"`
}

// An Unfit is a stored object that the default rules would refuse.
type Unfit struct {
	URI journal.URI `json:"uri"`
	// Publisher is empty if nobody owns it.
	Publisher journal.Handle `json:"publisher,omitempty"`
	Problem   string         `json:"problem"`
}

// Survey looks at every object. It goes by the default rules: to relax the
// server's does not change what validators take.
func Survey(s *journal.State, warnFrom int64) (Report, error) {
	all, err := s.Footprint("")
	if err != nil {
		return Report{}, err
	}
	r := Report{SnapshotBytes: all.SnapshotBytes(), SnapshotWarning: SnapshotWarning(all.SnapshotBytes(), warnFrom), Unfit: []Unfit{}}
	for o, err := range s.Objects("") {
		if err != nil {
			return Report{}, err
		}
		if err := r.add(s, o); err != nil {
			return Report{}, err
		}
	}
	return r, nil
}

func (r *Report) add(s *journal.State, o journal.Object) error {
	_, size, err := o.Stat()
	if err != nil {
		return err
	}
	if Defaults().fault(o.URI, "", size) == nil {
		return nil
	}
	if size == 0 && isLost(o) {
		return nil // it is reported as damage
	}
	owner, err := s.Owner(o.URI)
	if err != nil {
		return err
	}
	base, _ := s.Config().RsyncBaseOf(o.URI) // without one, all its directories are judged
	if owner != "" {
		p, err := s.Publisher(owner)
		if err != nil {
			return err
		}
		base = p.Base
	}
	r.judge(o.URI, size, owner, base)
	return nil
}

func (r *Report) judge(uri journal.URI, size int64, owner journal.Handle, base journal.Base) {
	fault := Defaults().fault(uri, base, size)
	if fault == nil {
		return
	}
	r.UnfitCount++
	if len(r.Unfit) < maxNamed {
		r.Unfit = append(r.Unfit, Unfit{uri, owner, fault.Error()})
	}
}

// A Tally is a [Survey] of objects that are in no journal yet.
type Tally struct {
	report Report
	all    journal.Footprint
}

// Add looks at one object, given its owner and the owner's base.
func (t *Tally) Add(uri journal.URI, size int64, owner journal.Handle, base journal.Base) {
	t.report.judge(uri, size, owner, base)
	t.all.Objects++
	t.all.URIBytes += int64(len(uri))
	t.all.Base64Bytes += int64(base64.StdEncoding.EncodedLen(int(size)))
}

// Report warns of the snapshot only if it is too large for a validator.
func (t *Tally) Report() Report {
	r := t.report
	r.SnapshotBytes = t.all.SnapshotBytes()
	r.SnapshotWarning = SnapshotWarning(r.SnapshotBytes, FORTMaxFileBytes)
	return r
}

// Warnings returns what to tell an operator who has imported the objects.
func (r Report) Warnings() (warnings []string) {
	const shown = 10
	if r.SnapshotWarning != "" {
		warnings = append(warnings, r.SnapshotWarning)
	}
	for _, u := range r.Unfit[:min(shown, len(r.Unfit))] {
		warnings = append(warnings, fmt.Sprintf("validators may drop the whole repository over %.300s: %s", u.URI, u.Problem))
	}
	if r.UnfitCount > shown {
		warnings = append(warnings, fmt.Sprintf(`and over %s; after the import, "pubgit status --json" lists them`, phrase.Count(r.UnfitCount-shown, "more object")))
	}
	return warnings
}

// SnapshotWarning returns what to tell the operator of a snapshot's size, if that
// is warnFrom or more.
func SnapshotWarning(size, warnFrom int64) string {
	if size < warnFrom {
		return ""
	}
	return fmt.Sprintf("the snapshot has %s; FORT downloads none over %s by default, and rpki-client none over %s",
		humanize.Bytes(uint64(size)), humanize.Bytes(FORTMaxFileBytes), humanize.IBytes(RPKIClientMaxFileBytes))
}

// EachRow gives the lines of "pubgit status", with up to shown objects.
func (r Report) EachRow(shown int, row func(name, value string)) {
	if r.SnapshotWarning != "" {
		row("snapshot", r.SnapshotWarning)
	}
	for _, u := range r.Unfit[:min(shown, len(r.Unfit))] {
		row("unfit", fmt.Sprintf("%s: %s", u.URI, u.Problem))
	}
	if r.UnfitCount > shown {
		row("unfit", fmt.Sprintf("and %d more; see --json", r.UnfitCount-shown))
	}
}

func isLost(o journal.Object) bool {
	_, err := o.Bytes()
	return errors.Is(err, damage.ErrLost)
}

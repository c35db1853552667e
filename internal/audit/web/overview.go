package web

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"example.org/pubgit/internal/audit/githttp"
	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/codec/sshsig"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/journal"
)

type overviewPage struct {
	Status *status.Status
	Head   *journal.Commit
	Config journal.Config
	Lag    time.Duration
	// Late, DiskLow and CertificateEnds need attention, as do the Concerns.
	Late, DiskLow, CertificateEnds bool
	// SourceProblem and SourceFlags do too, for an observer.
	SourceProblem string
	SourceFlags   []status.SourceFlag
	Concerns      []concern
	Chart         *chart
	Recent        *commitList
	// Clone and Verify are commands.
	Clone, Verify, Fingerprint string
	// Observed is set if the journal records someone else's repository.
	Observed *journal.Commit
}

// DiskFree is the room left for the journal.
func (p overviewPage) DiskFree() string { return humanize.Bytes(p.Status.DiskFreeBytes) }

// Losses are the mass withdrawals, of which the repository's is the first.
func (p overviewPage) Losses() excerpt[loss.Withdrawal] {
	return excerptOf(p.Status.MassWithdrawals, 5)
}

// KeyConcerns are the BPKI keys that are away, or are yet to be retired.
func (p overviewPage) KeyConcerns() []status.BPKIKey {
	return slices.DeleteFunc(slices.Clone(p.Status.BPKI), func(k status.BPKIKey) bool { return k.Current && k.Problem == "" })
}

// A concern is the publishers in one state that needs attention.
type concern struct {
	State string
	excerpt[*status.Publisher]
}

// states are the concerns, most pressing first.
var states = []string{"flagged", "failing", "frozen", "expiring", "silent"}

func inState(st *status.Status, state string) (_ []*status.Publisher, known bool) {
	list, known := map[string][]*status.Publisher{"": st.All, "flagged": st.Flagged, "failing": st.Failing, "frozen": st.Frozen, "expiring": st.Expiring, "silent": st.Silent}[state]
	return list, known
}

func (s *site) overview(r *http.Request) (*response, error) {
	st, err := s.Status()
	if err != nil {
		return nil, err
	}
	head := s.Journal.Head()
	scheme := "http://"
	if r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https" {
		scheme = "https://"
	}
	p := overviewPage{
		Status: st, Head: head.Commit(), Observed: s.Journal.Observed(), Config: head.Config(), Lag: time.Duration(st.LagSeconds) * time.Second,
		DiskLow:         st.DiskFreeBytes < st.DiskBytes/20,
		CertificateEnds: !st.CertificateExpires.IsZero() && time.Until(st.CertificateExpires) < 90*24*time.Hour,
		Clone:           shellCommand("git", "clone", scheme+r.Host+strings.TrimSuffix(r.Header.Get("X-Forwarded-Prefix"), "/")+githttp.Path),
		Verify:          shellCommand("pubgit", "verify", "--repo", s.Clone), Fingerprint: sshsig.Fingerprint(head.Config().SigningKey),
	}
	p.Late = p.Lag > 5*time.Minute && p.Observed == nil && st.Hold == nil
	if o := st.Observer; o != nil {
		p.SourceProblem, p.SourceFlags = o.Problem(), o.Flags
	}
	for _, state := range states {
		if list, _ := inState(st, state); len(list) > 0 {
			p.Concerns = append(p.Concerns, concern{state, excerptOf(list, 5)})
		}
	}
	p.Chart, err = s.chart(r, "")
	if err != nil {
		return nil, err
	}
	p.Recent, err = s.commits(r.Context(), history.Filter{}, 10)
	if err != nil {
		return nil, err
	}
	return page(s, "overview", frame{Title: "Overview", Section: "overview"}, p)
}

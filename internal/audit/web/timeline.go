package web

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/internal/text/when"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A commitList is the newest commits that meet a filter.
type commitList struct {
	Rows []commitRow
	More bool
}

type commitRow struct {
	*history.Entry
	// Summary is the subject, without what the row shows elsewhere.
	Summary string
	// Says is what met the filter, or else what became of ROA payloads.
	Says excerpt[rpki.Statement]
	// Cut says that Says.More is a lower bound.
	Cut     bool
	Changed bool
}

const (
	rowStatements = 3
	// rowROAs is the most ROAs that are decoded for a row.
	rowROAs = 128
)

func summary(e *history.Entry) string {
	if e.Kind != journal.KindQuery {
		return e.Subject
	}
	return strings.TrimSuffix(strings.TrimPrefix(e.Subject, string(e.Publisher)+": "), " (flagged)")
}

func (s *site) commits(ctx context.Context, f history.Filter, limit int) (*commitList, error) {
	list := new(commitList)
	for e, err := range s.History.Log(ctx, f) {
		if err != nil {
			return nil, err
		}
		list.More = len(list.Rows) == limit
		if list.More {
			break
		}
		row := commitRow{Entry: e, Summary: summary(e), Cut: e.MoreMatches, Changed: len(e.Changes) > 0}
		var matched []rpki.Statement
		for _, m := range e.Matches {
			matched = append(matched, m.Statement)
		}
		row.Says = excerptOf(matched, rowStatements)
		if len(matched) == 0 {
			row.Says, err = s.payloadsOf(e)
			if err != nil {
				return nil, err
			}
		}
		e.Changes = nil // there may be very many
		list.Rows = append(list.Rows, row)
	}
	return list, nil
}

func (s *site) payloadsOf(e *history.Entry) (says excerpt[rpki.Statement], err error) {
	if known, ok := s.payloads.Get(e.Commit); ok {
		return known, nil
	}
	roas := slices.DeleteFunc(slices.Clone(e.Changes), func(c history.Change) bool { return !strings.HasSuffix(string(c.URI), rpki.KindROA.Extension()) })
	if len(roas) > rowROAs {
		return says, nil
	}
	var tally history.Tally
	for _, c := range roas {
		var versions [2]*rpki.Description
		for i, hash := range []objstore.Hash{c.OldHash, c.Hash} {
			var err error
			versions[i], err = s.History.DescribeHash(hash)
			if err != nil {
				return says, err
			}
		}
		tally.Change(c.URI, versions[0], versions[1])
	}
	says = excerptOf(tally.Payloads().Statements(), rowStatements)
	s.payloads.Add(e.Commit, says)
	return says, nil
}

var kinds = []journal.Kind{journal.KindQuery, journal.KindRollback, journal.KindWithdrawal, journal.KindHold, journal.KindAddress, journal.KindPublisher, journal.KindImport, journal.KindObserved, journal.KindKeyRotation, journal.KindBPKI, journal.KindCheckpoint, journal.KindInit}

// parseFilter reads the parameters that "pubgit log" has as flags, and says which it may have misread.
func (s *site) parseFilter(values url.Values, now time.Time) (f history.Filter, doubts []string, err error) {
	read := func(name string, parse func(string) error) {
		if text := strings.TrimSpace(values.Get(name)); text != "" {
			if problem := parse(text); problem != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, problem))
			}
		}
	}
	read("publisher", func(s string) (err error) { f.Publisher, err = journal.ParseHandle(s); return })
	read("prefix", func(s string) (err error) { f.Prefix, err = history.ParsePrefix(s); return })
	read("asn", func(s string) (err error) { f.ASN = new(rpki.ASN); *f.ASN, err = rpki.ParseASN(s); return })
	read("hash", func(text string) (err error) { f.Hash, err = s.History.HashOf(text); return })
	readTime := func(name string) (r when.Reading) {
		read(name, func(s string) (err error) { r, err = when.Read(s, now); return })
		if doubt := r.Doubt(); doubt != "" {
			doubts = append(doubts, doubt)
		}
		return r
	}
	f.Since, f.Until = readTime("since").Time, readTime("until").Last
	read("before", func(s string) (err error) { f.Before, err = strconv.ParseUint(s, 10, 63); return })
	read("after", func(s string) (err error) { f.After, err = strconv.ParseUint(s, 10, 63); return })
	read("kind", func(s string) error {
		f.Kind = journal.Kind(s)
		if !slices.Contains(kinds, f.Kind) {
			return fmt.Errorf("%.40q is not a kind of commit", s)
		}
		return nil
	})
	f.URI, f.Flagged = strings.TrimSpace(values.Get("uri")), values.Get("flagged") != ""
	return f, doubts, err
}

type timelinePage struct {
	Form  url.Values
	Kinds []journal.Kind
	// Filters describes those in force.
	Filters       []string
	Problem       string
	Coverage      *coverage
	Commits       *commitList
	Newest, Older string
}

func (s *site) timeline(r *http.Request) (*response, error) {
	p := timelinePage{Form: r.URL.Query(), Kinds: kinds}
	at := frame{Title: "Timeline", Section: "timeline"}
	for _, name := range []string{"publisher", "prefix", "asn", "uri", "hash", "kind", "since", "until", "after"} {
		if value := p.Form.Get(name); value != "" {
			p.Filters = append(p.Filters, name+" "+printable.Excerpt(value, 200))
		}
	}
	// The server's own zone means nothing to a visitor.
	f, doubts, err := s.parseFilter(p.Form, time.Now().UTC())
	if f.Flagged {
		p.Filters = append(p.Filters, "flagged")
	}
	if err != nil {
		// The form comes back, so that it can be corrected.
		p.Problem = strings.ReplaceAll(err.Error(), "\n", "; ")
		response, err := page(s, "timeline", at, p)
		response.status = http.StatusBadRequest
		return response, err
	}
	p.Coverage, err = s.coverageOf(r, f)
	if err != nil {
		return nil, err
	}
	p.Commits, err = s.commits(r.Context(), f, pageSize)
	if err != nil {
		return nil, err
	}
	if len(p.Commits.Rows) == 0 {
		more, err := s.History.Doubts(r.Context(), history.LogRequest{Filter: f})
		if err != nil {
			return nil, err
		}
		doubts = append(doubts, more...)
	}
	p.Problem = strings.Join(doubts, "; ")
	if p.Commits.More {
		p.Older = changed(r.URL, "before", strconv.FormatUint(p.Commits.Rows[pageSize-1].Sequence, 10))
	}
	if f.Before > 0 {
		p.Newest = changed(r.URL, "before", "")
	}
	return page(s, "timeline", at, p)
}

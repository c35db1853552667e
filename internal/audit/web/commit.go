package web

import (
	"fmt"
	"net/http"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A changeList is one page of a decoded diff.
type changeList struct {
	Total int
	// Counted is false if too many ROAs changed for Payloads.
	Counted      bool
	Payloads     excerpt[rpki.Statement]
	Gained, Lost int
	Rows         []changeRow
	Pager        pager
}

type changeRow struct {
	history.Change
	// Dir is set where it differs from that of the row before.
	Dir  journal.Base
	Says excerpt[rpki.Statement]
}

func changeListOf(r *http.Request, w history.Window, changes []history.Change, totals history.Totals) (list changeList, err error) {
	list.Total = totals.TotalChanges
	if p := totals.Payloads; p != nil {
		list.Counted, list.Payloads, list.Gained, list.Lost = true, excerptOf(p.Statements(), 20), len(p.Gained), len(p.Lost)
	}
	for i, c := range changes {
		row := changeRow{Change: c, Says: excerptOf(c.Statements, 12)}
		if i == 0 || changes[i-1].URI.Dir() != c.URI.Dir() {
			row.Dir = c.URI.Dir()
		}
		list.Rows = append(list.Rows, row)
	}
	list.Pager, err = pagerOf(r, w, list.Total, true)
	return list, err
}

type commitPage struct {
	*history.Detail
	Summary       string
	Chain         objstore.Hash
	Next          objstore.ID
	Others        excerpt[journal.Handle]
	Registrations excerpt[string]
	Diff          changeList
	// Rollback is the command that undoes the commit, if there is one.
	Rollback string
}

func (s *site) commit(r *http.Request) (*response, error) {
	w, err := window(r, pageSize)
	if err != nil {
		return nil, err
	}
	c, err := s.Journal.Resolve(r.PathValue("revision"))
	if err != nil {
		return nil, err
	}
	d, err := s.History.Show(r.Context(), c.ID.String(), w)
	if err != nil {
		return nil, err
	}
	p := commitPage{
		Detail: d, Summary: summary(&d.Entry), Chain: c.Chain, Rollback: rollbackCommand(c),
		Others: excerptOf(d.Affected, pageSize), Registrations: excerptOf(d.Registration, pageSize),
	}
	if !d.RolledBackBy.IsZero() {
		p.Rollback = ""
	}
	p.Diff, err = changeListOf(r, w, d.Changes, d.Totals)
	if err != nil {
		return nil, err
	}
	if c.Sequence < s.Journal.Head().Commit().Sequence {
		next, err := s.Journal.CommitAt(c.Sequence + 1)
		if err != nil {
			return nil, err
		}
		p.Next = next.ID
	}
	return page(s, "commit", frame{Title: fmt.Sprintf("Commit %.12s", c.ID), Section: "timeline"}, p)
}

// rollbackCommand returns the command that undoes a commit, or "" for a kind of commit
// that a rollback cannot undo.
func rollbackCommand(c *journal.Commit) string {
	if len(c.Changes) == 0 || (c.Kind != journal.KindQuery && c.Kind != journal.KindRollback && c.Kind != journal.KindWithdrawal) {
		return ""
	}
	// With "=", a handle that starts with a dash is still a value.
	whom := "--publisher=" + string(c.Publisher)
	if c.Publisher == "" {
		whom = "--all"
	}
	return shellCommand("pubgit", "rollback", whom, "--to", fmt.Sprintf("%.12s", c.Parent), "--reason", fmt.Sprintf("undo %.12s", c.ID))
}

package main

import (
	"cmp"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/journal"
)

type diffCmd struct {
	From      revisionRange  `arg:"" help:"The revision to compare from, or A..B for both."`
	To        revision       `arg:"" optional:"" default:"HEAD" help:"The revision to compare to. The default is HEAD."`
	Publisher journal.Handle `placeholder:"HANDLE" help:"Only this publisher's objects."`
	URI       rsyncName      `name:"uri" placeholder:"URI" help:"Only this object, or those below this directory."`
	historyFlags
}

func (*diffCmd) Help() string {
	return revisionHelp + `

Examples:

    pubgit diff serial:41 serial:42
    pubgit diff "24h ago" --publisher north`
}

func (c *diffCmd) Run(e *env) error {
	from, to, isRange := c.From.ends()
	if isRange && c.To != "HEAD" {
		return usageError("give either A..B, or two revisions")
	}
	req := history.DiffRequest{From: from.portable(), To: cmp.Or(to, c.To).portable(), Scope: history.Scope{Publisher: c.Publisher, URI: string(c.URI)}}
	return c.withSource(e, func(source ops.Source) error {
		if _, err := viewCounting(e, source, ops.Diff, req, c.jsonFlag, "No object differs."); err != nil || c.URI == "" {
			return err
		}
		return sayDoubts(e, source, history.LogRequest{Filter: history.Filter{URI: string(c.URI)}})
	})
}

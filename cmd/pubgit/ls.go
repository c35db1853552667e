package main

import (
	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/journal"
)

type lsCmd struct {
	URI       rsyncName      `arg:"" optional:"" name:"uri" help:"Only this object, or those below this directory."`
	At        revision       `placeholder:"REV" help:"The revision. The default is HEAD."`
	Publisher journal.Handle `placeholder:"HANDLE" help:"Only this publisher's objects."`
	Prefix    string         `placeholder:"PREFIX" help:"Only ROAs with a prefix that covers this prefix or address, or lies within it."`
	Exact     bool           `help:"Match --prefix exactly."`
	ASN       string         `name:"asn" placeholder:"N" help:"Only ROAs and ASPAs that name this AS."`
	historyFlags
}

func (*lsCmd) Help() string {
	return revisionHelp + `

Examples:

    pubgit ls --at "last tuesday 14:00"
    pubgit ls --at serial:42 --publisher north --json
    pubgit ls --repo journal --prefix 192.0.2.0/24 --at "2h ago"
    pubgit ls rsync://rpki.example/repo/north/`
}

func (c *lsCmd) Run(e *env) error {
	route, err := parseRoute(c.Prefix, c.Exact, c.ASN)
	if err != nil {
		return usageError(err.Error())
	}
	req := history.ListRequest{At: c.At.portable(), Route: route, Scope: history.Scope{Publisher: c.Publisher, URI: string(c.URI)}}
	return c.withSource(e, func(source ops.Source) error {
		shown, err := viewCounting(e, source, ops.List, req, c.jsonFlag, "No objects.")
		if err != nil || shown > 0 {
			return err
		}
		return sayDoubts(e, source, history.LogRequest{Filter: history.Filter{URI: string(c.URI)}})
	})
}

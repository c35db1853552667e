package main

import (
	"errors"
	"fmt"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

type logCmd struct {
	Range     revisionRange  `arg:"" optional:"" name:"rev" help:"The revision to start from, or A..B for the commits after A up to B."`
	Publisher journal.Handle `placeholder:"HANDLE" help:"Only its queries, and what operators did to it."`
	URI       rsyncName      `name:"uri" placeholder:"URI" help:"Only changes to this object, or below this directory."`
	Hash      objectHash     `placeholder:"SHA256" help:"Only commits that published or removed this object."`
	Prefix    string         `placeholder:"PREFIX" help:"Only where a ROA gained or lost a prefix that covers this prefix or address, or lies within it."`
	Exact     bool           `help:"Match --prefix exactly."`
	ASN       string         `name:"asn" placeholder:"N" help:"Only where a ROA or an ASPA gained or lost something that names this AS."`
	Kind      string         `enum:",init,query,publisher,rollback,withdrawal,import,observed,bpki,key-rotation,checkpoint,hold,address" default:"" placeholder:"KIND" help:"Only init, query, publisher, rollback, withdrawal, import, observed, bpki, key-rotation, checkpoint, hold or address commits."`
	Flagged   bool           `help:"Only commits that --check flagged."`
	Since     moment         `placeholder:"TIME" help:"Only commits at or after this time."`
	Until     moment         `placeholder:"TIME" help:"Only commits at or before this time. A day counts whole."`
	Limit     uint32         `short:"n" placeholder:"N" help:"Stop after N commits."`
	Patch     bool           `short:"p" help:"Decode every change."`
	historyFlags
}

const revisionHelp = `A REV is a commit id or its prefix, HEAD~3, serial:N, serial:SESSION:N, or a time: 2026-01-31T12:00Z, "2h ago", "last tuesday 14:00 CET", or as date and git log print it. A time without a zone is UTC; "14:00 local" is in this machine's zone.`

func (*logCmd) Help() string {
	return revisionHelp + `

Examples:

    pubgit log --prefix 192.0.2.0/24
    pubgit log --publisher north --since "2h ago" --patch
    pubgit log --flagged -n 10
    pubgit log serial:41..serial:42 --json`
}

// parseRoute reads the flags --prefix, --exact and --asn.
func parseRoute(prefix string, exact bool, asn string) (route history.Route, err error) {
	route.Exact = exact
	if prefix != "" {
		route.Prefix, err = history.ParsePrefix(prefix)
		if err != nil {
			return route, fmt.Errorf("--prefix: %w", err)
		}
	} else if exact {
		return route, errors.New("--exact needs --prefix")
	}
	if asn == "" {
		return route, nil
	}
	number, err := rpki.ParseASN(asn)
	if err != nil {
		return route, fmt.Errorf("--asn: %w", err)
	}
	route.ASN = &number
	return route, nil
}

func (c *logCmd) filter() (f history.Filter, err error) {
	route, err := parseRoute(c.Prefix, c.Exact, c.ASN)
	if err != nil {
		return f, err
	}
	f = history.Filter{
		Publisher: c.Publisher, Kind: journal.Kind(c.Kind), Flagged: c.Flagged, URI: string(c.URI), Since: c.Since.reading().Time, Until: c.Until.reading().Last,
		Prefix: route.Prefix, Exact: route.Exact, ASN: route.ASN,
	}
	return f, nil
}

func (c *logCmd) Run(e *env) error {
	f, err := c.filter()
	if err != nil {
		return usageError(err.Error())
	}
	req := history.LogRequest{Filter: f, Range: c.Range.portable(), Limit: int(c.Limit), Patch: c.Patch, Brief: !c.JSON}
	return c.withSource(e, func(source ops.Source) error { return c.print(e, source, req) })
}

// wholeHash is zero without --hash.
func (c *logCmd) wholeHash(e *env, source ops.Source) (objstore.Hash, error) {
	if whole, err := objstore.ParseHash(string(c.Hash)); err == nil || c.Hash == "" {
		return whole, nil
	}
	data, err := ask(e, source, ops.Cat, history.ObjectRequest{Name: string(c.Hash)})
	return objstore.Sum(data), err
}

func (c *logCmd) print(e *env, source ops.Source, req history.LogRequest) (err error) {
	req.Filter.Hash, err = c.wholeHash(e, source)
	if err != nil {
		return err
	}
	shown, err := viewCounting(e, source, ops.Log, req, c.jsonFlag, "No commit matches.")
	if err == nil && shown == 0 {
		err = sayDoubts(e, source, req)
	}
	if err != nil || (shown > 0 && shown == req.Limit) {
		return err
	}
	cut, err := ask(e, source, ops.ArchivedPart, req)
	if errors.Is(err, ops.ErrOtherVersion) {
		return nil // such a server cannot have archived anything
	}
	if cut != nil {
		advice := "Give --archive for each place, from the one that you need to the newest."
		if len(cut.Archives) == 0 {
			advice = `Run "git fetch --unshallow" in it.`
		}
		e.say("Older commits were not searched: the " + cut.String() + ". " + advice)
	}
	return err
}

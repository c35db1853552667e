package main

import (
	"errors"

	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/rollback"
	"example.org/pubgit/journal"
)

type rollbackCmd struct {
	To        revision       `placeholder:"REV" help:"The last good revision."`
	Publisher journal.Handle `placeholder:"HANDLE" help:"The publisher to roll back."`
	All       bool           `help:"Roll back every publisher."`
	Held      bool           `help:"Roll back the publishers whose loss is being held, to what validators have. It needs no --to."`
	DryRun    bool           `help:"Only show the preview."`
	Yes       bool           `short:"y" help:"Do not ask."`
	NoFreeze  bool           `help:"Do not freeze the publishers whose content changes."`
	Full      bool           `help:"Do not shorten the preview's lists."`
	JSON      bool           `name:"json" help:"Print the preview as a JSON object, and then the new commit as another."`
	archiveFlag
	reasonFlag
}

func (*rollbackCmd) Help() string {
	return `It shows a preview and asks. The rollback is a new commit, and reaches validators as an ordinary delta. It stops if the content changes after the preview, except with --held, which also covers what is lost meanwhile.

` + revisionHelp + `

Examples:

    pubgit rollback --publisher north --to 3f2a9c1e~1 --dry-run
    pubgit rollback --publisher north --to serial:41 --reason "wiped by a bad migration"
    pubgit rollback --all --to "20m ago" --yes
    pubgit rollback --held`
}

// previewLines is the length of each list in a preview.
const previewLines = 20

// Validate refuses a time that is yet to come. It would name the newest commit, and the
// operator would be told that nothing needs to change.
func (c *rollbackCmd) Validate() error {
	to, _ := c.To.moment()
	if r := to.reading(); r.Future() {
		return errors.New("--to " + r.Doubt())
	}
	return nil
}

func (c *rollbackCmd) checkFlags() error {
	switch {
	case c.Held && (c.All || c.Publisher != "" || c.To != "" || len(c.places()) > 0):
		return usageError("--held finds the publishers and the revision itself, so it goes without --publisher, --all, --to and --archive")
	case c.Held:
		return nil
	case c.All == (c.Publisher != ""):
		return usageError("give either --publisher or --all, or in a hold --held")
	case c.To == "":
		return usageError("--to needs a revision")
	}
	return nil
}

func (c *rollbackCmd) Run(e *env) error {
	if err := c.checkFlags(); err != nil {
		return err
	}
	p, err := call(e, ops.PreviewRollback, rollback.Request{To: c.To.portable(), Publisher: c.Publisher, Held: c.Held, Freeze: !c.NoFreeze, Archives: c.places()})
	if err != nil {
		return err
	}
	if err := c.printPreview(e, p); err != nil {
		return err
	}
	if c.DryRun || len(p.Changes) == 0 {
		return nil
	}
	if !c.Yes {
		if err := confirm(e, "Roll back?", "not rolled back"); err != nil {
			return err
		}
	}
	result, err := call(e, ops.Rollback, rollback.Order{Rollback: p.Rollback(), Held: c.Held, By: e.by(c.Reason), Archives: c.places()})
	if err != nil {
		return err
	}
	for _, line := range p.Outcome(result) {
		e.say(line)
	}
	if c.JSON {
		return printJSON(e, result)
	}
	return nil
}

func (c *rollbackCmd) printPreview(e *env, p *rollback.Preview) error {
	lines := previewLines
	if c.Full {
		lines = 0
	}
	if err := printEither(e, c.JSON, p, func() string { return p.Text(lines) }); err != nil {
		return err
	}
	return e.stdout.Flush()
}

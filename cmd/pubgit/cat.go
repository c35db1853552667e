package main

import (
	"os"

	"golang.org/x/term"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/rpki"
)

type catCmd struct {
	Name   string   `arg:"" name:"uri-or-sha256" help:"The object. A SHA-256, or its start, finds any that was ever stored, and is not archived. query.cms is the signed query of the commit --at."`
	At     revision `placeholder:"REV" help:"The revision at which it was published. For a URI, the default is HEAD."`
	Decode bool     `help:"Describe the object."`
	JSON   bool     `name:"json" help:"Describe it in JSON."`
	sourceFlags
}

func (*catCmd) Help() string {
	return revisionHelp + `

Examples:

    pubgit cat rsync://rpki.example/repo/north/AS64496.roa --decode
    pubgit cat rsync://rpki.example/repo/north/AS64496.roa --at serial:42 > old.roa
    pubgit cat query.cms --at HEAD~2 --decode`
}

func (c *catCmd) Run(e *env) error {
	if !history.IsURI(c.Name) && !history.StartsHash(c.Name) && c.Name != history.QueryName {
		return usageError("name the object by its rsync URI, or by 8 or more hex digits of its SHA-256; or name query.cms")
	}
	var data []byte
	err := c.withSource(e, func(source ops.Source) (err error) {
		data, err = ask(e, source, ops.Cat, history.ObjectRequest{Name: c.Name, At: c.At.portable()})
		return err
	})
	if err != nil {
		return err
	}
	if c.JSON {
		return printJSON(e, rpki.Describe(data))
	}
	// A publisher chose the bytes, and they could act on a terminal.
	if !c.Decode && !term.IsTerminal(int(os.Stdout.Fd())) {
		_, err := e.stdout.Write(data)
		return err
	}
	if err := e.print(rpki.Describe(data).Text()); err != nil {
		return err
	}
	e.say(rpki.Unvalidated)
	if !c.Decode {
		e.say("For the bytes themselves, redirect the output.")
	}
	return nil
}

package main

import (
	"errors"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/ops"
)

type showCmd struct {
	Name revision `arg:"" optional:"" default:"HEAD" name:"rev" help:"A revision, or an object's SHA-256 or rsync URI."`
	historyFlags
}

func (*showCmd) Help() string {
	return revisionHelp + `

Examples:

    pubgit show HEAD~3
    pubgit show serial:42 --json
    pubgit show $(sha256sum < AS64496.roa | cut -c1-64)`
}

func (c *showCmd) Run(e *env) error {
	name := string(c.Name)
	object := history.ObjectRequest{Name: name}
	if history.NamesObject(name) {
		return view(e, ops.ShowObject, object, c.historyFlags, "")
	}
	return c.withSource(e, func(source ops.Source) error {
		_, notCommit := viewCounting(e, source, ops.ShowCommit, c.Name.portable(), c.jsonFlag, "")
		if notCommit == nil || !history.StartsHash(name) {
			return notCommit
		}
		if _, notObject := viewCounting(e, source, ops.ShowObject, object, c.jsonFlag, ""); notObject != nil {
			return errors.Join(notCommit, notObject)
		}
		return nil
	})
}

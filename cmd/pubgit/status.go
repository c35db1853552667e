package main

import "example.org/pubgit/internal/ops"

type statusCmd struct {
	JSON bool `name:"json" help:"Print a JSON object."`
}

func (*statusCmd) Help() string {
	return `Example:

    pubgit status --json | jq -r '.frozen[].handle'`
}

func (c *statusCmd) Run(e *env) error {
	s, err := call(e, ops.Status, struct{}{})
	if err != nil {
		return err
	}
	if h := s.Hold; h != nil {
		h.Undo, h.Release = e.withData(h.Undo), e.withData(h.Release)
	}
	if c.JSON {
		return printJSON(e, s)
	}
	return s.WriteText(e.stdout)
}

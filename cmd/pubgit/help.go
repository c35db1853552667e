package main

import (
	"errors"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

type helpCmd struct {
	Command []string `arg:"" optional:"" help:"The command."`
}

func (*helpCmd) Help() string { return examples("pubgit help", "pubgit help publisher add") }

func (*helpCmd) leavesDataAlone() {}

func (c *helpCmd) Run(e *env) error {
	parser := newParser(new(globals), commandsFor(c.Command))
	parser.Stdout = e.stdout
	traced, err := kong.Trace(parser, c.Command)
	if err != nil {
		return err
	}
	if traced.Error != nil {
		return usageError(traced.Error.Error())
	}
	return traced.PrintUsage(false)
}

// withHelpFirst turns "publisher help" into "help publisher".
func withHelpFirst(args []string) []string {
	if len(args) < 2 || args[len(args)-1] != "help" {
		return args
	}
	group := args[:len(args)-1]
	traced, err := kong.Trace(newParser(new(globals), commandsFor(group)), group)
	if err != nil || traced.Error != nil || traced.Selected() == nil || traced.Selected().Leaf() || strings.Contains(strings.Join(group, " "), "-") {
		return args // it may be a handle, a file or a flag's value
	}
	return slices.Concat([]string{"help"}, group)
}

// seeHelp points to the help of the command that a wrong command line got as far as.
func seeHelp(err error) string {
	var path []string
	if wrong, ok := errors.AsType[*kong.ParseError](err); ok && wrong.Context != nil {
		for n := wrong.Context.Selected(); n != nil && n.Type != kong.ApplicationNode; n = n.Parent {
			path = slices.Insert(path, 0, n.Name)
		}
	}
	return `See "` + strings.Join(slices.Concat([]string{"pubgit"}, path, []string{"--help"}), " ") + `".`
}

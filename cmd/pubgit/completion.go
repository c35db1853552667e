package main

import (
	"embed"
	"os"

	"github.com/alecthomas/kong"
	kongcompletion "github.com/jotaen/kong-completion"
)

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func (*completionCmd) Help() string {
	return `Examples:

    source <(pubgit completion bash)
    pubgit completion zsh > "${fpath[1]}/_pubgit"
    pubgit completion fish > ~/.config/fish/completions/pubgit.fish`
}

// Each script asks pubgit itself, with the line so far in COMP_LINE, and offers
// files if it has nothing to say. So none needs changing when a flag does.
//
//go:embed completion
var completionScripts embed.FS

func (*completionCmd) leavesDataAlone() {}

func (c *completionCmd) Run(e *env) error {
	script, err := completionScripts.ReadFile("completion/" + c.Shell)
	if err != nil {
		return err
	}
	_, err = e.stdout.Write(script)
	return err
}

// completeIfAsked answers a shell's request, if this is one, and exits.
func completeIfAsked(parser *kong.Kong) {
	if completing() {
		kongcompletion.Register(parser)
	}
}

func completing() bool { return os.Getenv("COMP_LINE") != "" }

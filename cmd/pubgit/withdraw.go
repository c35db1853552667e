package main

import (
	"fmt"
	"strings"

	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/withdraw"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
)

type withdrawCmd struct {
	URI    rsyncName `arg:"" help:"An object's URI or, with a final slash, a directory's."`
	DryRun bool      `help:"Only show the preview."`
	Yes    bool      `short:"y" help:"Do not ask."`
	reasonFlag
}

func (*withdrawCmd) Help() string {
	return `It shows a preview and asks. The publishers stay, and a CA publishes its objects again at its next sync unless you freeze it first. Validators refuse a manifest that lists a missing file, and with it all of that CA's objects.

Examples:

    pubgit withdraw rsync://rpki.example.net/repo/north/stray.roa --reason "left by an old CA"
    pubgit withdraw rsync://rpki.example.net/repo/north/0/ --dry-run`
}

func (c *withdrawCmd) Run(e *env) error {
	plan, err := call(e, ops.PreviewWithdrawal, string(c.URI))
	if err != nil {
		return err
	}
	if err := e.print(withdrawalText(plan)); err != nil {
		return err
	}
	if err := e.stdout.Flush(); err != nil || c.DryRun {
		return err
	}
	if !c.Yes {
		if err := confirm(e, "Withdraw?", "nothing was withdrawn"); err != nil {
			return err
		}
	}
	summary, err := call(e, ops.Withdraw, withdraw.Request{Target: string(c.URI), Digest: plan.Digest, By: e.by(c.Reason)})
	if err != nil {
		return err
	}
	e.say(summary)
	// The withdrawal is made whatever this says.
	if h, _ := call(e, ops.ShowHold, struct{}{}); h != nil {
		e.say(`warning: a hold keeps this from validators until it ends: see "pubgit status".`)
	}
	return nil
}

func withdrawalText(plan *journal.Withdrawal) string {
	var b strings.Builder
	fmt.Fprintf(&b, "This withdraws %s of %s:\n", phrase.Count(len(plan.URIs), "object"), phrase.Count(len(plan.Publishers), "publisher"))
	for _, uri := range plan.URIs[:min(len(plan.URIs), previewLines)] {
		fmt.Fprintf(&b, "  %s\n", uri)
	}
	if rest := len(plan.URIs) - previewLines; rest > 0 {
		fmt.Fprintf(&b, "  and %d more, which \"pubgit ls\" shows\n", rest)
	}
	return b.String() + raisesFormat + "\n"
}

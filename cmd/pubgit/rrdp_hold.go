package main

import (
	"fmt"
	"os"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/text/phrase"
)

type rrdpHoldCmd struct {
	reasonFlag
}

func (*rrdpHoldCmd) Help() string {
	return `Queries go on being committed, and validators see none of them. The hold lasts until "pubgit rrdp release", for --hold-max at most, and ends early if a manifest that a waiting commit renews would expire. A rollback does not end it. Run it again to extend a hold.

Example:

    pubgit rrdp hold --reason "migrating the CAs"`
}

func (c *rrdpHoldCmd) Run(e *env) error {
	h, err := call(e, ops.StartHold, e.by(c.Reason))
	if err != nil {
		return err
	}
	e.say(fmt.Sprintf("RRDP and rsync are held, until %s at the latest.", phrase.Stamp(h.Until)))
	e.say("To end the hold: " + e.withData("pubgit rrdp release"))
	return nil
}

type rrdpReleaseCmd struct {
	askFlags
}

func (*rrdpReleaseCmd) Help() string {
	return `If the held commits lose any object or ROA payload, it says whose, and asks. A rollback cannot take back what validators have then accepted. Later commits are judged afresh.

Example:

    pubgit rrdp release --reason "the customer has left"`
}

func (c *rrdpReleaseCmd) Run(e *env) error {
	h, err := call(e, ops.ShowHold, struct{}{})
	if err != nil {
		return err
	}
	if h == nil {
		e.say("Nothing is held.")
		return nil
	}
	if err := c.askAboutLoss(e, h); err != nil {
		return err
	}
	commit, err := call(e, ops.ReleaseHold, ops.ReleaseRequest{Sequence: h.Newest, By: e.by(c.Reason)})
	if err != nil {
		return err
	}
	e.say(fmt.Sprintf("Released the hold in commit %.12s. Validators get what it held with the next RRDP serial.", commit))
	return nil
}

func (c *rrdpReleaseCmd) askAboutLoss(e *env, h *status.Hold) error {
	if !h.LosesAnything() {
		return nil
	}
	losses := h.Losses(previewLines)
	e.say("Validators would lose " + losses[0] + ":")
	for _, line := range losses[1:] {
		e.say("  " + line)
	}
	return c.ask(e, "No rollback can take back a valid newer manifest once they have it.", "Release the hold?")
}

// withData completes a command so that it works when it is pasted into the same shell.
func (e *env) withData(command string) string {
	if command == "" || e.Data == os.Getenv("PUBGIT_DATA") {
		return command
	}
	dir, _ := e.dir() // the command has used it already
	return command + " --data " + phrase.ShellWord(string(dir))
}

package main

import (
	"fmt"

	"example.org/pubgit/internal/ops"
)

type rrdpCmd struct {
	Reset   rrdpResetCmd   `cmd:"" help:"Start a new RRDP session."`
	Hold    rrdpHoldCmd    `cmd:"" help:"Keep new commits from validators, as before a risky migration."`
	Release rrdpReleaseCmd `cmd:"" help:"End a hold, and let its commits go out."`
}

type rrdpResetCmd struct {
	NewOrigin bool `help:"Also give the log a new origin, as after the journal was put back. Every witness must then register it."`
	Yes       bool `short:"y" help:"Do not ask before a new origin."`
}

func (*rrdpResetCmd) Help() string {
	return `Every validator then fetches the whole snapshot, so expect a burst of traffic. A restart, a rollback and a failover need no reset.

Example:

    pubgit rrdp reset`
}

func (c *rrdpResetCmd) Run(e *env) error {
	if c.NewOrigin {
		return c.startOrigin(e)
	}
	session, err := call(e, ops.ResetSession, struct{}{})
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(e.stdout, session)
	return err
}

func (c *rrdpResetCmd) startOrigin(e *env) error {
	flags := askFlags{Yes: c.Yes}
	if err := flags.ask(e, "No witness will cosign until it has registered the new origin, and every auditor is told of it.", "Start a new origin?"); err != nil {
		return err
	}
	started, err := call(e, ops.ResetOrigin, struct{}{})
	if err != nil {
		return err
	}
	sayNewOrigin(e, started.CheckpointKey)
	return e.print(started.Session + "\n")
}

func sayNewOrigin(e *env, checkpointKey string) {
	e.say("To witnesses this is a fork, so the log has a new origin. If you have any, each must register " + checkpointKey)
}

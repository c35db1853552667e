package main

import (
	"example.org/pubgit/internal/ops"
)

type rrdpCmd struct {
	Reset   rrdpResetCmd   `cmd:"" help:"Start a new RRDP session."`
	Hold    rrdpHoldCmd    `cmd:"" help:"Keep new commits from validators, as before a risky migration."`
	Release rrdpReleaseCmd `cmd:"" help:"End a hold, and let its commits go out."`
}

type rrdpResetCmd struct {
	NewOrigin bool `help:"Also give the log a new origin, as after the journal was put back. Every witness must then register it."`
	Yes       bool `short:"y" help:"Do not ask."`
}

func (*rrdpResetCmd) Help() string {
	return `Every validator then fetches the whole snapshot, so expect a burst of traffic. A restart, a rollback and a failover need no reset. It asks at a terminal, and prints the new session's id.

Example:

    pubgit rrdp reset`
}

func (c *rrdpResetCmd) Run(e *env) error {
	if c.NewOrigin {
		return c.startOrigin(e)
	}
	dir, err := e.dir()
	if err != nil {
		return err
	}
	if err := dir.Check(); err != nil {
		return err
	}
	// Scripts have always run it without --yes.
	flags := askFlags{Yes: c.Yes || !e.atTerminal()}
	if err := flags.ask(e, "Every validator will fetch the whole snapshot. A restart, a rollback and a failover need no reset.", "Start a new RRDP session?"); err != nil {
		return err
	}
	session, err := call(e, ops.ResetSession, ops.ResetRequest{})
	if err != nil {
		return err
	}
	return printSession(e, session)
}

func printSession(e *env, session string) error {
	e.say("Started a new RRDP session, so every validator fetches the snapshot at its next visit. The session's id:")
	return e.print(session + "\n")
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
	return printSession(e, started.Session)
}

func sayNewOrigin(e *env, checkpointKey string) {
	e.say("To witnesses this is a fork, so the log has a new origin. If you have any, each must register " + checkpointKey)
}

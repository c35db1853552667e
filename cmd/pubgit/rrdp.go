package main

import (
	"fmt"

	"example.org/pubgit/internal/server"
)

func init() {
	register(command{name: "rrdp", group: groupRepair, help: "Manage the RRDP session.", grammar: &rrdpCmd{}})
}

type rrdpCmd struct {
	Reset rrdpResetCmd `cmd:"" help:"Start a new RRDP session."`
}

type rrdpResetCmd struct{}

func (*rrdpResetCmd) Help() string {
	return `Every validator then fetches the whole snapshot, so expect a burst of traffic. A restart, a rollback and a failover need no reset.

Example:

    pubgit rrdp reset`
}

func (*rrdpResetCmd) Run(e *env) error {
	session, err := call(e, server.ResetSession, struct{}{})
	if err == nil {
		_, err = fmt.Fprintln(e.stdout, session)
	}
	return err
}

package main

import (
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/address"
	"example.org/pubgit/journal"
)

type addressCmd struct {
	AddRsync    addRsyncCmd    `cmd:"" help:"Add an rsync base, such as another module."`
	RemoveRsync removeRsyncCmd `cmd:"" help:"Remove an added rsync base that has no publishers and no objects."`
	SetService  setServiceCmd  `cmd:"" help:"Change the address at which publishers reach the server."`
}

type rsyncBaseArg struct {
	Base string `arg:"" name:"uri" help:"The rsync base, with its module."`
	askFlags
}

func (a rsyncBaseArg) Validate() error {
	_, err := journal.ParseBase(a.Base)
	return err
}

type addRsyncCmd struct{ rsyncBaseArg }

func (*addRsyncCmd) Help() string {
	return `Each module has a tree of its own, and all share the RRDP session. A publisher goes there with --base.

Example:

    pubgit address add-rsync rsync://rsync.example.net/members/`
}

func (c *addRsyncCmd) Run(e *env) error {
	return c.changeAddress(e, ops.AddRsyncBase, c.Base, "Publishers can then have bases below "+c.Base+".")
}

type removeRsyncCmd struct{ rsyncBaseArg }

func (*removeRsyncCmd) Help() string {
	return `Its module's trees are deleted, unless another base lies in that module.

Example:

    pubgit address remove-rsync rsync://rsync.example.net/members/`
}

func (c *removeRsyncCmd) Run(e *env) error {
	return c.changeAddress(e, ops.RemoveRsyncBase, c.Base, "No publisher can then have a base below "+c.Base+".")
}

type setServiceCmd struct {
	URL string `arg:"" name:"url" help:"The new service base."`
	askFlags
}

func (*setServiceCmd) Help() string {
	return `Responses then give the new address. The paths of all earlier ones go on answering, so CAs can move one by one.

Example:

    pubgit address set-service https://publish.example.org/`
}

func (c *setServiceCmd) Validate() error {
	_, err := node.ParseServiceBase(c.URL)
	return err
}

func (c *setServiceCmd) Run(e *env) error {
	return c.changeAddress(e, ops.SetServiceBase, c.URL, "Every repository_response will then name "+c.URL+".")
}

const raisesFormat = "Releases of pubgit that do not read format 3 will refuse the repository, on nodes and in clones."

func (f askFlags) changeAddress(e *env, op ops.Op[address.Request, address.Outcome], to, preview string) error {
	if err := f.ask(e, preview+" "+raisesFormat, "Go on?"); err != nil {
		return err
	}
	out, err := call(e, op, address.Request{Address: to, By: e.by(f.Reason)})
	if err != nil {
		return err
	}
	e.say(out.Summary)
	if out.Advice != "" {
		e.say(out.Advice)
	}
	return nil
}

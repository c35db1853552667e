package main

import (
	"errors"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/publishers"
	"example.org/pubgit/journal"
)

type publisherCmd struct {
	Add      publisherAddCmd      `cmd:"" help:"Register a publisher from its publisher_request, and print the repository_response."`
	List     publisherListCmd     `cmd:"" help:"List the publishers."`
	Show     publisherShowCmd     `cmd:"" help:"Describe a publisher."`
	Response publisherResponseCmd `cmd:"" help:"Print a publisher's repository_response again."`
	Update   publisherUpdateCmd   `cmd:"" help:"Change a publisher's certificate, base, limits or signing-time state."`
	Freeze   publisherFreezeCmd   `cmd:"" help:"Refuse a publisher's changes. It can still list."`
	Thaw     publisherThawCmd     `cmd:"" help:"Accept a frozen publisher's changes again."`
	Remove   publisherRemoveCmd   `cmd:"" help:"Remove a publisher."`
}

func (*publisherCmd) Help() string {
	return `Examples:

    pubgit publisher add request.xml > response.xml
    pubgit publisher update north --request new-request.xml
    pubgit publisher freeze north --reason "key compromise"
    pubgit publisher remove north --withdraw`
}

func changePublishers[Request any](e *env, op ops.Op[Request, publishers.Outcome], req Request) error {
	out, err := call(e, op, req)
	if err != nil {
		return err
	}
	for _, warning := range out.Warnings {
		e.say("warning: " + warning)
	}
	e.say(out.Summary)
	if out.Advice != "" {
		e.say(out.Advice)
	}
	_, err = e.stdout.Write(out.Response)
	return err
}

type handleArg struct {
	Handle journal.Handle `arg:"" help:"The publisher's handle."`
}

// Validate keeps an unset shell variable from meaning every publisher.
func (a handleArg) Validate() error {
	if a.Handle == "" {
		return errors.New(`name the publisher by its handle, as "pubgit publisher list" shows it`)
	}
	return nil
}

type reasonFlag struct {
	Reason string `placeholder:"TEXT" help:"Why, for the history."`
}

type movedFlags struct {
	Adopt    bool `xor:"moved" help:"Keep objects that change owner, for their new owner."`
	Withdraw bool `xor:"moved" help:"Withdraw objects that change owner or lose it."`
}

func (f movedFlags) disposal() journal.Disposal {
	switch {
	case f.Adopt:
		return journal.AdoptMoved
	case f.Withdraw:
		return journal.WithdrawMoved
	}
	return journal.RefuseMoves
}

// termsFlags converts to [publishers.Terms].
type termsFlags struct {
	AllowStaleCRL *bool    `name:"allow-stale-crl" negatable:"" help:"Accept queries whose CRL is past its nextUpdate."`
	Check         *string  `enum:"off,warn,reject,default" help:"This publisher's own --check: off, warn, reject or default."`
	MaxObjects    *int64   `placeholder:"N" help:"Its own limit on objects; 0 for the server's."`
	MaxBytes      *int64   `type:"own-size" placeholder:"SIZE" help:"Its own limit on bytes; 0 for the server's."`
	Rate          *float64 `placeholder:"N" help:"Its own limit on queries a second; 0 for the server's."`
	Burst         *int     `placeholder:"N" help:"Its own limit on queries in a burst; 0 for the server's."`
}

type publisherAddCmd struct {
	Request string `arg:"" help:"The publisher_request file, or - for standard input."`
	Handle  string `help:"The handle to give it. The default is the one it asks for."`
	Base    string `placeholder:"URI" help:"Where it may publish. The default is what a referral grants, or else the rsync base and the handle."`
	termsFlags
	movedFlags
	reasonFlag
}

func (c *publisherAddCmd) Run(e *env) error {
	request, err := e.readFile(c.Request)
	if err != nil {
		return err
	}
	return changePublishers(e, ops.AddPublisher, publishers.AddRequest{
		XML: request, Handle: c.Handle, Base: c.Base, Terms: publishers.Terms(c.termsFlags), Moved: c.disposal(), By: e.by(c.Reason),
	})
}

type publisherUpdateCmd struct {
	handleArg
	Request          string `aliases:"cert" placeholder:"FILE" help:"Take a new certificate from a publisher_request, or from a DER or PEM file; - for standard input."`
	Base             string `placeholder:"URI" help:"Move it to another base."`
	ResetSigningTime bool   `help:"Accept queries signed from now on, after its clock ran ahead."`
	termsFlags
	movedFlags
	reasonFlag
}

func (c *publisherUpdateCmd) Run(e *env) (err error) {
	if c.Request == "" && c.Base == "" && !c.ResetSigningTime && c.termsFlags == (termsFlags{}) {
		return usageError(`say what to change; see "pubgit publisher update --help"`)
	}
	req := publishers.UpdateRequest{
		Handle: c.Handle, Base: c.Base, ResetSigningTime: c.ResetSigningTime, Terms: publishers.Terms(c.termsFlags), Moved: c.disposal(), By: e.by(c.Reason),
	}
	if c.Request != "" {
		req.Anchor, err = e.readFile(c.Request)
		if err != nil {
			return err
		}
	}
	return changePublishers(e, ops.UpdatePublisher, req)
}

type publisherFreezeCmd struct {
	handleArg
	reasonFlag
}

func (c *publisherFreezeCmd) Run(e *env) error {
	return changePublishers(e, ops.FreezePublisher, publishers.FreezeRequest{Handle: c.Handle, By: e.by(c.Reason)})
}

type publisherThawCmd struct {
	Handle journal.Handle `arg:"" optional:"" help:"The publisher's handle."`
	All    bool           `help:"Thaw every frozen publisher."`
	reasonFlag
}

func (c *publisherThawCmd) Run(e *env) error {
	if c.All == (c.Handle != "") {
		return usageError("give either a handle or --all")
	}
	return changePublishers(e, ops.FreezePublisher, publishers.FreezeRequest{Handle: c.Handle, Thaw: true, By: e.by(c.Reason)})
}

type publisherRemoveCmd struct {
	handleArg
	movedFlags
	reasonFlag
}

func (c *publisherRemoveCmd) Run(e *env) error {
	return changePublishers(e, ops.RemovePublisher, publishers.RemoveRequest{Handle: c.Handle, Moved: c.disposal(), By: e.by(c.Reason)})
}

type publisherResponseCmd struct{ handleArg }

func (c *publisherResponseCmd) Run(e *env) error {
	response, err := call(e, ops.PublisherResponse, c.Handle)
	if err != nil {
		return err
	}
	_, err = e.stdout.Write(response)
	return err
}

type publisherListCmd struct {
	JSON bool `name:"json" help:"Print one JSON object a line."`
}

func (c *publisherListCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	if c.JSON {
		return ops.ListPublishers.Stream(e.ctx, dir, "", func(info status.Registration) error { return printJSON(e, info) })
	}
	table := status.NewTable(e.stdout)
	if err := ops.ListPublishers.Stream(e.ctx, dir, "", table.Add); err != nil {
		return err
	}
	return table.Flush()
}

type publisherShowCmd struct {
	handleArg
	JSON bool `name:"json" help:"Print a JSON object."`
}

func (c *publisherShowCmd) Run(e *env) error {
	info, err := call(e, ops.ListPublishers, c.Handle)
	if err != nil {
		return err
	}
	if c.JSON {
		return printJSON(e, info)
	}
	return info.WriteText(e.stdout)
}

package main

import (
	"os"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/demo"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/text/phrase"
)

type demoCmd struct {
	Listen       string         `placeholder:"ADDR" help:"Address for queries and RRDP. The default is 127.0.0.1:8181, or a free port."`
	AuditListen  string         `placeholder:"ADDR" help:"Address for the web pages. The default is 127.0.0.1:8182, or a free port."`
	RsyncPort    uint16         `default:"8873" help:"Port in the rsync URIs, on which you can run an rsync daemon."`
	RRDPInterval time.Duration  `name:"rrdp-interval" default:"0s" help:"Least time between serials."`
	Every        time.Duration  `default:"5s" help:"Time between changes of a ROA; 0s means one each time you press Enter."`
	HoldLoss     settings.Share `placeholder:"SHARE" help:"Play an incident in which two CAs drop their ROAs, and the server holds a loss of this share, such as 15%."`

	// spared is a directory that only the environment named.
	spared string
}

func (*demoCmd) Help() string {
	return `It writes DIR/demo.tal and DIR/tls.pem for validators, and prints what to try. Without --data it uses a temporary directory, or $PUBGIT_DATA if that holds an earlier demo.

Examples:

    pubgit demo
    pubgit demo --data ./pubgit-demo --every 0s
    pubgit demo --hold-loss 15%`
}

// AfterApply keeps the demo out of $PUBGIT_DATA, which is meant for the real repository.
func (c *demoCmd) AfterApply(ctx *kong.Context) error {
	g := ctx.Model.Target.Addr().Interface().(*globals)
	isFlag := slices.ContainsFunc(ctx.Path, func(p *kong.Path) bool { return p.Flag != nil && p.Flag.Name == "data" })
	if !isFlag && g.Data != "" && !node.Dir(kong.ExpandPath(g.Data)).IsDemo() {
		c.spared, g.Data = g.Data, ""
	}
	return nil
}

func (c *demoCmd) Run(e *env) error {
	if c.spared != "" {
		e.say("The demo leaves $PUBGIT_DATA alone. To run it there, give --data " + phrase.ShellWord(c.spared))
	}
	dir, err := e.dir()
	if err != nil && e.Data != "" { // none means a temporary one
		return err
	}
	program := os.Args[0]
	if strings.Contains(program, "go-build") {
		program = "go run ./cmd/pubgit"
	}
	return demo.Run(e.ctx, demo.Options{
		Dir: dir, Listen: c.Listen, AuditListen: c.AuditListen, RsyncPort: c.RsyncPort, RRDPInterval: c.RRDPInterval, Every: c.Every, HoldLoss: c.HoldLoss,
		Program: program, Version: version(), Operator: e.by("").Operator, In: e.stdin, Out: os.Stdout, Log: e.stderr,
	})
}

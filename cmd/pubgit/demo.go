package main

import (
	"os"
	"strings"
	"time"

	"example.org/pubgit/internal/demo"
	"example.org/pubgit/internal/node/settings"
)

type demoCmd struct {
	Listen       string         `placeholder:"ADDR" help:"Address for queries and RRDP. The default is 127.0.0.1:8181, or a free port."`
	AuditListen  string         `placeholder:"ADDR" help:"Address for the web pages. The default is 127.0.0.1:8182, or a free port."`
	RsyncPort    uint16         `default:"8873" help:"Port in the rsync URIs, on which you can run an rsync daemon."`
	RRDPInterval time.Duration  `name:"rrdp-interval" default:"0s" help:"Least time between serials."`
	Every        time.Duration  `default:"5s" help:"Time between changes of a ROA; 0s means one each time you press Enter."`
	HoldLoss     settings.Share `placeholder:"SHARE" help:"Play an incident in which two CAs drop their ROAs, and the server holds a loss of this share, such as 15%."`
}

func (*demoCmd) Help() string {
	return `It writes DIR/demo.tal and DIR/tls.pem for validators, and prints what to try. Without --data it uses a temporary directory.

Examples:

    pubgit demo
    pubgit demo --data ./pubgit-demo --every 0s
    pubgit demo --hold-loss 15%`
}

func (c *demoCmd) Run(e *env) error {
	dir, _ := e.dir() // none means a temporary one
	program := os.Args[0]
	if strings.Contains(program, "go-build") {
		program = "go run ./cmd/pubgit"
	}
	return demo.Run(e.ctx, demo.Options{
		Dir: dir, Listen: c.Listen, AuditListen: c.AuditListen, RsyncPort: c.RsyncPort, RRDPInterval: c.RRDPInterval, Every: c.Every, HoldLoss: c.HoldLoss,
		Program: program, Version: version(), Operator: e.by("").Operator, In: e.stdin, Out: os.Stdout, Log: e.stderr,
	})
}

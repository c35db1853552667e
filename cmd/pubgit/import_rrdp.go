package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/codec/pemfile"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/observe"
	"example.org/pubgit/internal/server"
	"example.org/pubgit/internal/text/printable"
)

type importRRDPCmd struct {
	Location string `arg:"" name:"url-or-path" help:"The notification. With a path, the other files are found beside it, and no network is used."`

	Follow          bool          `help:"Keep polling, and record each serial as observed."`
	Observe         bool          `help:"Record as observed, like --follow, but poll only once."`
	Init            bool          `help:"If the data directory has no repository, make one to observe in."`
	Interval        time.Duration `default:"1m" help:"Time between polls. RFC 8182 allows no less than a minute towards someone else's server."`
	CompareInterval time.Duration `placeholder:"DURATION" help:"How often an observer holds the snapshot against what the deltas have led to. The default is 60 times --interval."`
	AuditListen     string        `placeholder:"ADDR" help:"With --follow, the address for the web pages, or \"off\". The default is the server's setting."`
	CAFile          string        `name:"ca-file" aliases:"tls-ca" placeholder:"FILE" help:"Trust only these TLS roots. Also --tls-ca."`
	reasonFlag

	Timeout        time.Duration `default:"10m" help:"Longest time for one download."`
	MaxFileBytes   settings.Size `default:"2GiB" help:"Largest snapshot or delta, uncompressed."`
	MaxObjectBytes settings.Size `default:"32MiB" help:"Largest object."`
	MaxObjects     int           `default:"2000000" help:"Most objects in a snapshot or delta."`
}

func (*importRRDPCmd) Help() string {
	return `To move in from another server, run "pubgit init" with its bases, import, and then add the publishers with --adopt.

To audit a repository, follow it. The other commands and the web pages work meanwhile.

Examples:

    pubgit import rrdp https://rrdp.example.net/notification.xml
    pubgit import rrdp /srv/old/rrdp/notification.xml
    pubgit import rrdp --data watch --init --follow https://rrdp.example.net/notification.xml`
}

func (c *importRRDPCmd) Validate() error {
	switch {
	case c.Init && !c.Follow && !c.Observe:
		return errors.New(`--init needs --follow or --observe; to take a repository over, run "pubgit init" with its bases`)
	case c.AuditListen != "" && !c.Follow:
		return errors.New("--audit-listen needs --follow")
	case c.Interval <= 0 || c.CompareInterval < 0 || c.Timeout <= 0 || c.MaxFileBytes <= 0 || c.MaxObjectBytes <= 0 || c.MaxObjects <= 0:
		return errors.New("the interval and the limits must be above zero")
	}
	return nil
}

func (c *importRRDPCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	req, err := c.request(e)
	if err != nil {
		return err
	}
	if err := c.ensureRepository(e, dir); err != nil {
		return err
	}
	quiet := true
	report := func(event observe.Event) error {
		quiet = false
		if event.Warning != "" {
			e.say("warning: " + event.Warning)
			return nil
		}
		_, err := fmt.Fprintf(e.stdout, "%.12s %s\n", event.Commit, printable.Line(event.Subject))
		for _, f := range event.Flags {
			e.say("warning: " + f.Code + ": " + f.Text)
		}
		return errors.Join(err, e.stdout.Flush())
	}
	if c.Follow && !ops.Running(e.ctx, dir) {
		return c.followHere(e, dir, func(ctx context.Context, n *node.Node) error { return observe.Run(ctx, n, req, report) })
	}
	if c.Follow {
		e.say("Following in the running server, which has the web pages.")
	}
	err = ops.ImportRRDP.Stream(e.ctx, dir, req, report)
	if c.Follow && e.ctx.Err() != nil {
		return nil
	}
	if err != nil {
		return err
	}
	if quiet && !c.Follow {
		e.say("Already at the newest serial.")
	}
	return nil
}

// ensureRepository makes a repository to observe in, if --init asks for one.
func (c *importRRDPCmd) ensureRepository(e *env, dir node.Dir) error {
	err := dir.Check()
	switch {
	case !errors.Is(err, node.ErrNoRepository):
		return err
	case c.Init:
		// Nothing is published from it, so its own addresses lead nowhere.
		const nowhere = "https://observer.invalid/"
		return node.Create(e.ctx, dir, node.Plan{RsyncBase: "rsync://observer.invalid/repo/", RRDPBase: nowhere, ServiceBase: nowhere, Operator: e.by("").Operator})
	case c.Follow || c.Observe:
		return fmt.Errorf("%w\nto make one to observe in, add --init", err)
	}
	return err
}

func (c *importRRDPCmd) request(e *env) (req observe.Request, err error) {
	req = observe.Request{
		Location: c.Location, Follow: c.Follow, Observe: c.Observe, By: e.by(c.Reason), UserAgent: "pubgit/" + version(),
		Interval: c.Interval, CompareInterval: c.CompareInterval, Timeout: c.Timeout, MaxFileBytes: int64(c.MaxFileBytes), MaxObjects: c.MaxObjects, MaxObjectBytes: int(c.MaxObjectBytes),
	}
	if !strings.Contains(c.Location, "://") {
		// A server has another working directory.
		req.Location = kong.ExpandPath(c.Location)
	} else if strings.HasPrefix(c.Location, "http:") {
		e.say("warning: without https, anyone on the way can change what is recorded")
	}
	if c.CAFile == "" {
		return req, nil
	}
	saved, err := e.readFile(c.CAFile)
	if err != nil {
		return req, err
	}
	req.Roots, err = pemfile.Certificates(saved)
	if err != nil {
		return req, fmt.Errorf("%s: %w", c.CAFile, err)
	}
	return req, nil
}

// followHere runs follow in a server that has only the audit address and the
// socket, through which the other commands work meanwhile.
func (c *importRRDPCmd) followHere(e *env, dir node.Dir, follow func(context.Context, *node.Node) error) error {
	s, err := settings.Load(string(dir))
	if err != nil {
		return err
	}
	listeners := new(server.Listeners)
	defer listeners.Close()
	s.AuditListen = cmp.Or(c.AuditListen, s.AuditListen)
	listeners.Audit, err = c.listenForPages(e, s.AuditListen)
	if err != nil {
		return err
	}
	s.TLSCert, s.TLSKey, s.Rsync = "", "", false
	logger := slog.New(slog.NewTextHandler(e.stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	return server.Run(e.ctx, dir, s, server.Options{Logger: logger, Version: version(), Listeners: listeners, AuditOnly: true, Task: follow})
}

// listenForPages returns nil if there are to be no web pages. Only an address that was
// given on the command line must be free.
func (c *importRRDPCmd) listenForPages(e *env, address string) (net.Listener, error) {
	if address == "" || address == settings.Off {
		return nil, nil
	}
	listener, err := new(net.ListenConfig).Listen(e.ctx, "tcp", address)
	if err != nil && c.AuditListen != "" {
		return nil, server.ExplainListen("audit-listen", address, err)
	}
	if err != nil {
		e.say(fmt.Sprintf("warning: no web pages (%v); give them an address with --audit-listen", err))
		return nil, nil
	}
	e.say(fmt.Sprintf("The web pages are at http://%s/", listener.Addr()))
	return listener, nil
}

package main

import (
	"os"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/server"
)

type serveCmd struct{ settings.Settings }

func (*serveCmd) Help() string {
	return `Every flag can also be a key in DIR/pubgit.toml, or a variable such as PUBGIT_RRDP_INTERVAL.

Examples:

    pubgit serve --data /var/lib/pubgit --listen 127.0.0.1:8181
    pubgit serve --listen :443 --tls-cert fullchain.pem --tls-key key.pem`
}

func (*serveCmd) BeforeResolve(ctx *kong.Context) error { return useSettings(ctx) }

func (c *serveCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	e.warn(settings.Misspelt(os.Environ())...)
	return server.Run(e.ctx, dir, c.Settings, server.Options{Logger: server.NewLogger(e.stderr, c.Settings), Version: version()})
}

// Package settings defines the server's settings once, for its flags, its
// environment variables and its settings file. A flag beats the environment,
// which beats the file.
package settings

import (
	"time"
)

// Settings are all that can be set for a server.
type Settings struct {
	Listen      string `group:"Network" default:":8181" placeholder:"ADDR" help:"Address for publishers' queries, and for RRDP unless it has its own."`
	RRDPListen  string `group:"Network" name:"rrdp-listen" placeholder:"ADDR" help:"Address for RRDP alone."`
	AuditListen string `group:"Network" default:"127.0.0.1:8182" placeholder:"ADDR" help:"Address for the web pages, git clones, metrics and health checks; \"off\" for none."`
	TLSCert     string `group:"Network" name:"tls-cert" type:"path" placeholder:"FILE" help:"Certificate chain in PEM, for HTTPS on all but the audit address. Reloaded when it changes."`
	TLSKey      string `group:"Network" name:"tls-key" type:"path" placeholder:"FILE" help:"The certificate's private key."`

	RRDPInterval time.Duration `group:"Output" name:"rrdp-interval" default:"1m" help:"Least time between serials; 0s means at once."`

	Check string `group:"Publishers" default:"warn" enum:"off,warn,reject" help:"What to do with a query that looks like a bad publish: off, warn or reject."`
}

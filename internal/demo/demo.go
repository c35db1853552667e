// Package demo runs the real server on loopback, with a small RPKI that
// publishes to it over RFC 8181.
package demo

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/server"
	"example.org/pubgit/internal/server/tlsfiles"
)

const (
	defaultListen = "127.0.0.1:8181"
	defaultAudit  = "127.0.0.1:8182"
	// anchorPath is where validators fetch the trust anchor's certificate.
	anchorPath = "/anchor.cer"
)

// Options configure [Run]. An empty address means the usual port, or any.
type Options struct {
	// Dir is kept and can be used again. Empty means a temporary one.
	Dir                 node.Dir
	Listen, AuditListen string
	RsyncPort           uint16
	RRDPInterval        time.Duration
	// Every is the time between changes. Zero means one for each line of In.
	Every time.Duration
	// HoldLoss, if set, has the demo play an incident for the hold to stop.
	HoldLoss settings.Share

	// Program is how the user can run pubgit again, for the hints.
	Program, Version, Operator string
	In                         io.Reader
	Out, Log                   io.Writer
}

// A demo is one run.
type demo struct {
	Options
	temporary bool
	listeners *server.Listeners
	roots     *x509.CertPool
	world     *world
}

func (d *demo) path(name ...string) string {
	return filepath.Join(append([]string{string(d.Dir)}, name...)...)
}

// Run runs the demo until ctx ends.
func Run(ctx context.Context, opts Options) (err error) {
	d := &demo{Options: opts, temporary: opts.Dir == ""}
	if d.temporary {
		dir, err := os.MkdirTemp("", "pubgit-demo-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir)
		// The validators and rsyncd read from it as other users.
		if err := os.Chmod(dir, 0o755); err != nil {
			return err
		}
		d.Dir = node.Dir(dir)
	}
	if err := paths.Folder(string(d.Dir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	saved, err := loadWorld(d.Dir.DemoState())
	if err != nil {
		return err
	}
	if saved == nil && d.Dir.Check() == nil {
		return fmt.Errorf("%s holds a repository that is not a demo's; give the demo a directory of its own", d.Dir)
	}
	s, err := settings.Load(string(d.Dir))
	if err != nil {
		return err
	}
	s.RRDPListen, s.RRDPInterval, s.LogLevel = "", d.RRDPInterval, "error"
	s.HoldLoss = cmp.Or(d.HoldLoss, s.HoldLoss)
	d.HoldLoss = s.HoldLoss
	if err := d.listen(ctx, &s, saved); err != nil {
		return err
	}
	defer d.listeners.Close()
	if err := d.prepare(ctx, &s, saved); err != nil {
		return err
	}
	certificate := d.world.hierarchy.Certificate()
	anchor := http.NewServeMux()
	anchor.HandleFunc("GET "+anchorPath, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/pkix-cert")
		_, _ = w.Write(certificate)
	})
	return server.Run(ctx, d.Dir, s, server.Options{
		Logger: server.NewLogger(d.Log, s), Version: d.Version, Listeners: d.listeners, Fallback: anchor, Task: d.play,
	})
}

// listen keeps an earlier run's address, which is in every certificate.
func (d *demo) listen(ctx context.Context, s *settings.Settings, saved *savedWorld) (err error) {
	s.Listen, s.AuditListen = cmp.Or(d.Listen, defaultListen), cmp.Or(d.AuditListen, defaultAudit)
	if saved != nil {
		_, port, _ := net.SplitHostPort(saved.Address)
		if d.Listen != "" && !strings.HasSuffix(d.Listen, ":0") && !strings.HasSuffix(d.Listen, ":"+port) {
			return fmt.Errorf("the demo in %s was made for %s; use that address, or another directory", d.Dir, saved.Address)
		}
		if d.Listen == "" || strings.HasSuffix(d.Listen, ":0") {
			s.Listen, d.Listen = saved.Address, saved.Address
		}
	}
	d.listeners, err = server.Listen(ctx, *s)
	if errors.Is(err, syscall.EADDRINUSE) {
		s.Listen, s.AuditListen = cmp.Or(d.Listen, "127.0.0.1:0"), cmp.Or(d.AuditListen, "127.0.0.1:0")
		d.listeners, err = server.Listen(ctx, *s)
	}
	return err
}

// reachable returns an address at which this machine reaches a listener.
func reachable(l net.Listener) *net.TCPAddr {
	address := *l.Addr().(*net.TCPAddr)
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	return &address
}

// prepare makes whatever an earlier run has not.
func (d *demo) prepare(ctx context.Context, s *settings.Settings, saved *savedWorld) (err error) {
	address := reachable(d.listeners.Main)
	if err := durable.MkdirAll(d.path("demo"), 0o700); err != nil {
		return err
	}
	if err := d.prepareTLS(s, address.IP); err != nil {
		return err
	}
	if saved == nil {
		saved = &savedWorld{Address: address.String(), RsyncBase: fmt.Sprintf("rsync://localhost:%d/repo/", d.RsyncPort)}
	}
	site := (&url.URL{Scheme: "https", Host: saved.Address}).String()
	d.world, err = newWorld(d.Dir.DemoState(), saved, site+"/rrdp/notification.xml")
	if err != nil {
		return err
	}
	if d.Dir.Check() != nil {
		return node.Create(ctx, d.Dir, node.Plan{RsyncBase: saved.RsyncBase, RRDPBase: site + "/rrdp/", ServiceBase: site, Operator: d.Operator})
	}
	return nil
}

func (d *demo) prepareTLS(s *settings.Settings, address net.IP) error {
	s.TLSCert, s.TLSKey = d.path("demo", "server.pem"), d.path("demo", "server.key")
	root, err := os.ReadFile(d.path("tls.pem"))
	if pair, loadErr := tlsfiles.Load(s.TLSCert, s.TLSKey); err != nil || loadErr != nil || time.Until(pair.Expires()) < 24*time.Hour {
		local, err := tlsfiles.NewLocal(address)
		if err != nil {
			return err
		}
		root = local.Root
		err = errors.Join(
			durable.WriteFile(d.path("tls.pem"), root, 0o644),
			durable.WriteFile(s.TLSCert, local.Certificate, 0o644),
			durable.WriteFile(s.TLSKey, local.Key, 0o600),
		)
		if err != nil {
			return err
		}
	}
	d.roots = x509.NewCertPool()
	d.roots.AppendCertsFromPEM(root)
	return nil
}

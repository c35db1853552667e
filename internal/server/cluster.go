package server

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strconv"
	"strings"
	"syscall"

	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/publish"
)

// A node whose default ports are taken tries them portStep higher, a few times.
const portStep, portSteps = 10, 8

// listen opens the addresses in the settings. Nodes that share a host cannot all
// have the default ports, so a cluster's node looks for others.
func (s *server) listen(ctx context.Context) (*Listeners, error) {
	l, firstErr := Listen(ctx, s.Settings)
	if !s.Home.InBucket() || !errors.Is(firstErr, syscall.EADDRINUSE) {
		return l, firstErr
	}
	for step := 1; step <= portSteps; step++ {
		moved := withDefaultPortsRaised(s.Settings, step*portStep)
		l, err := Listen(ctx, moved)
		if errors.Is(err, syscall.EADDRINUSE) {
			continue
		}
		if err != nil {
			break
		}
		s.Log.Warn("a default port is in use, as by another node; set --listen and --audit-listen to choose", "listen", moved.Listen, "audit_listen", moved.AuditListen)
		return l, nil
	}
	return nil, firstErr
}

func withDefaultPortsRaised(s settings.Settings, by int) settings.Settings {
	defaults := settings.Default()
	for address, usual := range map[*string]string{&s.Listen: defaults.Listen, &s.AuditListen: defaults.AuditListen} {
		if *address != usual {
			continue
		}
		host, port, _ := net.SplitHostPort(usual)
		number, _ := strconv.Atoi(port)
		*address = net.JoinHostPort(host, strconv.Itoa(number+by))
	}
	return s
}

// startHome starts the node's part in a cluster, if it has one, and returns the
// endpoint at which the other nodes reach its queries and operations.
func (s *server) startHome(ctx context.Context, queries http.Handler) (endpoint, error) {
	if s.AuditOnly && s.Home.InBucket() {
		return endpoint{}, errors.New("an observer keeps its history on its own disk, and this directory is a node of " + s.Home.Status().Store)
	}
	if !s.Home.InBucket() && s.Settings.Advertise+s.Settings.PeerListen != "" {
		s.Log.Warn("--advertise and --peer-listen have no effect: this repository is on one disk, and not in a cluster's bucket")
	}
	l, err := s.Home.Listen(s.Settings.Advertise, s.Settings.PeerListen, s.Listeners.Main)
	if err != nil {
		return endpoint{}, err
	}
	s.Listeners.Main = l.Public
	if l.Peers != nil {
		context.AfterFunc(s.work, func() { _ = l.Peers.Close() })
	}
	commands := ops.PeerHandler(s.Node)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, publish.PathPrefix) {
			queries.ServeHTTP(w, r)
			return
		}
		commands.ServeHTTP(w, r)
	})
	return endpoint{name: "peer_listen", listener: l.Peers, handler: s.Home.PeerHandler(handler)}, s.Home.Start(ctx, l.Address)
}

// resignOn returns a context that ends after ctx, once the lease has been handed
// over. So no query waits for this node's downloads to finish.
func (s *server) resignOn(ctx context.Context) context.Context {
	resigned, end := context.WithCancel(s.work)
	context.AfterFunc(ctx, func() {
		s.stopping.Store(true)
		s.Home.Resign()
		end()
	})
	return resigned
}

package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/audit/web"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/monitor"
)

type browseCmd struct {
	Repo   clonePath `required:"" placeholder:"PATH" help:"A clone of the journal, bare or not."`
	Listen string    `default:"127.0.0.1:8180" placeholder:"ADDR" help:"A loopback address for the pages. The default is 127.0.0.1:8180, and port 0 takes a free one."`
	archiveFlag
}

func (*browseCmd) Help() string {
	return `It needs no keys, settings or server, and shows what "git fetch" brings while it runs. It does not verify the clone.

Examples:

    git clone https://audit.example.net/journal.git && pubgit browse --repo journal`
}

func (*browseCmd) leavesDataAlone() {}

func (c *browseCmd) Run(e *env) error {
	address, err := net.ResolveTCPAddr("tcp", c.Listen)
	if err != nil || !address.IP.IsLoopback() {
		return usageError(fmt.Sprintf("--listen: %.100q is not a loopback address with a port, such as 127.0.0.1:8180", c.Listen))
	}
	return ops.WithClone(e.ctx, string(c.Repo), c.places(), func(n *node.Node) error {
		warnOfOneBranch(e, string(c.Repo))
		listener, err := net.ListenTCP("tcp", address)
		if err != nil {
			return fmt.Errorf("%w; choose another address with --listen", err)
		}
		if err := errors.Join(e.print("http://"+listener.Addr().String()+"/\n"), e.stdout.Flush()); err != nil {
			return errors.Join(err, listener.Close())
		}
		return c.serve(e, n, listener)
	})
}

func (c *browseCmd) serve(e *env, n *node.Node, listener net.Listener) error {
	ctx, stop := context.WithCancel(e.ctx)
	var background sync.WaitGroup
	defer background.Wait()
	defer stop()
	pages := web.New(web.Options{Journal: n.Journal, History: n.History(), Status: statusOfClone(n), Log: progressLog(e), Clone: string(c.Repo)})
	server := &http.Server{
		ReadHeaderTimeout: 10 * time.Second,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if err := n.Journal.Reload(ctx); err != nil {
				http.Error(w, "The clone cannot be read: "+err.Error(), http.StatusInternalServerError)
				return
			}
			pages.ServeHTTP(w, r)
		}),
	}
	background.Go(func() { n.History().Follow(ctx) })
	background.Go(func() {
		<-ctx.Done()
		_ = server.Shutdown(context.WithoutCancel(ctx)) // its requests have been cancelled
	})
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// statusOfClone leaves out what only the server knows: a clone is as old as its last
// fetch, and lacks the queries that made no commit.
func statusOfClone(n *node.Node) func() (*status.Status, error) {
	m := monitor.New(n)
	return func() (*status.Status, error) {
		shared, err := m.Status()
		if err != nil {
			return nil, err
		}
		s := *shared
		s.LagSeconds, s.Silent, s.DiskFreeBytes, s.DiskBytes = 0, nil, 0, 0
		return &s, nil
	}
}

// Package node is an open data directory: its settings, its keys, its journal,
// and the parts that are derived from the journal. One process at a time has it.
package node

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"

	"example.org/pubgit/internal/check"
	"example.org/pubgit/internal/metrics"
	"example.org/pubgit/internal/settings"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/rrdp"
)

// A Node is an open data directory.
type Node struct {
	Dir      Dir
	Settings settings.Settings
	Keys     *Keys
	Journal  *journal.Journal
	Log      *slog.Logger
	Metrics  *metrics.Set
	Checker  *check.Checker

	// Serving says that a server, and not a single command, has the node.
	Serving bool

	rrdpOnce sync.Once
	rrdp     *rrdp.Writer
	rrdpErr  error

	partsMu sync.Mutex
	parts   map[*string]func() (io.Closer, error)
	opened  []io.Closer
}

// Open opens a data directory. It fails with [objstore.ErrLocked] if another
// process has it, and never creates anything that cannot be rebuilt.
func Open(ctx context.Context, dir Dir, s settings.Settings, log *slog.Logger) (*Node, error) {
	if err := dir.Check(); err != nil {
		return nil, err
	}
	keys, err := LoadKeys(dir.Keys())
	if err != nil {
		return nil, err
	}
	j, err := journal.Open(ctx, dir.Journal(), journal.Options{
		Options: objstore.Options{IndexDir: dir.Index(), Logger: log},
		Key:     keys.Journal,
	})
	if err != nil {
		return nil, err
	}
	return &Node{
		Dir: dir, Settings: s, Keys: keys, Journal: j, Log: log,
		Metrics: metrics.New(), Checker: check.New(check.Mode(s.Check), nil),
	}, nil
}

// Identity returns the BPKI trust anchor that publishers know the server by.
func (n *Node) Identity() (*cms.Identity, error) {
	certificate, err := x509.ParseCertificate(n.Journal.Head().Config().Certificate)
	if err != nil {
		return nil, fmt.Errorf("the server's certificate: %w", err)
	}
	if !n.Keys.Anchor.PublicKey.Equal(certificate.PublicKey) {
		return nil, fmt.Errorf("%s in %s is not the key of the server's certificate", anchorKeyFile, n.Dir.Keys())
	}
	return &cms.Identity{Key: n.Keys.Anchor, Certificate: certificate}, nil
}

// Close closes the parts, newest first, and then the journal.
func (n *Node) Close() (err error) {
	n.partsMu.Lock()
	defer n.partsMu.Unlock()
	for _, part := range slices.Backward(n.opened) {
		err = errors.Join(err, part.Close())
	}
	n.opened = nil
	return errors.Join(err, n.Journal.Close())
}

// Part declares something that each node opens at most once, when it is first
// needed, and closes with itself. It returns the function that gets it. A
// failure to open is not remembered.
func Part[T io.Closer](name string, open func(*Node) (T, error)) func(*Node) (T, error) {
	return func(n *Node) (part T, err error) {
		n.partsMu.Lock()
		get := n.parts[&name]
		if get == nil {
			get = sync.OnceValues(func() (io.Closer, error) {
				part, err := open(n)
				n.partsMu.Lock()
				defer n.partsMu.Unlock()
				if err != nil {
					delete(n.parts, &name)
					return nil, fmt.Errorf("opening %s: %w", name, err)
				}
				n.opened = append(n.opened, part)
				return part, nil
			})
			if n.parts == nil {
				n.parts = map[*string]func() (io.Closer, error){}
			}
			n.parts[&name] = get
		}
		n.partsMu.Unlock()
		opened, err := get()
		if err != nil {
			return part, err
		}
		return opened.(T), nil
	}
}

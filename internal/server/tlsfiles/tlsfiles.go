// Package tlsfiles serves a certificate and key from files that may be
// replaced at any time, and never serves a pair that does not match.
package tlsfiles

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/fsnotify/fsnotify"

	"example.org/pubgit/internal/codec/pemfile"
)

const (
	// settle lets a tool finish with the second file before the pair is judged.
	settle = 200 * time.Millisecond
	// poll catches what raises no event, such as a change on a network mount.
	poll = 2 * time.Minute
)

// A Pair is the last good certificate and key.
type Pair struct {
	certFile, keyFile string
	current           atomic.Pointer[tls.Certificate]
	refused           atomic.Bool
	// tried is the contents last judged. Only Load and Watch use it.
	tried []byte
}

// Load reads the files, which must be a good pair now.
func Load(certFile, keyFile string) (*Pair, error) {
	p := &Pair{certFile: certFile, keyFile: keyFile}
	_, err := p.reload()
	return p, err
}

// GetCertificate is for [tls.Config].
func (p *Pair) GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return p.current.Load(), nil
}

// Expires returns the end of the certificate in use.
func (p *Pair) Expires() time.Time { return p.current.Load().Leaf.NotAfter }

// Refused reports whether the files now hold something else than what is in use.
func (p *Pair) Refused() bool { return p.refused.Load() }

func (p *Pair) reload() (changed bool, err error) {
	cert, certErr := os.ReadFile(p.certFile)
	key, keyErr := os.ReadFile(p.keyFile)
	both := bytes.Join([][]byte{cert, key}, []byte{0})
	if bytes.Equal(both, p.tried) {
		return false, nil
	}
	p.tried = both
	pair, parseErr := pemfile.KeyPair(cert, key)
	err = cmp.Or(errors.Join(certErr, keyErr), parseErr)
	p.refused.Store(err != nil)
	if err != nil {
		return false, fmt.Errorf("the TLS certificate %s and key %s: %w", p.certFile, p.keyFile, err)
	}
	p.current.Store(&pair)
	return true, nil
}

// Watch reloads the pair whenever it changes, until ctx ends.
func (p *Pair) Watch(ctx context.Context, log *slog.Logger) {
	var events <-chan fsnotify.Event
	var failures <-chan error
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		log.Warn("TLS files are checked only now and then", "every", poll, "error", err)
	} else {
		defer watcher.Close()
		events, failures = watcher.Events, watcher.Errors
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for soon := true; ; {
		select {
		case <-ctx.Done():
			return
		case err := <-failures:
			log.Warn("a change of the TLS files may go unnoticed until the next check", "error", err)
		case <-events:
			if !soon {
				soon = true
				timer.Reset(settle)
			}
		case <-timer.C:
			if watcher != nil {
				p.aim(watcher)
			}
			if changed, err := p.reload(); err != nil {
				log.Error("keeping the old TLS certificate", "error", err)
			} else if changed {
				log.Info("reloaded the TLS certificate", "expires", p.Expires())
			}
			soon = false
			timer.Reset(poll)
		}
	}
}

// aim watches directories and not files, because a rename replaces the file.
// Those are the one that holds each file now, and each one on the way to it that
// holds a symbolic link.
func (p *Pair) aim(watcher *fsnotify.Watcher) {
	for _, dir := range watcher.WatchList() {
		_ = watcher.Remove(dir)
	}
	for _, file := range []string{p.certFile, p.keyFile} {
		dirs := []string{filepath.Dir(file)}
		if target, err := filepath.EvalSymlinks(file); err == nil {
			dirs = append(dirs, filepath.Dir(target))
		}
		for path := filepath.Dir(file); path != filepath.Dir(path); path = filepath.Dir(path) {
			if _, err := os.Readlink(path); err == nil {
				dirs = append(dirs, filepath.Dir(path))
			}
		}
		for _, dir := range dirs {
			_ = watcher.Add(dir) // what cannot be watched is polled
		}
	}
}

package witnessing

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"example.org/pubgit/internal/audit/witness"
	"example.org/pubgit/internal/codec/serialtree"
	"example.org/pubgit/internal/pace"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
)

const (
	// patience is how long a witness has for its part of a round.
	patience = 10 * time.Second
	// leastPause is between rounds, however fast serials come.
	leastPause = time.Second
	// attempts allows for other nodes, which send to the same witnesses.
	attempts = 4

	startAfresh = `run "pubgit rrdp reset --new-origin", and have the witnesses register the new checkpoint_key`
)

var client = &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

// Run sends each new log checkpoint to the policy's witnesses, and the same one again after
// renew, until ctx ends.
func (l *Log) Run(ctx context.Context, renew time.Duration) {
	var backoff pace.Backoff
	for {
		last, wait := l.journal.LastSerial(), renew
		if l.round(ctx) {
			backoff.Reset()
		} else {
			wait = min(renew, backoff.Double(leastPause, time.Minute))
		}
		due := time.After(wait)
		if pace.Sleep(ctx, leastPause) != nil {
			return
		}
		l.awaitSerial(ctx, last, due)
	}
}

func (l *Log) awaitSerial(ctx context.Context, last *journal.Serial, due <-chan time.Time) {
	for {
		changed := l.journal.Changed()
		if l.journal.LastSerial() != last {
			return
		}
		select {
		case <-changed:
		case <-due:
			return
		case <-ctx.Done():
			return
		}
	}
}

// round asks all witnesses at once for the same log checkpoint, because a quorum must be of
// one. It reports whether they all cosigned.
func (l *Log) round(ctx context.Context) bool {
	tree, err := l.sign(ctx)
	if ctx.Err() != nil {
		return false
	}
	l.begin(tree, err)
	if err != nil {
		return false
	}
	witnesses := l.asked()
	failures := make([]error, len(witnesses))
	var asking sync.WaitGroup
	for i, w := range witnesses {
		asking.Go(func() {
			var cosignature witness.Cosignature
			cosignature, failures[i] = l.ask(ctx, w, l.lastSize(i), tree)
			if ctx.Err() == nil {
				l.record(i, cosignature, failures[i])
			}
		})
	}
	asking.Wait()
	l.end()
	return errors.Join(failures...) == nil
}

// begin records the log checkpoint of a round, or why there is none.
func (l *Log) begin(tree signedTree, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		if l.status.Problem == "" && !errors.Is(err, errNoSerial) {
			l.logger.Warn("there is no log checkpoint for the witnesses", "error", err)
		}
		l.status.Problem = err.Error()
		return
	}
	l.status.Problem = ""
	if tree.Checkpoint != l.newest.Checkpoint {
		l.newest = tree
	}
}

// end offers the round's log checkpoint if it has a quorum. That waits for the slowest
// witness, which an auditor's policy may need.
func (l *Log) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.policy.HasQuorum(l.newest.cosignatures) {
		l.witnessed = l.newest
	}
}

// lastSize returns the size that a witness probably has. Zero makes it tell.
func (l *Log) lastSize(i int) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if w := l.status.Witnesses[i]; w.Problem == "" {
		return w.Size
	}
	return 0
}

// record takes in one witness's answer.
func (l *Log) record(i int, cosignature witness.Cosignature, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w := &l.status.Witnesses[i]
	if err != nil {
		if w.Problem == "" {
			l.logger.Warn("a witness does not cosign", "witness", w.Name, "error", err)
		}
		w.Problem = printable.Excerpt(err.Error(), 600)
		return
	}
	if w.Problem != "" {
		l.logger.Info("a witness cosigns again", "witness", w.Name)
	}
	w.Size, w.Time, w.Problem = l.newest.N, cosignature.Time, ""
	others := slices.DeleteFunc(slices.Clone(l.newest.cosignatures), func(c witness.Cosignature) bool { return c.Witness == w.Name })
	l.newest.cosignatures = append(others, cosignature)
}

// ask is add-checkpoint of c2sp.org/tlog-witness.
func (l *Log) ask(ctx context.Context, w witness.Witness, old int64, tree signedTree) (witness.Cosignature, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for range attempts {
		request, err := l.request(old, tree)
		if err != nil {
			return witness.Cosignature{}, err
		}
		code, answer, err := post(ctx, strings.TrimSuffix(w.URL, "/")+"/add-checkpoint", request)
		if err != nil {
			return witness.Cosignature{}, err
		}
		if code == http.StatusOK {
			cosignature, err := w.Cosignature(slices.Concat(tree.signed, answer))
			if err != nil {
				return cosignature, err
			}
			return cosignature, cosignature.CheckAge(time.Now(), witness.Recent)
		}
		size, err := strconv.ParseUint(strings.TrimSpace(string(answer)), 10, 62)
		// Version 1.0.0 answers a fork of the same size with a conflict too.
		if code != http.StatusConflict || err != nil || int64(size) == old {
			return witness.Cosignature{}, refusal(code, answer, tree.Origin)
		}
		old = int64(size)
	}
	return witness.Cosignature{}, errors.New("the size that it has keeps changing")
}

func (l *Log) request(old int64, tree signedTree) ([]byte, error) {
	if old > tree.N {
		return nil, fmt.Errorf("it has cosigned %s, and this node has only %d. If this node is not just behind, the journal was put back: %s", phrase.Count(old, "serial"), tree.N, startAfresh)
	}
	proof, err := l.prove(old, tree.N)
	if errors.Is(err, serialtree.ErrAbsent) {
		return nil, fmt.Errorf("it last cosigned %s, and those that follow are archived. Do without it, or %s", phrase.Count(old, "serial"), startAfresh)
	}
	if err != nil {
		return nil, err
	}
	request := fmt.Appendf(nil, "old %d\n", old)
	for _, hash := range proof {
		request = fmt.Appendf(request, "%s\n", hash)
	}
	return append(append(request, '\n'), tree.signed...), nil
}

func post(ctx context.Context, url string, body []byte) (code int, answer []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
	if err != nil {
		return 0, nil, err
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	answer, err = io.ReadAll(io.LimitReader(response.Body, witness.MaxBytes))
	return response.StatusCode, answer, err
}

func refusal(code int, answer []byte, origin string) error {
	switch code {
	case http.StatusNotFound, http.StatusForbidden:
		return fmt.Errorf(`it does not know the log %s, or its key (status %d): have it register the checkpoint_key of "pubgit key show --json"`, origin, code)
	case http.StatusConflict, http.StatusUnprocessableEntity:
		return fmt.Errorf("it has cosigned another history, so this one is a fork (status %d). If you put the journal back, %s", code, startAfresh)
	}
	return fmt.Errorf("it answered with the status %d: %.200s", code, bytes.TrimSpace(answer))
}

package failover

import (
	"bytes"
	"encoding/pem"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"example.org/pubgit/internal/test/kit/buckettest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/publish"
)

// A trial is three nodes under load, and one more publisher for single queries.
type trial struct {
	*load
	probe *pubgittest.Publisher
}

func TestThreeNodesUnderFaults(t *testing.T) {
	testenv.OnlyInCI(t)
	t.Parallel()
	f := newFleet(t, "--lease", "2s", "--rrdp-interval", "300ms", "--check", "off", "--no-rsync")
	first := f.create("--store", store).serve()
	f.joinStandby().serve()
	f.joinStandby().serve()
	x := &trial{probe: first.AddPublisher("probe"), load: f.startLoad(4)}
	for _, phase := range []struct {
		name string
		run  func()
	}{
		{"replies to conditional writes are lost", x.loseReplies},
		{"the signing key is rotated, and the reply to that write is lost", x.rotateKey},
		{"the writer is killed and its disk deleted", x.killWriter},
		{"the writer is paused past its lease", x.pauseWriter},
		{"the writer is cut off as a write lands", x.cutWriterOff},
		{"the bucket is down", x.takeBucketDown},
		{"the writer is stopped", x.stopWriter},
	} {
		x.progress()
		t.Log(phase.name)
		phase.run()
	}
	x.progress()
	x.stop()

	// A node made now knows only what the bucket does.
	all := f.members()
	testenv.Eventually(t, "the last serial", func() bool { return f.writer(nil).status().LagSeconds == 0 })
	for _, m := range all {
		m.process.Stop()
	}
	fresh := f.joinReplica()
	x.checkJournal(fresh)
	fresh.Run("verify", "--all-snapshots")
	heads := fresh.Git("rev-parse", "main", "rrdp")
	for _, m := range append(all, fresh) {
		m.status() // it catches up
		if got := m.Git("rev-parse", "main", "rrdp"); got != heads {
			t.Errorf("a node is at %s and the bucket at %s", got, heads)
		}
		if out := m.Git("fsck", "--strict", "--no-dangling"); out != "" {
			t.Errorf("git fsck: %s", out)
		}
	}
	f.wantNoKeysInBucket()
}

// query publishes a new object of the probe's at one node.
func (x *trial) query(m *member, name string) error {
	return publishNew(x.ctx, through(x.probe, m.HTTP.Transport), module+"probe/"+name)
}

// settle syncs the probe's objects at one node, however many tries that takes.
func (x *trial) settle(m *member, names ...string) {
	x.t.Helper()
	files := map[string][]byte{}
	for _, name := range names {
		files[name] = content(name)
	}
	testenv.Eventually(x.t, "a sync", func() bool {
		_, err := through(x.probe, m.HTTP.Transport).Sync(x.ctx, files)
		return err == nil
	})
}

func (x *trial) want503(m *member) {
	x.t.Helper()
	_, listErr := through(x.probe, m.HTTP.Transport).List(x.ctx)
	for _, err := range []error{listErr, x.query(m, "refused.bin")} {
		if err == nil || !strings.Contains(err.Error(), "503") {
			x.t.Fatalf("got %v, want a 503", err)
		}
	}
}

func (x *trial) loseReplies() {
	var writes, lost atomic.Int32
	for _, m := range x.members() {
		m.proxy.Set(func(e *buckettest.Exchange) {
			if !e.Is(http.MethodPut, "head.json") || writes.Add(1)%2 == 0 {
				e.Pass()
			} else if e.Deliver() == http.StatusOK {
				lost.Add(1)
			}
		})
		defer m.proxy.Set(nil)
	}
	x.progress()
	testenv.Eventually(x.t, "ten lost replies", func() bool { return lost.Load() >= 10 })
}

func (x *trial) killWriter() {
	// The object is withdrawn again, so only replay protection can refuse the
	// query that published it.
	writer := x.writer(nil)
	var sent []byte
	tap := through(x.probe, roundTripper(func(r *http.Request) (*http.Response, error) {
		sent, _ = io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(sent))
		return writer.HTTP.Transport.RoundTrip(r)
	}))
	testenv.Eventually(x.t, "a query to replay", func() bool {
		x.settle(writer)
		return publishNew(x.ctx, tap, module+"probe/once.bin") == nil
	})
	x.settle(writer)

	writer.process.Kill()
	must.Succeed(x.t, os.RemoveAll(writer.Dir))
	survivor := x.other(writer)
	replayer := through(x.probe, roundTripper(func(r *http.Request) (*http.Response, error) {
		r.Body, r.GetBody, r.ContentLength = io.NopCloser(bytes.NewReader(sent)), nil, int64(len(sent))
		return survivor.HTTP.Transport.RoundTrip(r)
	}))
	testenv.Eventually(x.t, "the replay to be refused", func() bool {
		err := publishNew(x.ctx, replayer, module+"probe/stand-in.bin")
		refusal, answered := errors.AsType[*publish.Error](err)
		if err == nil || (answered && !strings.Contains(refusal.Text, "replayed")) {
			x.t.Fatalf("the new writer's answer to a replay: %v", err)
		}
		return answered
	})
	x.progress()
	writer.Run("join", "--store", store, "--keys", x.keys)
	writer.serve()
}

func (x *trial) pauseWriter() {
	old := x.writer(nil)
	x.settle(old) // this leaves a connection open
	must.Succeed(x.t, old.process.Signal(syscall.SIGSTOP))
	x.settle(x.writer(old), "after-pause.bin")
	x.progress()

	// This list waits in the socket, and is the first thing that it sees on waking.
	ctx := httptrace.WithClientTrace(x.ctx, &httptrace.ClientTrace{
		TLSHandshakeStart: func() { _ = old.process.Signal(syscall.SIGCONT) },
		WroteRequest:      func(httptrace.WroteRequestInfo) { _ = old.process.Signal(syscall.SIGCONT) },
	})
	objects, err := through(x.probe, old.HTTP.Transport).List(ctx)
	if (err == nil && len(objects) != 1) || (err != nil && !strings.Contains(err.Error(), "503")) {
		x.t.Errorf("the resumed writer listed %v, %v", objects, err)
	}
	x.settle(old)
}

func (x *trial) cutWriterOff() {
	old := x.writer(nil)
	var cut atomic.Bool
	old.proxy.Set(func(e *buckettest.Exchange) {
		switch {
		case cut.Load():
			buckettest.Hang(e)
		case e.Is(http.MethodPut, "head.json"):
			cut.Store(true)
			e.Deliver()
			buckettest.Hang(e)
		default:
			e.Pass()
		}
	})
	x.settle(x.writer(old))
	x.want503(old)
	old.Snapshot(old.Notification())
	testenv.Eventually(x.t, "the node to say that it is behind", func() bool { return !old.ready("current") })
	x.progress()
	old.proxy.Set(nil)
	x.settle(old)
}

func (x *trial) takeBucketDown() {
	all := x.members()
	for _, m := range all {
		m.proxy.Set(buckettest.Drop)
	}
	for _, m := range all {
		testenv.Eventually(x.t, "the node to notice", func() bool { return !m.ready("queries") })
	}
	all[0].process.Kill()
	all[0].serve()
	for _, m := range all {
		x.want503(m)
		if len(m.Snapshot(m.Notification())) == 0 || !m.ready("") || m.status().Cluster.Problem == "" {
			x.t.Error("reads do not go on, or the status hides the outage")
		}
	}
	all[1].fails("store is out of reach", "publisher", "freeze", "probe")
	for _, m := range all {
		m.proxy.Set(nil)
	}
}

func (x *trial) stopWriter() {
	old := x.writer(nil)
	old.process.Stop()
	x.progress()
	old.serve()
}

func (f *fleet) wantNoKeysInBucket() {
	var secrets [][]byte
	for _, path := range must.Return(filepath.Glob(filepath.Join(f.keys, "*")))(f.t) {
		text := must.Return(os.ReadFile(path))(f.t)
		block, _ := pem.Decode(text)
		secrets = append(secrets, block.Bytes[len(block.Bytes)-32:], bytes.Fields(text)[3])
	}
	for _, key := range f.s3.Keys("") {
		data := f.s3.Get(key)
		if len(secrets) == 0 || slices.ContainsFunc(secrets, func(s []byte) bool { return bytes.Contains(data, s) }) {
			f.t.Errorf("%s holds part of a private key", key)
		}
	}
}

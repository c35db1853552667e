package main

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/ops/publishers"
	"example.org/pubgit/publish/setup"
)

// usualInterval is the time between serials that both servers get, where that is not
// what is measured. Krill's own default, none, would slow it far more.
const usualInterval = time.Minute

var web = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64, DisableCompression: true}}

// A server is pubgit or Krill on a data directory, with the state of its
// publishers.
type server struct {
	*bench
	*process
	isKrill        bool
	dir            string
	address, audit string
	points         []*point
	// env has more of pubgit's settings, as variables.
	env []string
	// peak is the highest memory of the runs that have been stopped.
	peak int64
}

func freeAddress() string {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	return l.Addr().String()
}

func (b *bench) serverAt(name string, isKrill bool) *server {
	return &server{bench: b, isKrill: isKrill, dir: b.path(name), address: freeAddress(), audit: freeAddress()}
}

func (b *bench) newPubgit(name string) *server {
	s := b.serverAt(name, false)
	s.remove()
	run(b.Pubgit, "init", "--data", s.dir, "--rsync-base", rsyncBase, "--rrdp-base", rrdpBase, "--service-base", "http://127.0.0.1/")
	return s
}

// launch starts the server with its defaults, but for the time between serials.
func (s *server) launch(interval time.Duration) {
	web.CloseIdleConnections()
	if !s.isKrill {
		s.process = s.start(s.dir+".log", append([]string{}, s.env...), s.Pubgit, "serve", "--data", s.dir, "--listen", s.address, "--audit-listen", s.audit, "--rrdp-interval", interval.String())
		return
	}
	_, port, _ := net.SplitHostPort(s.address)
	check(os.WriteFile(s.dir+".conf", fmt.Appendf(nil, krillConfig, s.dir+"/", port, int(interval.Seconds())), 0o600))
	s.process = s.start(s.dir+".log", []string{"KRILL_TEST=1"}, "krill", "-c", s.dir+".conf")
}

func (s *server) listening() bool {
	conn, err := net.Dial("tcp", s.address)
	return err == nil && conn.Close() == nil
}

// up starts the server, or starts it again, and waits until it is idle.
func (s *server) up(interval time.Duration) *server {
	s.down()
	s.launch(interval)
	s.await(s.process, "it listened", s.listening)
	s.settle(s.process)
	return s
}

func (s *server) down() {
	if s.process != nil && s.alive() {
		s.peak = max(s.peak, s.peakMemory())
		s.stop()
	}
}

func (s *server) remove() {
	s.down()
	check(os.RemoveAll(s.dir))
	check(os.RemoveAll(s.dir + ".log"))
}

func (s *server) request(method, path string, body []byte, header ...string) []byte {
	check(s.ctx.Err())
	req := must(http.NewRequestWithContext(s.ctx, method, "http://"+s.address+path, bytes.NewReader(body)))
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	resp, err := web.Do(req)
	check(err)
	defer resp.Body.Close()
	answer := must(io.ReadAll(resp.Body))
	if resp.StatusCode != http.StatusOK {
		check(fmt.Errorf("%s %s: %s: %.300s", method, path, resp.Status, answer))
	}
	return answer
}

// send returns how long a query took to succeed.
func (s *server) send(q query) time.Duration {
	start := time.Now()
	reply := s.request(http.MethodPost, "/rfc8181/"+q.handle+"/", q.body, "Content-Type", "application/rpki-publication")
	took := time.Since(start)
	if !bytes.Contains(reply, []byte("<success")) {
		check(fmt.Errorf("a query of %s was refused: %.700q", q.handle, reply))
	}
	return took
}

func (s *server) register(handle string) {
	if s.isKrill {
		s.krillAPI("publishers", map[string]string{"publisher_handle": handle, "id_cert": base64.StdEncoding.EncodeToString(identity.Certificate.Raw)})
		return
	}
	request := must((&setup.PublisherRequest{Handle: handle, Anchor: identity.Certificate}).Marshal())
	must(ops.AddPublisher.Call(s.ctx, node.Dir(s.dir), publishers.AddRequest{XML: request}))
}

const loaders = 16

func (s *server) registerAll(n int) {
	s.points = newPoints(n)
	parallel(loaders, n, func(i int) { s.register(s.points[i].Handle) })
}

// load registers n publishers and publishes their objects.
func (s *server) load(n int) {
	s.registerAll(n)
	parallel(loaders, n, func(i int) {
		s.send(sign(shared, s.points[i], s.points[i].first(roasEach)))
		if i > 0 && i%10_000 == 0 {
			log.Printf("%d of %d publishers loaded", i, n)
		}
	})
}

// loadedPubgit returns a running pubgit whose publishers' objects are all in
// RRDP and rsync, and how long that took.
func (b *bench) loadedPubgit(name string, publishers int) (*server, time.Duration) {
	s := b.newPubgit(name).up(time.Hour)
	start := time.Now()
	s.load(publishers)
	took := time.Since(start)
	return s.up(0).up(usualInterval), took
}

// clone returns a stopped copy, so that the original can be used again.
func (s *server) clone(name string) *server {
	c := s.serverAt(name, s.isKrill)
	c.remove()
	run("cp", "-a", s.dir, c.dir)
	c.points = s.points
	return c
}

func (s *server) outputDir() string {
	if s.isKrill {
		return filepath.Join(s.dir, "repo")
	}
	return s.dir
}

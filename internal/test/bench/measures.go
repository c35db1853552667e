package main

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"example.org/pubgit/internal/codec/pubmsg"
)

func percentile(samples []time.Duration, p float64) time.Duration {
	return slices.Sorted(slices.Values(samples))[int(p*float64(len(samples)-1))]
}

func median(samples []time.Duration) time.Duration { return percentile(samples, 0.5) }

// medians takes turns between the samplers, so that a slow spell of the machine
// falls on all of them alike.
func medians(rounds int, samplers ...func(round int) time.Duration) (each []time.Duration) {
	samples := make([][]time.Duration, len(samplers))
	for round := range rounds {
		for i, sample := range samplers {
			samples[i] = append(samples[i], sample(round))
		}
	}
	for _, s := range samples {
		each = append(each, median(s))
	}
	return each
}

// latencyRounds is how many queries make one client's median.
const latencyRounds = 1000

// oneClient returns a sampler of ordinary queries.
func (s *server) oneClient() func(int) time.Duration {
	queue := prepare(s.points, 1, latencyRounds)[0]
	return func(round int) time.Duration { return s.send(queue[round]) }
}

const manyClients = 32

// throughput returns the queries a second of 32 clients, and all their bytes.
func (s *server) throughput(each int) (perSecond float64, size int64) {
	queues := prepare(s.points, manyClients, each)
	for _, q := range slices.Concat(queues...) {
		size += int64(len(q.body))
	}
	start := time.Now()
	parallel(manyClients, manyClients, func(client int) {
		for _, q := range queues[client] {
			s.send(q)
		}
	})
	return float64(manyClients*each) / time.Since(start).Seconds(), size
}

// A tempo is one query every gap, from clients that take turns.
type tempo struct {
	clients int
	gap     time.Duration
}

var hundredASecond = tempo{clients: manyClients, gap: 10 * time.Millisecond}

// paced sends ordinary queries for a spell, and times each from when it was due, so
// that a stall counts against every query that it holds up. It calls signed just
// before the first.
func (s *server) paced(t tempo, spell time.Duration, signed func()) []time.Duration {
	queues := prepare(s.points, t.clients, int(spell/t.gap)/t.clients)
	samples := make([]time.Duration, t.clients*len(queues[0]))
	signed()
	start := time.Now()
	parallel(t.clients, t.clients, func(client int) {
		for i, q := range queues[client] {
			turn := i*t.clients + client
			due := start.Add(time.Duration(turn) * t.gap)
			time.Sleep(time.Until(due))
			s.send(q)
			samples[turn] = time.Since(due)
		}
	})
	return samples
}

func (s *server) notification() []byte {
	return s.request(http.MethodGet, "/rrdp/notification.xml", nil)
}

var snapshotURI = regexp.MustCompile(`<snapshot [^>]*uri="([^"]*)"`)

// snapshot returns the path of the snapshot below the RRDP base.
func (s *server) snapshot() string {
	return strings.TrimPrefix(string(snapshotURI.FindSubmatch(s.notification())[1]), rrdpBase)
}

// changeToNotification makes a small change on a server with no time between
// serials. It returns how long after the reply the notification changed, and how
// long after that the rsync tree had the change.
func (s *server) changeToNotification() (rrdp, rsync time.Duration) {
	return s.timeChange(s.points[0], s.points[0].next())
}

func (s *server) timeChange(p *point, pdus []pubmsg.PDU) (rrdp, rsync time.Duration) {
	before := s.notification()
	s.send(sign(shared, p, pdus))
	committed := time.Now()
	notified := s.await(s.process, "a new notification", func() bool { return !bytes.Equal(s.notification(), before) })
	return notified.Sub(committed), s.await(s.process, "a new rsync tree", func() bool { return s.inRsync(pdus[0]) }).Sub(notified)
}

func (s *server) inRsync(pdu pubmsg.PDU) bool {
	data, _ := os.ReadFile(filepath.Join(s.outputDir(), "rsync", "current", strings.TrimPrefix(pdu.URI, rsyncBase)))
	return bytes.Equal(data, pdu.Content)
}

// An update is the times of a serial.
type update struct {
	rrdp, rsync, floor time.Duration
	// cold is rrdp for the first serial after a start.
	cold time.Duration
	// rsyncWork runs to the end of all that the server does after the notification.
	rsyncWork time.Duration
}

// updates returns the medians of some serials.
func (s *server) updates(rounds int) (u update) {
	s.up(0)
	u.cold, _ = s.changeToNotification()
	var rrdp, rsync, work, floor []time.Duration
	for range rounds {
		s.settle(s.process)
		toNotification, toTree := s.changeToNotification()
		rrdp, rsync, work = append(rrdp, toNotification), append(rsync, toTree), append(work, toTree+s.busyFor())
		if !s.isKrill {
			s.settle(s.process)
			floor = append(floor, s.streamFloor(diskUsage(filepath.Dir(filepath.Join(s.dir, "rrdp", s.snapshot())))))
		}
	}
	u.rrdp, u.rsync, u.rsyncWork = median(rrdp), median(rsync), median(work)
	if !s.isKrill {
		u.floor = median(floor)
	}
	return u
}

// busyFor returns how much longer the server uses the processor, to a tenth of
// a second.
func (s *server) busyFor() (busy time.Duration) {
	for start := time.Now(); time.Since(start) < busy+time.Second; {
		before := s.ticks()
		time.Sleep(100 * time.Millisecond)
		if s.ticks()-before > 1 {
			busy = time.Since(start)
		}
	}
	return busy
}

// restart returns the median time from starting the process to a first success.
func (s *server) restart(rounds int) time.Duration {
	return medians(rounds, func(int) time.Duration {
		s.down()
		q := prepare(s.points, 1, 1)[0][0]
		start := time.Now()
		s.launch(usualInterval)
		s.await(s.process, "it listened", s.listening)
		s.send(q)
		took := time.Since(start)
		s.settle(s.process)
		return took
	})[0]
}

// stampede has 20 clients fetch the snapshot at once, half of them with gzip.
func (s *server) stampede() {
	url := "http://" + s.address + "/rrdp/" + s.snapshot()
	parallel(20, 20, func(i int) {
		req := must(http.NewRequestWithContext(s.ctx, http.MethodGet, url, nil))
		req.Header.Set("Accept-Encoding", []string{"identity", "gzip"}[i%2])
		resp, err := web.Do(req)
		check(err)
		defer resp.Body.Close()
		must(io.Copy(io.Discard, resp.Body))
		if resp.StatusCode != http.StatusOK {
			check(errors.New("the snapshot: " + resp.Status))
		}
	})
}

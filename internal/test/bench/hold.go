package main

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"slices"
	"sync"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/codec/pubmsg"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops"
)

// noScrub keeps each start from beginning a scrub, whose end the samples would wait for.
const noScrub = "PUBGIT_SCRUB_RATE=0"

// holdSamples are those of one setting.
type holdSamples struct {
	// warm is commit to notification for a small loss on an idle server. reissue is that for a
	// new manifest as soon as the server listens, and early for a small loss straight afterwards.
	warm, reissue, early []time.Duration
	memory               int64
}

// hold takes turns between a server with the hold and one without, on the same data.
func (b *bench) hold() {
	s := b.newPubgit("hold")
	defer s.remove()
	s.env = []string{noScrub}
	s.up(time.Hour).load(b.Publishers)
	s.up(0)
	var with, without holdSamples
	for range 3 {
		s.sampleSerials("0%", &without)
		s.sampleSerials("15%", &with)
	}
	b.compare("Commit to notification, with the hold", median(with.warm), "without", median(without.warm), 1.1)
	b.compare("That for a new manifest straight after a start", median(with.reissue), "without", median(without.reissue), 0)
	b.compare("That for the first loss after a start", median(with.early), "without", median(without.early), 0)
	b.add(row{measure: "Peak memory, with the hold", ours: megabytes(with.memory), against: "without " + megabytes(without.memory), ratio: float64(with.memory) / float64(without.memory)})
	s.undoIncident()
}

func (s *server) sampleSerials(holdLoss string, into *holdSamples) {
	s.down()
	s.env = []string{"PUBGIT_HOLD_LOSS=" + holdLoss, noScrub}
	s.launch(0)
	s.await(s.process, "it listened", s.listening)
	p := s.points[0]
	reissued, _ := s.timeChange(p, p.reissue(p.issuer(), nil))
	into.reissue, into.early = append(into.reissue, reissued), append(into.early, s.timeLoss())
	for range 5 {
		s.settle(s.process)
		into.warm = append(into.warm, s.timeLoss())
	}
	into.memory = max(into.memory, s.peakMemory())
}

// timeLoss returns the time to the notification of a change that loses a ROA's payloads.
func (s *server) timeLoss() time.Duration {
	p := s.points[0]
	took, _ := s.timeChange(p, p.reissue(p.issuer(), []pubmsg.PDU{p.roa(p.issuer(), 0)}))
	return took
}

// dropROAs returns a sound manifest and CRL, and the withdrawal of all else.
func (p *point) dropROAs() (pdus []pubmsg.PDU) {
	for _, f := range p.Files[:len(p.Files)-1] {
		pdus = append(pdus, pubmsg.PDU{URI: rsyncBase + p.Handle + "/" + f.Name, Hash: f.Hash.String(), Withdraw: true})
	}
	p.Files = p.Files[len(p.Files)-1:]
	return p.reissue(p.issuer(), pdus)
}

// undoIncident has three in ten publishers drop their ROAs, and times the way back.
func (s *server) undoIncident() {
	failing := s.points[:len(s.points)*3/10]
	start := time.Now()
	parallel(loaders, len(failing), func(i int) { s.send(sign(shared, failing[i], failing[i].dropROAs())) })
	failed := time.Since(start)
	var held *status.Hold
	s.await(s.process, "a hold", func() bool {
		held = must(ops.ShowHold.Call(s.ctx, node.Dir(s.dir), struct{}{}))
		return held != nil
	})
	before := s.notification()

	// The last to fail goes on publishing, until the rollback freezes it.
	var background sync.WaitGroup
	done := make(chan struct{})
	background.Go(func() {
		p := failing[len(failing)-1]
		for {
			select {
			case <-done:
				return
			case <-time.After(100 * time.Millisecond):
			}
			q := sign(shared, p, p.reissue(p.issuer(), nil))
			resp, err := web.Post("http://"+s.address+"/rfc8181/"+q.handle+"/", "application/rpki-publication", bytes.NewReader(q.body))
			if err == nil {
				_ = resp.Body.Close()
			}
		}
	})
	start = time.Now()
	func() {
		defer background.Wait()
		defer close(done)
		s.cli("rollback", "--held", "--yes")
	}()
	took := time.Since(start)

	s.settle(s.process)
	after := must(ops.Status.Call(s.ctx, node.Dir(s.dir), struct{}{}))
	isHarmed := func(p *status.Publisher) bool { return slices.Contains(held.Harmed, p.Handle) }
	if after.Hold != nil || len(after.Frozen) != len(held.Harmed) || !isHarmed(after.Frozen[0]) || !bytes.Equal(s.notification(), before) {
		check(errors.New("the rollback did not leave just what validators had"))
	}
	log.Printf("%d of %d publishers' losses went out before the hold", len(failing)-len(held.Harmed), len(failing))
	s.compare(fmt.Sprintf("`rollback --held` of %d publishers, preview included", len(held.Harmed)), took, "their queries", failed, 0)
}

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"time"

	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// aged returns a stopped pubgit with the small workload and so many commits.
// Signing a million queries would take longer than all the rest, so they go
// straight into the journal, with real objects and a stand-in for the message.
func (b *bench) aged(commits int) *server {
	name := fmt.Sprint("aged-", commits)
	s := b.serverAt(name, false)
	if node.Dir(s.dir).Check() != nil {
		b.newPubgit(name)
		s.up(time.Hour).load(smallPublishers)
		s.down()
	}
	s.age(commits)
	s.up(0).awaitIndexes()
	s.down()
	return s
}

// recall reads the publishers' state back, so that a history can be carried on.
func recall(head *journal.State) []*point {
	points := newPoints(smallPublishers)
	for _, p := range points {
		p.first(roasEach)
		hash := func(name string) objstore.Hash {
			o, _, err := head.Lookup(journal.URI(rsyncBase + p.Handle + "/" + name))
			check(err)
			return objstore.Sum(must(o.Bytes()))
		}
		for i := range p.Files {
			p.Files[i].Hash = hash(p.Files[i].Name)
		}
		p.Manifest, p.Number = hash(p.issuer().ManifestName()), head.Commit().Sequence
	}
	return points
}

func (s *server) age(commits int) {
	n := must(node.Open(s.ctx, node.Dir(s.dir), settings.Default(), slog.New(slog.DiscardHandler)))
	defer func() { check(n.Close()) }()
	s.points = recall(n.Journal.Head())
	n.Serving = true // a command would leave withdrawals to the server
	writer := must(n.RRDP())
	// Either history has enough serials to fill a page.
	perSerial := min(commits/100, 2000)
	for round := 0; int(n.Journal.Head().Commit().Sequence) < commits; round++ {
		workers := min(perSerial, len(s.points))
		parallel(workers, workers, func(i int) {
			for range perSerial / workers {
				applyNext(s.ctx, n.Journal, s.points[(round*workers+i)%len(s.points)])
			}
		})
		check(writer.Update(s.ctx))
		if round%50 == 49 {
			log.Printf("%d of %d commits made", n.Journal.Head().Commit().Sequence, commits)
		}
	}
}

func applyNext(ctx context.Context, j *journal.Journal, p *point) {
	message := noise(32)
	q := journal.Query{Publisher: journal.Handle(p.Handle), Certificate: identity.Certificate.Raw, Message: message, SigningTime: time.Now(), Digest: objstore.Sum(message)}
	for _, pdu := range p.next() {
		q.PDUs = append(q.PDUs, journal.PDU{URI: journal.URI(pdu.URI), OldHash: pdu.OldHash(), Content: objstore.NewBlob(pdu.Content)})
	}
	must(j.Apply(ctx, q))
}

// awaitIndexes asks questions whose answers wait for the indexes.
func (s *server) awaitIndexes() {
	s.cli("log", "--publisher", s.points[0].Handle, "-n", "1")
	s.cli("cat", s.points[0].Manifest.String())
	s.settle(s.process)
}

func (s *server) cli(args ...string) string {
	cmd := exec.CommandContext(s.ctx, s.Pubgit, append(args, "--data", s.dir)...)
	return string(must(cmd.Output()))
}

// questions returns what an auditor might ask of a history, as commands and as
// pages, about a commit in its middle.
func (s *server) questions() (commands map[string][]string, pages map[string]string) {
	var middle struct {
		Commit, Publisher string
		Changes           []struct{ URI, Hash string }
	}
	var status struct{ Commits, Serial int }
	check(json.Unmarshal([]byte(s.cli("status", "--json")), &status))
	var roa struct{ uri, hash, prefix, asn string }
	for back := status.Commits / 2; roa.prefix == ""; back++ {
		check(json.Unmarshal([]byte(s.cli("show", fmt.Sprint("HEAD~", back), "--json")), &middle))
		for _, c := range middle.Changes {
			if strings.HasSuffix(c.URI, ".roa") {
				m := payloadText.FindStringSubmatch(s.cli("cat", c.Hash, "--decode"))
				roa.uri, roa.hash, roa.asn, roa.prefix = c.URI, c.Hash, m[1], m[2]
			}
		}
	}
	// Only a ROA's one or two commits are the same amount of output in both.
	commands = map[string][]string{
		"publisher": {"log", "-n", "5", "--publisher", middle.Publisher}, "uri": {"log", "-n", "2", "--uri", roa.uri},
		"prefix": {"log", "-n", "1", "--prefix", roa.prefix}, "asn": {"log", "-n", "1", "--asn", roa.asn},
		"until": {"log", "-n", "20", "--until", "now"},
	}
	return commands, map[string]string{
		"overview": "/", "timeline": "/commits", "publishers": "/publishers", "publisher": "/publishers/" + middle.Publisher,
		"commit": "/commits/" + middle.Commit, "object": "/objects/" + roa.hash, "objects": "/objects", "serials": "/serials", "serial": fmt.Sprint("/serials/", status.Serial),
		"search": "/search?q=" + url.QueryEscape(roa.prefix),
	}
}

var payloadText = regexp.MustCompile(`(?s)AS(\d+).*?(\d+\.\d+\.\d+\.0/24)`)

func (b *bench) history() {
	long, short := b.aged(b.Commits), b.aged(1000).clone("short")
	defer short.remove()
	defer long.down() // it is too large to copy, so it grows a little with each run
	after := fmt.Sprintf("after %d commits", b.Commits)
	b.againstShort(long.up(time.Hour), short.up(time.Hour), after)

	m := medians(latencyRounds, long.oneClient(), short.oneClient())
	b.compare("That latency "+after, m[0], "small", m[1], 1.5)
	restart := long.restart(5)
	b.compare("Restart to first reply "+after, restart, "after 1000", short.restart(5), 0)
	if b.base.krillRestart > 0 {
		b.compare("The same", restart, "Krill on registry", b.base.krillRestart, 0.2)
	}
}

// againstShort reports the filter and the page that a long history slows most.
func (b *bench) againstShort(long, short *server, after string) {
	long.awaitIndexes()
	short.awaitIndexes()
	longCommands, longPages := long.questions()
	shortCommands, shortPages := short.questions()
	timed := func(work func()) func(int) time.Duration {
		return func(int) time.Duration {
			start := time.Now()
			work()
			return time.Since(start)
		}
	}
	worst := func(measure string, all map[string][]time.Duration) {
		var name string
		for n, m := range all {
			log.Printf("%s, %s: %s against %s", measure, n, brief(m[0]), brief(m[1]))
			if name == "" || float64(m[0])/float64(m[1]) > float64(all[name][0])/float64(all[name][1]) {
				name = n
			}
		}
		b.compare(fmt.Sprintf("%s %s, the worst of %d (%s)", measure, after, len(all), name), all[name][0], "after 1000", all[name][1], 3)
	}
	times := map[string][]time.Duration{}
	for name := range longCommands {
		times[name] = medians(15, timed(func() { long.cli(longCommands[name]...) }), timed(func() { short.cli(shortCommands[name]...) }))
	}
	worst("`log` with a filter", times)
	page := func(s *server, path string) func() {
		pages := *s
		pages.address = s.audit
		return func() { pages.request(http.MethodGet, path, nil) }
	}
	clear(times)
	for name := range longPages {
		times[name] = medians(15, timed(page(long, longPages[name])), timed(page(short, shortPages[name])))
	}
	worst("A web page", times)
}

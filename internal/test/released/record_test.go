package released

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/buckettest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/publish/setup"
)

var (
	recordFrom = flag.String("from", "", "the `folder` of a release's source, with its binary as ./pubgit")
	recordTo   = flag.String("record", "", "record that release in this `folder`")
)

func TestRecord(t *testing.T) {
	if *recordTo == "" {
		t.Skip("scripts/record-release runs it")
	}
	release := product{*recordFrom, filepath.Join(*recordFrom, "pubgit")}

	var surface []string
	for _, part := range parts {
		surface = append(surface, slices.Compact(slices.Sorted(slices.Values(part.entries(release, t))))...)
	}
	save(t, "surface.txt", []byte(strings.Join(surface, "\n")))

	disk := release.newSite(t)
	disk.Env = buckettest.Start(t).Env() // for its archive, whose place stays in the journal
	disk.init()
	disk.makeHistory(release, "disk.json")
	disk.run("backup", "backup.tar")
	testenv.Run(t, "gzip", "-9n", filepath.Join(disk.top, "backup.tar"))
	must.Succeed(t, os.WriteFile(filepath.Join(*recordTo, "backup.tar.gz"), must.Return(os.ReadFile(filepath.Join(disk.top, "backup.tar.gz")))(t), 0o644))
	// rsyncd.conf has the path of the directory, and a server writes it again.
	disk.archive("disk.tar.gz", "--exclude=rsyncd.conf", "data")

	node, bucket := release.newSite(t), buckettest.Start(t)
	node.Env = bucket.Env()
	node.init("--store", store)
	node.makeHistory(release, "bucket.json")
	for _, key := range bucket.Keys("") {
		node.write(filepath.Join("bucket", key), bucket.Get(key))
	}
	node.archive("bucket.tar.gz", "--exclude=rsyncd.conf", "bucket", "data")
}

func save(t *testing.T, name string, text []byte) {
	must.Succeed(t, os.WriteFile(filepath.Join(*recordTo, name), append(text, '\n'), 0o644))
}

// archive saves files of the site, and the identity of the publisher that will send the next query.
func (s *site) archive(name string, files ...string) {
	testenv.Run(s.t, "tar", append([]string{
		"-cz", "--sort=name", "--owner=0", "--group=0", "--numeric-owner", "-f", filepath.Join(*recordTo, name),
		"-C", s.top, "north/client/identity.pem", "north/client/publisher_request.xml",
	}, files...)...)
}

// makeHistory makes each kind of commit that a server with publishers has, in two RRDP
// sessions, and saves the facts. The server then stops cleanly, which takes the lease,
// and the host's name with it, out of a bucket.
func (s *site) makeHistory(release product, factsFile string) {
	source := release.newSite(s.t)
	source.init()
	source.serve()
	source.addPublisher("south")
	source.publish("south", rpkitest.NewPoint("", "south").Fill(1).Seal())

	server := s.serve()
	s.run("import", "rrdp", source.NotificationURL(), "--ca-file", source.Root)
	s.awaitSerial()
	s.addPublisher("south", "--adopt")
	s.addPublisher("north")
	point := rpkitest.NewPoint("", "north").Fill(3)
	s.publish("north", point.Seal())
	session := s.Notification().Session
	s.run("rrdp", "reset")
	server.Until("the new session", func() bool { return s.Notification().Session != session })

	s.publish("north", point.PutROA("a.roa", 64496, "192.0.2.0/24").Seal())
	s.publish("north", point.PutROA("unlisted.roa", 64497, "198.51.100.0/24").Changes()) // flagged
	s.run("rollback", "--publisher", "north", "--to", "HEAD~1", "--yes", "--reason", "no manifest lists it")
	s.awaitSerial()
	s.run("publisher", "thaw", "north")
	s.run("publisher", "update", "north", "--max-objects", "1000", "--check", "off")
	s.publish("north", point.Seal())
	s.publish("north", wideDirectory())
	s.addWithEverySetting()
	s.run("publisher", "freeze", "south", "--reason", "a frozen publisher")
	s.addPublisher("west")
	s.run("publisher", "remove", "west")
	s.changeKeysAndArchive()

	save(s.t, factsFile, must.Return(json.MarshalIndent(s.facts(), "", "\t"))(s.t))
	server.Stop()
}

// changeKeysAndArchive makes the commits of format 2.
func (s *site) changeKeysAndArchive() {
	s.run("key", "rotate", "journal", "--yes")
	s.run("key", "renew", "bpki", "--yes")
	s.run("key", "rotate", "bpki", "--yes")
	s.awaitSerial()
	commits := s.commits()
	s.run("archive", "--before", commits[len(commits)-4].Commit, "--to", "s3://"+buckettest.Bucket+"/archive", "--yes")
}

// wideDirectory returns more files than a git tree of the journal has before it is split.
func wideDirectory() map[string][]byte {
	files := map[string][]byte{}
	for i := range 513 {
		files[fmt.Sprintf("wide-%d.roa", i)] = make([]byte, 100)
	}
	return files
}

// addWithEverySetting registers a publisher that has a tag, a referrer and terms of its own.
func (s *site) addWithEverySetting() {
	parent, request := pubgittest.NewPublisher(s.t, "east")
	s.write("request.xml", must.Return(request.Marshal())(s.t))
	s.run("publisher", "add", "request.xml")

	_, request = pubgittest.NewPublisher(s.t, "child")
	referral := must.Return(setup.NewReferral(parent.Signer, "east", rsyncBase+"east/child/", request.Anchor))(s.t)
	request.Tag, request.Referrals = new("a tag"), []setup.Referral{referral}
	s.write("request.xml", must.Return(request.Marshal())(s.t))
	s.run("publisher", "add", "request.xml", "--allow-stale-crl", "--check", "reject",
		"--max-objects", "7", "--max-bytes", "70000", "--rate", "2.5", "--burst", "9")
}

package released

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
)

func TestMain(m *testing.M) { pubgittest.Main(m) }

const rsyncBase = "rsync://127.0.0.1:8873/repo/"

// firstRelease has the data that has come furthest.
const firstRelease = "95e4d7d"

// forEachRelease runs a test of stored data on each release's folder, or outside CI on the first's.
func forEachRelease(t *testing.T, test func(t *testing.T, folder string)) {
	forEachFolder(t, func(t *testing.T, folder string) {
		if filepath.Base(folder) != firstRelease {
			testenv.OnlyInCI(t)
		}
		test(t, folder)
	})
}

func forEachFolder(t *testing.T, test func(t *testing.T, folder string)) {
	lists := must.Return(filepath.Glob(filepath.Join(testenv.Root(t), "testdata", "released", "*", "surface.txt")))(t)
	if len(lists) == 0 {
		t.Fatal("no release is recorded")
	}
	for _, list := range lists {
		folder := filepath.Dir(list)
		t.Run(filepath.Base(folder), func(t *testing.T) { test(t, folder) })
	}
}

// A product is one version of pubgit: the folder of its source, and its binary.
type product struct{ source, binary string }

func today(t *testing.T) product { return product{testenv.Root(t), pubgittest.Binary(t)} }

// A site is a [pubgittest.Site] that any version of pubgit can run.
type site struct {
	*pubgittest.Site
	t      *testing.T
	binary string
	// top holds the data directory, and a client directory for each publisher.
	top string
}

func (p product) newSite(t *testing.T) *site {
	s := &site{Site: pubgittest.NewSite(t), t: t, binary: p.binary}
	s.top = filepath.Dir(s.Dir)
	s.HTTP.Transport = toSite{s.IP.String(), s.HTTP.Transport}
	return s
}

// toSite sends every request to one address. A recorded repository's URLs have the
// address that it had then.
type toSite struct {
	ip   string
	next http.RoundTripper
}

func (to toSite) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.URL.Host = to.ip + ":" + r.URL.Port()
	return to.next.RoundTrip(r)
}

func (s *site) command(args ...string) *exec.Cmd {
	cmd := s.Command(args...)
	cmd.Path, cmd.Dir = s.binary, s.top
	return cmd
}

// run returns the output of a command that must succeed.
func (s *site) run(args ...string) string {
	s.t.Helper()
	var messages strings.Builder
	cmd := s.command(args...)
	cmd.Stderr = &messages
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("pubgit %s: %v\n%s%s", strings.Join(args, " "), err, out, &messages)
	}
	return string(out)
}

// list returns the output of a command that prints a JSON object a line.
func list[T any](s *site, args ...string) (results []T) {
	s.t.Helper()
	for line := range strings.Lines(s.run(append(args, "--json")...)) {
		var result T
		must.Succeed(s.t, json.Unmarshal([]byte(line), &result))
		results = append(results, result)
	}
	return results
}

func (s *site) init(flags ...string) {
	s.t.Helper()
	s.run(append([]string{"init", "--rsync-base", rsyncBase, "--rrdp-base", s.URL + "/rrdp/", "--service-base", s.URL}, flags...)...)
}

func (s *site) serve() *pubgittest.Process {
	s.t.Helper()
	server := pubgittest.Start(s.t, s.command(s.ServeArgs()...))
	server.Until("the server takes queries", func() bool {
		_, err := s.Fetch(s.AuditURL + "/readyz?for=writer")
		return err == nil
	})
	return server
}

func (s *site) write(name string, data []byte) {
	path := filepath.Join(s.top, name)
	must.Succeed(s.t, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o600))
}

// addPublisher makes a client, and registers it.
func (s *site) addPublisher(handle string, flags ...string) {
	s.t.Helper()
	s.write("request.xml", []byte(s.run("client", "init", "--data", handle, "--handle", handle)))
	s.run(append([]string{"publisher", "add", "request.xml"}, flags...)...)
	s.connect(handle)
}

// connect gives a client its repository_response, with the site's present address.
func (s *site) connect(handle string) {
	s.t.Helper()
	host := must.Return(url.Parse(s.URL))(s.t).Host
	response := regexp.MustCompile(`https://[^/]+`).ReplaceAllString(s.run("publisher", "response", handle), "https://"+host)
	s.write("response.xml", []byte(response))
	s.run("client", "configure", "--data", handle, "--tls-ca", s.Root, "response.xml")
}

// publish puts files in a publisher's folder, syncs that in one query, and waits for the serial.
func (s *site) publish(handle string, files map[string][]byte) {
	s.t.Helper()
	folder := handle + "-objects"
	for name, data := range files {
		s.write(filepath.Join(folder, name), data)
	}
	s.run("client", "sync", "--data", handle, folder)
	s.awaitSerial()
}

// objects returns the SHA-256 of each object in the journal, by URI.
func (s *site) objects() map[string]string {
	hashes := map[string]string{}
	for _, object := range list[struct{ URI, Hash string }](s, "ls") {
		hashes[object.URI] = object.Hash
	}
	return hashes
}

// awaitSerial waits until RRDP has what the journal has, and returns the notification.
func (s *site) awaitSerial() (notification *pubgittest.RRDPFile) {
	s.t.Helper()
	want := s.objects()
	testenv.Eventually(s.t, "RRDP to have the newest commit", func() bool {
		notification = s.Notification()
		return maps.EqualFunc(s.Snapshot(notification), want, func(data, hash string) bool { return pubgittest.HashOf(data) == hash })
	})
	return notification
}

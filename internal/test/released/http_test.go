package released

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/buckettest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/rpkitest"
)

// requests has a request for each route, on the public, the audit or the API's address. Add a new
// route here, so that the next release records it.
var requests = []string{
	"public POST /rfc8181/{handle}", "public POST /rfc8181/{handle}/", "public GET /rfc8181/{handle}",
	"public GET /rrdp/notification.xml", "public HEAD /rrdp/notification.xml", "public GET /rrdp/{snapshot}", "public GET /rrdp/{delta}",

	"audit GET /metrics", "audit GET /healthz", "audit GET /checkpoint",
	"audit GET /readyz", "audit GET /readyz?for=current", "audit GET /readyz?for=queries", "audit GET /readyz?for=writer",
	"audit GET /journal.git/", "audit GET /journal.git/info/refs?service=git-upload-pack",
	"audit POST /journal.git/git-upload-pack", "audit POST /journal.git/git-receive-pack",
	"audit GET /", "audit GET /commits", "audit GET /commits/{commit}", "audit GET /commits/{commit}/query.cms", "audit GET /commits/{commit}/query",
	"audit GET /publishers", "audit GET /publishers/{handle}",
	"audit GET /objects", "audit GET /objects?uri={uri}&at={commit}", "audit GET /objects/{hash}", "audit GET /objects/{hash}/download",
	"audit GET /serials", "audit GET /serials/1", "audit GET /search?q=192.0.2.0/24",
	"audit GET /static/style.css", "audit GET /static/icon.svg",

	"api GET /health", "api GET /stats/info", "api GET /stats/repo", "api GET /metrics", "api GET /api/v1/authorized",
	"api GET /api/v1/pubd/publishers", "api GET /api/v1/pubd/publishers/{handle}",
	"api GET /api/v1/pubd/publishers/{handle}/response.json", "api GET /api/v1/pubd/publishers/{handle}/response.xml",
	"api GET /api/v1/pubd/stale", "api GET /api/v1/pubd/stale/60", "api POST /api/v1/pubd/init", "api DELETE /api/v1/pubd/init",
	// These change the repository, and so come last.
	"api POST /api/v1/pubd/publishers", "api POST /api/v1/pubd/delete", "api POST /api/v1/pubd/session_reset", "api DELETE /api/v1/pubd/publishers/{handle}",
}

// enableAPI turns the admin API on, and reports whether the release has one.
func (s *site) enableAPI() bool {
	s.Env = append(s.Env, "PUBGIT_API_LISTEN="+s.APIFlags()[1], "PUBGIT_API_TOKEN_FILE="+s.TokenFile())
	return strings.Contains(s.run("serve", "--help"), "--api-listen")
}

// routes lists the status and the media type with which a server answers each request.
func (p product) routes(t *testing.T) (entries []string) {
	s := p.newSite(t)
	hasAPI := s.enableAPI()
	s.init()
	s.serve()
	s.addPublisher("north")
	point := rpkitest.NewPoint("", "north").Fill(5)
	s.publish("north", point.Seal())
	s.publish("north", point.Seal())

	commit, uri := s.commits()[0].Commit, rsyncBase+"north/0.roa"
	values := []string{"{handle}", "north", "{commit}", commit, "{uri}", uri, "{hash}", s.objects()[uri]}
	for _, file := range s.Notification().Elements {
		values = append(values, "{"+file.XMLName.Local+"}", strings.TrimPrefix(file.URI, s.URL+"/rrdp/"))
	}
	query := must.Return(s.Fetch(s.AuditURL + "/commits/" + commit + "/query.cms"))(t)
	addresses := map[string]string{"public": s.URL, "audit": s.AuditURL, "api": s.APIURL()}
	_, newcomer := pubgittest.NewPublisher(t, "south")
	apiBodies := map[string]string{"/api/v1/pubd/publishers": pubgittest.RequestJSON(newcomer), "/api/v1/pubd/delete": `{"base_uri":"` + uri + `"}`}

	for _, request := range requests {
		words := strings.Fields(strings.NewReplacer(values...).Replace(request))
		address, method, path := words[0], words[1], words[2]
		var body, mediaType string
		switch {
		case address == "api" && !hasAPI:
			continue
		case method == http.MethodPost && address == "api":
			body, mediaType = apiBodies[path], "application/json"
		case method == http.MethodPost && address == "public":
			body, mediaType = string(query), "application/rpki-publication"
		case method == http.MethodPost:
			body, mediaType = "0032want "+commit+"\n00000009done\n", "application/x-git-upload-pack-request"
		}
		r := must.Return(http.NewRequestWithContext(t.Context(), method, addresses[address]+path, strings.NewReader(body)))(t)
		r.Header.Set("Content-Type", mediaType)
		r.Header.Set("Authorization", "Bearer "+pubgittest.APIToken)
		response, err := s.HTTP.Do(r)
		must.Succeed(t, err)
		text, err := io.ReadAll(response.Body)
		must.Succeed(t, err, response.Body.Close())
		answered, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
		// Only its text tells a route that answers 404 from no route.
		if string(text) == "404 page not found\n" {
			answered = "no route"
		}
		entries = append(entries, fmt.Sprintf("route %s: %d %s", request, response.StatusCode, answered))
	}
	return entries
}

// metrics lists each metric's type and labels. Some exist only with TLS, the API, a bucket, a
// manifest, a refusal by a limit or by HTTP, or an observer that has flagged its source.
func (p product) metrics(t *testing.T) []string {
	s := p.newSite(t)
	// The refusal below also shows that a setting is read from its variable.
	s.Env = append(buckettest.Start(t).Env(), "PUBGIT_MIN_OBJECT_BYTES=200")
	hasAPI := s.enableAPI()
	s.init("--store", store)
	s.serve()
	s.addPublisher("north")
	s.publish("north", rpkitest.NewPoint("", "north").Fill(1).Seal())
	s.write("tiny/a.roa", make([]byte, 150))
	if s.command("client", "sync", "--data", "north", "tiny").Run() == nil {
		t.Fatal("no limit refused a tiny object")
	}
	response, err := s.HTTP.Post(s.URL+"/rfc8181/north", "text/plain", strings.NewReader("not a query"))
	must.Succeed(t, err)
	must.Succeed(t, response.Body.Close())

	watcher := p.newSite(t)
	observer := pubgittest.Start(t, watcher.command("import", "rrdp", s.NotificationURL(), "--init", "--follow", "--interval", "50ms",
		"--ca-file", s.Root, "--audit-listen", strings.TrimPrefix(watcher.AuditURL, "http://")))
	observer.Until("a serial", func() bool { return strings.Contains(observer.Output(), "Observe serial") })
	s.run("rrdp", "reset")
	observer.Until("the new session", func() bool { return strings.Contains(observer.Output(), "new-session") })

	entries := append(s.scrape(s.AuditURL), watcher.scrape(watcher.AuditURL)...)
	if hasAPI {
		entries = append(entries, s.scrape(s.APIURL())...)
	}
	return entries
}

var (
	typeLine  = regexp.MustCompile(`^# TYPE ((?:pubgit|krill)_\w+) (\w+)`)
	labelPair = regexp.MustCompile(`(\w+)="([^"]*)"`)
	// The values of these labels are words on which alerts select, and so are listed too.
	enumerated = []string{"role", "code", "file", "outcome", "limit"}
)

func (s *site) scrape(address string) (entries []string) {
	var name, kind string
	for line := range strings.Lines(string(must.Return(s.Fetch(address + "/metrics"))(s.t))) {
		if match := typeLine.FindStringSubmatch(line); match != nil {
			name, kind = match[1], match[2]
		}
		if name == "" || !strings.HasPrefix(line, name) || kind == "histogram" && !strings.HasPrefix(line, name+"_count") {
			continue
		}
		var labels []string
		for _, pair := range labelPair.FindAllStringSubmatch(line, -1) {
			label := pair[1]
			if slices.Contains(enumerated, label) {
				label = pair[0]
			}
			labels = append(labels, label)
		}
		entries = append(entries, fmt.Sprintf("metric %s: %s {%s}", name, kind, strings.Join(labels, ", ")))
	}
	return entries
}

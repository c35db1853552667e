package web_test

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/html"

	"example.org/pubgit/internal/audit/web"
	"example.org/pubgit/internal/cluster"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/node/metrics"
	"example.org/pubgit/internal/node/refusals"
	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/ops/monitor"
	"example.org/pubgit/internal/rpki/check"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A site is the pages of a journal, with the real checks, serials and status.
type site struct {
	*journaltest.Repo
	t       testing.TB
	node    *node.Node
	handler http.Handler
}

func newSite(t testing.TB) *site {
	s := &site{Repo: journaltest.New(t), t: t}
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	s.node = &node.Node{Dir: node.Dir(s.Dir), Settings: settings.Default(), Journal: s.Journal, Home: cluster.Alone{GitDir: s.GitDir()}, Log: log, Metrics: metrics.New(), Checker: check.New(check.Warn, nil), Refusals: refusals.New(), Serving: true}
	t.Cleanup(func() { _ = s.node.Close() })
	s.handler = web.New(web.Options{Journal: s.Journal, History: s.node.History(), Status: monitor.New(s.node).Status, Log: log})
	return s
}

func (s *site) publish(h journal.Handle, files map[string][]byte) *journal.Commit {
	q := s.NewQuery(h, files)
	q.Check = s.node.Checker.For(must.Get(s.Head().Publisher(h)), q.PDUs)
	return must.Get(s.Apply(s.t.Context(), q))
}

func (s *site) serve() {
	if err := must.Get(s.node.RRDP()).Update(s.t.Context()); err != nil {
		s.t.Fatal(err)
	}
}

// hostile would run, or turn the text around, if it did not stay text.
const hostile = `"'><script>document.title='run'</script><img src=x onerror=alert(1)>` + "\u202e"

// An incident is a history with a commit of every kind that a server makes.
type incident struct {
	*site
	good, wipe, rollback, large, odd *journal.Commit
	roa, contact                     objstore.Hash
	long                             journal.Handle
}

func newIncident(t testing.TB) *incident {
	s := &incident{site: newSite(t), long: journal.Handle("-a/" + strings.Repeat("long", 40))}
	for _, h := range []journal.Handle{"north", "northeast", "64496", "gone", s.long} {
		s.Add(h)
	}
	s.serve()
	north := rpkitest.NewPoint("", "north").Fill(104).PutROA("doc.roa", 64496, "192.0.2.0/24", "2001:db8::/32")
	files := north.Seal()
	s.roa, s.good = objstore.Sum(files["doc.roa"]), s.publish("north", files)
	s.serve()
	s.wipe = s.publish("north", north.Wipe())
	s.serve()
	plan := must.Get(s.PlanRollback(s.good.ID, "north"))
	s.rollback = must.Get(s.Rollback(t.Context(), journal.Rollback{To: s.good.ID, Publisher: "north", Digest: plan.Digest, Freeze: true}, journal.Attribution{Operator: hostile, Reason: hostile}))
	s.serve()
	if err := must.Get(s.node.RRDP()).Reset(t.Context()); err != nil {
		t.Fatal(err)
	}
	s.large = s.publish("northeast", rpkitest.NewPoint("", "northeast").Fill(118).Seal())
	odd := rpkitest.NewPoint(strings.Repeat("deep", 50)+"/", "odd")
	odd.Lifetime = time.Hour
	contact := odd.Ghostbusters("c.gbr", hostile, hostile, odd.Terms())
	s.contact = objstore.Sum(contact)
	s.odd = s.publish(s.long, odd.Put("c.gbr", contact).Put("a&b='c'.html", []byte(hostile)).Seal())
	must.Get(s.RemovePublisher(t.Context(), "gone", journal.RefuseMoves, journaltest.Operator))
	s.serve()
	return s
}

// A page is a response, as a reader and as a browser see it.
type page struct {
	*http.Response
	body, text string
	links      []string
	// next is the link to the rest of a list.
	next string
}

func (s *site) request(method, path string) page {
	w := httptest.NewRecorder()
	s.handler.ServeHTTP(w, httptest.NewRequestWithContext(s.t.Context(), method, path, nil))
	p := page{Response: w.Result()}
	p.body = string(must.Get(io.ReadAll(p.Body)))
	var text strings.Builder
	for n := range must.Get(html.Parse(strings.NewReader(p.body))).Descendants() {
		if n.Type == html.TextNode {
			text.WriteString(n.Data + " ")
		}
		attributes := map[string]string{}
		for _, a := range n.Attr {
			attributes[a.Key] = a.Val
		}
		if link := attributes["href"] + attributes["src"]; link != "" {
			p.links = append(p.links, resolve(path, link))
		}
		if attributes["rel"] == "next" {
			p.next = resolve(path, attributes["href"])
		}
	}
	p.text = strings.Join(strings.Fields(text.String()), " ")
	return p
}

// resolve reads a link on a page as a browser does.
func resolve(page, link string) string {
	return must.Get(must.Get(url.ParseRequestURI(page)).Parse(link)).String()
}

// get follows redirections.
func (s *site) get(path string) page {
	p := s.request(http.MethodGet, path)
	if p.StatusCode == http.StatusSeeOther {
		return s.get(resolve(path, p.Header.Get("Location")))
	}
	return p
}

// want checks a page's status and text. A text after "!" must be absent.
func (s *site) want(path string, status int, texts ...string) page {
	s.t.Helper()
	p := s.get(path)
	if p.StatusCode != status {
		s.t.Errorf("%s: status %d, want %d: %.600s", path, p.StatusCode, status, p.text)
	}
	for _, text := range texts {
		if text, absent := strings.CutPrefix(text, "!"); strings.Contains(p.text, text) == absent {
			s.t.Errorf("%s: is %q absent? Want %t: %.2000s", path, text, absent, p.text)
		}
	}
	return p
}

func at(c *journal.Commit) string    { return "/commits/" + c.ID.String() }
func short(c *journal.Commit) string { return fmt.Sprintf("%.12s", c.ID) }

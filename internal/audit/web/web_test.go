package web_test

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/html"

	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

const northBase = string(journaltest.Base) + "north/"

func TestPagesTellTheIncident(t *testing.T) {
	s := newIncident(t)
	s.want("/", 200, "!flagged north", "frozen north", "expiring "+string(s.long), "12 commits, 2 flagged", "git clone http://example.com/journal.git", rpki.Unvalidated)
	s.want("/commits?prefix=192.0.2.7", 200, short(s.wipe)+" north withdraw 107 mass-withdrawal rolled back by "+short(s.rollback)+" AS64496 lost 192.0.2.0/24 max 24 serial 3", "!"+short(s.large))
	s.want("/commits?flagged=1&publisher=north&since=1h+ago", 200, short(s.wipe), "!"+short(s.good))
	s.want("/commits?until=2001-01-01", 200, "No commit matches")
	s.want(at(s.wipe), 200, "mass-withdrawal", "0 gained, 106 lost", "withdrew 0.roa AS64496 lost 2001:db8::/48 max 48", "covered by serial 3")
	s.want(at(s.large), 200, fmt.Sprintf("pubgit rollback --publisher=northeast --to %s --reason 'undo %s'", short(s.rollback), short(s.large)))
	s.want(at(s.rollback), 200, "not signed by a publisher", "Restores "+short(s.good), "north: state active to frozen", "!download")
	s.want("/commits/HEAD", 200, "gone: removed", "No object changed", "!pubgit rollback")
	s.want("/publishers", 200, "north frozen 107", "!gone")
	s.want("/publishers?state=frozen&handle=nor", 200, "all 2", "!northeast")
	s.want("/publishers/north", 200, northBase, "107 objects", "0.roa ROA AS64496", "4 commits, 1 flagged")
	s.want("/publishers/gone", 200, "no longer registered", "Remove publisher gone")
	s.want("/objects/"+s.roa.String(), 200, "doc.roa live", "192.0.2.0/24 max 24", "until now", short(s.wipe)+" north , serial 3", "withdrew", "this version")
	s.want("/objects?uri="+northBase+"&at="+s.wipe.ID.String(), 200, "Nothing is published here")
	s.want("/objects?uri="+northBase+"&at="+s.good.ID.String(), 200, "0.roa")
	s.want("/serials", 200, s.LastSerial().Session)
	s.want("/serials/1", 200, "the session starts here")
	s.want("/serials/2", 200, short(s.large), short(s.odd), "!"+short(s.wipe), "124 objects changed", s.LastSerial().Delta.Hash.String())
	s.want(fmt.Sprint("/serials/3?sequence=", s.wipe.Sequence), 200, "ended session", short(s.wipe), "107 objects changed", "106 lost")
}

func TestSearch(t *testing.T) {
	s := newIncident(t)
	for text, want := range map[string]string{
		"192.0.2.0/24":        "AS64496 lost 192.0.2.0/24",
		" 2001:DB8::1 ":       "AS64496 lost 2001:db8::/32",
		"as64496":             "Filter asn AS64496",
		"64496":               "Changes for AS64496 Publisher 64496",
		northBase + "doc.roa": "doc.roa live",
		northBase:             "0.roa ROA",
		northBase + "no.roa":  "No commit matches",
		s.roa.String():        "doc.roa live",
		short(s.wipe):         "north: withdraw 107",
		"HEAD~3":              "Restores",
		"serial 2":            "Serial 2 · pubgit",
		"serial:2":            "Serial 2 · pubgit",
		"2":                   "Changes for AS2 Serial 2",
		"north":               "Publisher north · pubgit",
		"northe":              "Publisher northeast · pubgit",
		"nor":                 "all 2",
		"gone":                "no longer registered",
		"":                    "Timeline · pubgit",
	} {
		s.want("/search?q="+url.QueryEscape(text), 200, want)
	}
	for _, text := range []string{"nobody", strings.Repeat("0", 63) + "f", "serial:99", hostile, "\xff\x00"} {
		s.want("/search?q="+url.QueryEscape(text), 404, "Nothing found")
	}
}

func TestDownloads(t *testing.T) {
	s := newIncident(t)
	for path, want := range map[string][]byte{
		at(s.wipe) + "/query.cms":                                           must.Get(must.Get(s.At(s.wipe.ID)).Query()),
		fmt.Sprint("/objects/", s.roa, "/download"):                         must.Get(s.Store().Get(s.roa)),
		fmt.Sprint("/objects/", objstore.Sum([]byte(hostile)), "/download"): []byte(hostile),
	} {
		p := s.get(path)
		if !bytes.Equal([]byte(p.body), want) || p.Header.Get("Content-Type") != "application/octet-stream" ||
			!regexp.MustCompile(`^attachment; filename=[-\w]+\.(cms|roa|bin)$`).MatchString(p.Header.Get("Content-Disposition")) {
			t.Errorf("%s: %d bytes with %v", path, len(p.body), p.Header)
		}
	}
}

func TestRefusals(t *testing.T) {
	s := newIncident(t)
	for path, want := range map[string]struct {
		status int
		text   string
	}{
		at(s.rollback) + "/query":             {404, "has no query"},
		"/nothing":                            {404, "no page at this address"},
		"/commits/ffffffff":                   {404, "no commit starts with"},
		at(s.rollback) + "/query.cms":         {404, "has no query"},
		at(s.wipe) + "?page=4":                {404, "not that long"},
		at(s.wipe) + "?page=-1":               {400, "not a number"},
		"/publishers/nobody":                  {404, "no such publisher"},
		"/publishers/a%20b":                   {404, "is not a handle"},
		"/publishers?state=sad":               {400, "not a state"},
		"/objects/" + strings.Repeat("1", 64): {404, "nothing ever had"},
		"/objects/x":                          {404, "neither"},
		"/objects?uri=https://x/":             {400, "starts with rsync://"},
		"/objects?at=sometime":                {404, "unknown revision"},
		"/serials/9":                          {404, "no serial 9"},
		"/serials/x":                          {404, "is a number"},
		"/?period=eon":                        {400, "not a period"},
		"/commits?prefix=x&kind=y":            {400, "is not a prefix"},
	} {
		s.want(path, want.status, want.text)
	}
	if p := s.request(http.MethodPost, "/"); p.StatusCode != http.StatusMethodNotAllowed {
		t.Errorf("POST gave %d", p.StatusCode)
	}
}

// crawl follows links from the overview, but only a few to each kind of page.
func (s *site) crawl() {
	s.t.Helper()
	kind := regexp.MustCompile(`[0-9a-f]{40,}|=[^&]*`)
	seen, visits := map[string]bool{"/": true}, map[string]int{}
	for queue := []string{"/"}; len(queue) > 0; queue = queue[1:] {
		p := s.want(queue[0], 200)
		if !strings.HasPrefix(p.Header.Get("Content-Security-Policy"), "default-src 'none'") {
			s.t.Errorf("%s has no policy", queue[0])
		}
		if !strings.HasPrefix(p.Header.Get("Content-Type"), "text/html") {
			continue
		}
		if strings.Contains(p.body, "<script") || strings.Contains(p.body, "\u202e") || strings.Contains(p.body, "ZgotmplZ") {
			s.t.Errorf("%s does not keep text as text", queue[0])
		}
		for _, link := range p.links {
			if !strings.HasPrefix(link, "/") || strings.HasPrefix(link, "//") {
				s.t.Errorf("%s leads elsewhere: %s", queue[0], link)
			} else if k := kind.ReplaceAllString(link, ""); !seen[link] && visits[k] < 12 {
				seen[link], visits[k], queue = true, visits[k]+1, append(queue, link)
			}
		}
	}
}

func TestEveryLinkLeadsSomewhere(t *testing.T) { newIncident(t).crawl() }

func TestNewRepository(t *testing.T) {
	s := newSite(t)
	s.want("/", 200, "not yet made", "Nothing: no publisher is flagged")
	s.want("/publishers", 200, "No publisher is registered")
	s.want("/serials", 200, "no serial yet")
	s.want("/objects", 200, "Nothing is published")
	s.crawl()
}

func TestObservedRepository(t *testing.T) {
	s := newSite(t)
	point := rpkitest.NewPoint("", "theirs")
	for serial, prefix := range []string{"192.0.2.0/24", "198.51.100.0/24"} {
		files := point.PutROA("a.roa", 64496, prefix).Seal()
		must.Get(s.Import(t.Context(), journal.Import{
			Source: journal.Source{Name: "https://other.example/notification.xml", Session: "theirs", Serial: uint64(41 + serial)}, Observed: true, Replace: true,
			PDUs: func(yield func(journal.PDU, error) bool) {
				for name, data := range files {
					yield(journal.PDU{URI: journal.URI("rsync://other.example/r/" + name), Content: objstore.NewBlob(data)}, nil)
				}
			},
		}, journaltest.Operator))
	}
	s.want("/", 200, "https://other.example/notification.xml", "Observed serial 42", "No publisher signed")
	s.want("/serials", 200, "serial 41", "serial 42")
	s.want("/serials/42", 200, "AS64496 lost 192.0.2.0/24", "not signed by a publisher", "!pubgit rollback")
	s.want("/objects", 200, "rsync://other.example/r/a.roa")
	s.crawl()
}

// all follows a list to its end, and counts the distinct matches of a pattern.
func (s *site) all(path, pattern string) (items, pages int) {
	found := map[string]bool{}
	for ; path != ""; pages++ {
		p := s.want(path, 200)
		for _, item := range regexp.MustCompile(pattern).FindAllString(p.text, -1) {
			found[item] = true
		}
		path = p.next
	}
	return len(found), pages
}

func TestPagingShowsEverythingOnce(t *testing.T) {
	s := newSite(t)
	var registrations []journal.Publisher
	for i := range 120 {
		h := fmt.Sprintf("p%03d", i)
		registrations = append(registrations, journal.Publisher{Handle: journal.Handle(h), Base: journaltest.Base + journal.Base(h+"/"), Certificate: []byte(h)})
	}
	must.Get(s.Import(t.Context(), journal.Import{Publishers: registrations}, journaltest.Operator))
	wide := map[string][]byte{}
	for i := range 2020 {
		wide[fmt.Sprintf("f%d.bin", i)] = []byte("x")
	}
	s.Publish("p000", wide)
	c := s.Publish("p001", rpkitest.NewPoint("", "k").Fill(218).Seal())
	for i := range 60 {
		s.Publish("p002", map[string][]byte{fmt.Sprintf("n%d.bin", i): []byte("x")})
		rpkitest.Serve(t, s.Journal)
	}
	manifest := ""
	for _, change := range c.Changes {
		if strings.HasSuffix(string(change.URI), ".mft") {
			manifest = "/objects/" + change.Hash.String()
		}
	}
	for _, want := range []struct {
		path, pattern string
		items, pages  int
	}{
		{"/publishers", `p\d{3}`, 120, 3},
		{"/commits?publisher=p002", `n\d+\.bin`, 60, 2},
		{at(c), `published \d+\.roa`, 218, 5},
		{manifest, ` \d+\.roa`, 218, 2},
		{"/publishers/p001", `\d+\.roa ROA`, 218, 5},
		{"/objects?uri=" + string(journaltest.Base) + "p000", `f\d+\.bin`, 2020, 41},
		{"/serials", `\d+ \d{4}-`, 60, 2},
	} {
		if items, pages := s.all(want.path, want.pattern); items != want.items || pages != want.pages {
			t.Errorf("%s: %d items on %d pages, want %d on %d", want.path, items, pages, want.items, want.pages)
		}
	}
}

func TestChartKeepsCounting(t *testing.T) {
	s := newSite(t)
	s.Add("north")
	for n := 3; n < 7; n++ {
		s.Skip(time.Duration(n%2) * 5 * time.Minute)
		s.Publish("north", map[string][]byte{"a": fmt.Append(nil, n)})
		s.want("/?period=hour", 200, fmt.Sprintf("year %d commits", n))
		s.want("/publishers/north?period=week", 200, fmt.Sprintf("year %d commits", n-1))
	}
}

func TestCommandsSurviveTheShell(t *testing.T) {
	s := newSite(t)
	r := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil)
	r.Host = "a'b;$(echo)&[::1]"
	w := httptest.NewRecorder()
	s.handler.ServeHTTP(w, r)
	words := html.UnescapeString(regexp.MustCompile(`<pre>git clone (.*)`).FindStringSubmatch(w.Body.String())[1])
	if got := testenv.Run(t, "sh", "-c", `printf '%s\n' `+words); got != "http://"+r.Host+"/journal.git\n" {
		t.Errorf("the shell read %q from %s", got, words)
	}
}

func FuzzRequest(f *testing.F) {
	s := newIncident(f)
	for _, seed := range []string{"search?q=AS1", "commits?since=2h+ago&before=3&uri=rsync://a", "objects?uri=rsync://&at=HEAD~1&page=2", "serials/2?sequence=9", "publishers/north?page=1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, target string) {
		r, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1/"+target, nil)
		if err != nil {
			return
		}
		w := httptest.NewRecorder()
		if s.handler.ServeHTTP(w, r); w.Code >= 500 {
			t.Errorf("status %d", w.Code)
		}
	})
}

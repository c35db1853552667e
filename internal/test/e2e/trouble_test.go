package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/publish"
)

// says checks a text, whose runs of spaces count as one. A wanted text after "!" must be absent.
func says(t *testing.T, text string, wanted ...string) {
	t.Helper()
	flat := strings.Join(strings.Fields(text), " ")
	for _, want := range wanted {
		if want, absent := strings.CutPrefix(want, "!"); strings.Contains(flat, want) == absent {
			t.Errorf("is %q absent? Want %t:\n%s", want, absent, text)
		}
	}
}

func TestForgeriesAndCopiesDoNotPassForAPublishersRefusals(t *testing.T) {
	t.Parallel()
	s := pubgittest.NewSite(t).Init(module)
	server := s.Serve("--trusted-proxy", "::1, 127.0.0.0/8", "--advertise", "127.0.0.1:1")
	north, south := s.AddPublisher("north"), s.AddPublisher("south")
	must.Return(south.Sync(t.Context(), rpkitest.NewPoint("", "south").Seal()))(t)
	public := []byte(s.Git("cat-file", "blob", "main:query.cms"))
	for i := range 3 {
		must.Return(north.List(t.Context()))(t)
		if north.Publish(t.Context(), publish.Change{URI: fmt.Sprint(south.Response.Base, i, ".roa"), Content: make([]byte, 300)}) == nil {
			t.Fatal("north published for south")
		}
	}
	for range 10 {
		for _, p := range []*pubgittest.Publisher{north, south} {
			for _, body := range [][]byte{[]byte("junk"), public} {
				request := must.Return(http.NewRequestWithContext(t.Context(), http.MethodPost, p.Response.ServiceURI, bytes.NewReader(body)))(t)
				request.Header.Set("X-Forwarded-For", "198.51.100.1, 192.0.2.9")
				response, err := s.HTTP.Do(request)
				must.Succeed(t, err)
				must.Succeed(t, response.Body.Close())
			}
		}
	}
	says(t, s.Run("status"), "FAILING north: 3 refusals in a row", "permission_failure: the URI is not the publisher's", "!FAILING south", "!refused south",
		"unverified south: 10 requests with a bad signature or signing time",
		"unproven south: anyone may have sent this: 10 times", "service "+s.URL+"/rfc8181/HANDLE/", "RRDP "+s.NotificationURL(), "rsync "+module)
	says(t, s.Run("publisher", "show", "south"), "from 192.0.2.9, bad_cms_signature: replayed query", "!refused:")
	says(t, server.Output(), "remote=192.0.2.9 ", "!198.51.100.1", "--advertise and --peer-listen have no effect")
	says(t, string(must.Return(s.Fetch(s.AuditURL+"/metrics"))(t)), `pubgit_publisher_failing{publisher="north"} 1`, `pubgit_publisher_failing{publisher="south"} 0`,
		"pubgit_unverified_publishers 2")
	says(t, string(must.Return(s.Fetch(s.AuditURL+"/publishers/south"))(t)), "Has its key or its clock changed?")
	must.Return(south.Sync(t.Context(), rpkitest.NewPoint("", "south").Fill(1).Seal()))(t)
	says(t, s.Run("status"), "!south: 10 requests", "unverified north")

	server.Stop()
	says(t, s.Run("publisher", "show", "north"), "failing: 3 refusals in a row", "south/0.roa is not below its base", "south/2.roa")
	s.Serve()
	must.Return(north.Sync(t.Context(), rpkitest.NewPoint("", "north").Seal()))(t)
	says(t, s.Run("status"), "!FAILING", "refused north: ")
}

func TestALossAcrossPublishersIsFlaggedOverARestart(t *testing.T) {
	t.Parallel()
	s := pubgittest.NewSite(t).Init(module)
	server := s.Serve()
	var empty []func()
	for i := range 3 {
		p, point := s.AddPublisher(fmt.Sprint("ca", i)), rpkitest.NewPoint("", fmt.Sprint(i))
		bare := point.Clone()
		must.Return(p.Sync(t.Context(), point.Fill(15).Seal()))(t)
		bare.Number = point.Number
		empty = append(empty, func() { must.Return(p.Sync(t.Context(), bare.Seal()))(t) })
	}
	good := strings.TrimSpace(s.Git("rev-parse", "main"))
	empty[0]()
	empty[1]()
	says(t, s.Run("status"), "!LOSS", "flagged none")
	server.Kill()
	server = s.Serve()
	says(t, s.Run("status"), "!LOSS")
	empty[2]()

	const loss = "the repository has lost 45 of 51 objects (88.2%) and 45 of 45 ROA payloads (100%) within an hour, across 3 publishers"
	says(t, s.Run("log", "--flagged"), "flag mass-withdrawal: "+loss)
	says(t, string(must.Return(s.Fetch(s.AuditURL+"/"))(t)), loss)
	if metric(t, s, "pubgit_mass_withdrawals") != 1 {
		t.Error("the metric lacks it")
	}
	server.Stop()
	says(t, s.Run("status"), "LOSS "+loss, "flagged ca2")

	s.Run("rollback", "--all", "--to", good, "--yes")
	repair := strings.TrimSpace(s.Git("rev-parse", "main"))
	says(t, s.Run("status"), "!LOSS", "flagged none")
	says(t, s.Run("log", "--flagged"), "rolled back by "+repair[:12])
	says(t, s.Run("show", "HEAD~1"), "rolled back: by "+repair)
}

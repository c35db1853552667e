package e2e

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/test/kit/must"
	. "example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/setup"
)

const (
	pubd      = "/api/v1/pubd"
	apiModule = "rsync://example.net/repo/"
)

// strictly decodes a reply as the portal does, which refuses a field that it does not know.
func strictly[T any](t *testing.T, reply APIReply, status int) (value T) {
	t.Helper()
	if reply.Status != status || reply.MediaType != "application/json" {
		t.Fatalf("got %+v, want JSON with the status %d", reply, status)
	}
	decoder := json.NewDecoder(strings.NewReader(reply.Body))
	decoder.DisallowUnknownFields()
	must.Succeed(t, decoder.Decode(&value))
	return value
}

type apiError struct {
	Label, Msg string
	Args       map[string]string
}

func wantReply(t *testing.T, reply APIReply, status int, phrases ...string) {
	t.Helper()
	if reply.Status != status || len(phrases) == 0 && reply.Body != "" {
		t.Errorf("got %+v, want the status %d", reply, status)
	}
	for _, phrase := range phrases {
		if !strings.Contains(reply.Body, phrase) {
			t.Errorf("%q is not in %+v", phrase, reply)
		}
	}
}

// The calls are those of KrillNonHostedPublisherRepositoryBean, in the RIPE NCC's rpki-core.
func TestThePortalsFiveCalls(t *testing.T) {
	t.Parallel()
	const handle = "0c7bd1f6-53a4-4be1-9f0e-6a1d2c3b4e5f"
	site := NewSite(t)
	site.NotificationName = "notify.xml"
	site.Init(apiModule, "--rsync-base", "rsync://example.net/members/", "--service-base", site.URL+"/old/")
	site.Run("address", "set-service", "--yes", site.URL+"/new/")
	server := site.Serve(append(site.APIFlags(), "--log-level", "debug")...)
	portal := func(method, path, body string) APIReply {
		return site.Request(method, site.APIURL()+path, body, "Authorization: Bearer "+APIToken, "Content-Type: application/json", "x-request-id: r-17")
	}
	listed := func() string {
		return fmt.Sprint(strictly[struct{ Publishers []struct{ Handle string } }](t, portal("GET", pubd+"/publishers", ""), 200))
	}

	wantReply(t, portal("GET", "/api/v1/authorized", ""), 200)
	wantReply(t, portal("GET", pubd+"/publishers", ""), 200, `{"publishers":[]}`)

	p, request := NewPublisher(t, handle)
	added := strictly[struct {
		Certificate []byte `json:"id_cert"`
		Handle      string `json:"publisher_handle"`
		ServiceURI  string `json:"service_uri"`
		Info        struct {
			Base         string `json:"sia_base"`
			Notification string `json:"rrdp_notification_uri"`
		} `json:"repo_info"`
		Tag *string
	}](t, portal("POST", pubd+"/publishers", RequestJSON(request)), 200)
	if added.Handle != handle || added.ServiceURI != site.URL+"/new/rfc8181/"+handle+"/" || added.Info.Notification != site.URL+"/rrdp/notify.xml" {
		t.Errorf("the response is %+v", added)
	}
	if e := strictly[apiError](t, portal("POST", pubd+"/publishers", RequestJSON(request)), 400); e.Label != "pub-duplicate" || e.Args["publisher"] != handle {
		t.Errorf("a second time: %+v", e)
	}
	if got := listed(); got != "{[{"+handle+"}]}" {
		t.Errorf("the list is %s", got)
	}

	// What the portal hands on is enough to publish with.
	response := &setup.RepositoryResponse{Handle: added.Handle, ServiceURI: added.ServiceURI, Base: added.Info.Base, Anchor: must.Return(x509.ParseCertificate(added.Certificate))(t)}
	data := bytes.Repeat([]byte("x"), 200)
	must.Return(publish.NewClient(p.Signer, response, publish.ClientOptions{HTTPClient: site.HTTP}).Sync(t.Context(), map[string][]byte{"a.txt": data}))(t)
	site.AwaitRRDP(Content{apiModule + handle + "/a.txt": string(data)})

	details := strictly[struct {
		Handle   string
		Identity struct {
			Key    []byte `json:"public_key"`
			Base64 []byte
			Hash   string
		} `json:"id_cert"`
		Base  string                         `json:"base_uri"`
		Files []struct{ URI, Base64 string } `json:"current_files"`
	}](t, portal("GET", pubd+"/publishers/"+handle, ""), 200)
	id := details.Identity
	if !bytes.Equal(id.Key, request.Anchor.RawSubjectPublicKeyInfo) || !bytes.Equal(id.Base64, request.Anchor.Raw) || id.Hash != HashOf(string(request.Anchor.Raw)) ||
		details.Handle != handle || fmt.Sprint(details.Files) != fmt.Sprintf("[{%sa.txt %s}]", details.Base, base64.StdEncoding.EncodeToString(data)) {
		t.Errorf("the details are %+v", details)
	}

	wantReply(t, portal("DELETE", pubd+"/publishers/"+handle, ""), 200)
	site.AwaitRRDP(Content{})
	for _, method := range []string{"GET", "DELETE"} {
		if e := strictly[apiError](t, portal(method, pubd+"/publishers/"+handle, ""), 404); e.Label != "pub-unknown" || e.Args["publisher"] != handle {
			t.Errorf("%s after the removal: %+v", method, e)
		}
	}

	site.AddPublisher("member", "--base", "rsync://example.net/members/m/")
	wantReply(t, portal("GET", pubd+"/publishers/member", ""), 200, `"base_uri":"rsync://example.net/members/m/"`)

	site.Run("verify")
	server.Stop()
	if authors := site.Git("log", "--format=%an: %s", "main"); strings.Count(authors, "portal: ") != 2 {
		t.Errorf("the commits are:\n%s", authors)
	}
	if log := server.Output(); strings.Contains(log+site.Git("log", "--all", "--patch", "--text"), APIToken) || !strings.Contains(log, "request_id=r-17") {
		t.Errorf("the token got out, or the request's id is not in the log:\n%s", log)
	}
}

func TestTheRestOfTheAdminAPI(t *testing.T) {
	t.Parallel()
	site := NewSite(t).Init(apiModule)
	// The address comes from a variable, and the file from the settings.
	site.Env = []string{"PUBGIT_API_LISTEN=" + site.APIFlags()[1]}
	must.Succeed(t, os.WriteFile(filepath.Join(site.Dir, "pubgit.toml"), []byte(`api-token-file = "../tokens"`), 0o600))
	site.Serve()
	open := func(path string) APIReply { return site.Request("GET", site.APIURL()+path, "") }
	add := func(handle string) APIReply {
		_, request := NewPublisher(t, handle)
		return site.API("POST", pubd+"/publishers", RequestJSON(request))
	}

	wantReply(t, site.API("DELETE", pubd+"/init", ""), 501, "never clears")
	north := site.AddPublisher("north")
	must.Return(north.Sync(t.Context(), rpkitest.Merge(rpkitest.NewPoint("", "north").Fill(1).Seal(), map[string][]byte{"old/a.txt": make([]byte, 200)})))(t)
	wantReply(t, add("north/child"), 200, apiModule+"north/child/")
	wantReply(t, site.API("GET", pubd+"/publishers/north%2Fchild/response.xml", ""), 200, site.Run("publisher", "response", "north/child"))
	wantReply(t, add("ta"), 200, `"sia_base":"`+apiModule+`"`)
	wantReply(t, site.API("GET", pubd+"/stale/9999999999", ""), 200, `[{"handle":"north/child"},{"handle":"ta"}]`)
	wantReply(t, site.API("GET", pubd+"/stale", ""), 200, `[{"handle":"north"},`)
	wantReply(t, open("/stats/repo"), 200, `"north":{"objects":4,`, `"manifests":[{"uri":"`+apiModule+"north/")
	wantReply(t, open("/metrics"), 200, "\nkrill_repo_publisher 3\n", `krill_repo_objects{publisher="north"} 4`, `krill_repo_last_update{publisher="north"} 1`)

	site.AddPublisher("elsewhere", "--base", apiModule+"taken/")
	head := site.Git("rev-parse", "main")
	wantReply(t, add("taken"), 400, "cannot both have the base")
	wantReply(t, add("north/old"), 400, "has objects already")
	hugeKey := &rsa.PublicKey{N: new(big.Int).SetBit(big.NewInt(1), 9000, 1), E: 65537}
	huge := must.Return(x509.CreateCertificate(rand.Reader, &x509.Certificate{IsCA: true, BasicConstraintsValid: true}, new(x509.Certificate), hugeKey, democa.Key(0)))(t)
	wantReply(t, site.API("POST", pubd+"/publishers", RequestJSON(&setup.PublisherRequest{Handle: "huge", Anchor: &x509.Certificate{Raw: huge}})), 400, "9001 bits")
	wantReply(t, add("a b"), 400, "api-json", "not a handle")
	for body, label := range map[string]string{
		"": "api-json", "[]": "api-json", "<publisher_request/>": "api-json", `{"publisher_handle":"a"}`: "api-json",
		`{"publisher_handle":"a","id_cert":"AAAA"}`: "rfc-8183-xml", strings.Repeat(" ", 300_000): "api-post-body-exceeds-limit",
	} {
		wantReply(t, site.API("POST", pubd+"/publishers", body), 400, label)
	}
	for _, body := range []string{`{}`, `{"base_uri":"/"}`, `{"base_uri":"rsync://"}`, `{"base_uri":"` + apiModule + `north/../"}`} {
		wantReply(t, site.API("POST", pubd+"/delete", body), 400, "api-json")
	}
	wantReply(t, site.API("POST", pubd+"/delete", `{"base_uri":"`+apiModule+`north/old"}`), 200)
	wantReply(t, site.API("POST", pubd+"/init", `{}`), 400, "pub-repo-initialized", `"args":{}`)
	wantReply(t, site.API("DELETE", pubd+"/init", ""), 400, "pub-repo-has-publishers")
	wantReply(t, site.API("GET", pubd+"/session_reset", ""), 405, "api-unknown-method")
	wantReply(t, site.API("GET", pubd+"/stale/soon", ""), 404, "seconds")
	wantReply(t, site.API("GET", "/api/v1/cas", ""), 404, "only the publication server")
	if site.Git("rev-parse", "main") != head {
		t.Error("one of those made a commit")
	}

	wantReply(t, site.API("POST", pubd+"/delete", `{"base_uri":"`+apiModule+`north/"}`), 200)
	before := site.AwaitRRDP(Content{})
	wantReply(t, site.API("POST", pubd+"/session_reset", ""), 200)
	if site.Notification().Session == before.Session {
		t.Error("the session stayed")
	}
	for _, branch := range []string{"main", "rrdp"} {
		if message := site.Git("log", "-1", branch); !strings.Contains(message, "Operator: portal") {
			t.Errorf("the newest commit of %s is:\n%s", branch, message)
		}
	}
	site.Run("verify")
}

func TestTheAdminAPINeedsACurrentToken(t *testing.T) {
	t.Parallel()
	site := NewSite(t).Init(apiModule)
	flags := append(site.APIFlags(), "--trusted-proxy", "127.0.0.0/8")
	write := func(text string) { must.Succeed(t, os.WriteFile(site.TokenFile(), []byte(text), 0o600)) }
	write("secret\n")
	if _, messages, status := site.Try(nil, site.ServeArgs(flags...)...); status != 1 || !strings.Contains(messages, "line 1: the token is cut short or too weak") {
		t.Errorf("with a weak token: status %d: %s", status, messages)
	}
	write(APIToken)
	server := site.Serve(flags...)

	for i, route := range []string{
		"GET /publishers", "POST /publishers", "GET /publishers/a", "DELETE /publishers/a", "GET /publishers/a/response.json",
		"GET /publishers/a/response.xml", "GET /stale", "GET /stale/1", "POST /delete", "POST /session_reset", "POST /init", "DELETE /init",
	} {
		method, path, _ := strings.Cut(route, " ")
		wantReply(t, site.Request(method, site.APIURL()+pubd+path, ""), 403, "api-insufficient-rights")
		// Behind a proxy each client has its own count, or the last would be refused for the first.
		reply := site.Request(method, site.APIURL()+pubd+path, "", "Authorization: Bearer mistyped", fmt.Sprint("X-Forwarded-For: 192.0.2.", i))
		wantReply(t, reply, 403, "not one that this server accepts")
	}
	wantReply(t, site.API("GET", "/api/v1/authorized", ""), http.StatusOK)
	write("")
	wantReply(t, site.API("GET", "/api/v1/authorized", ""), 401, "no usable token")
	wantReply(t, site.Request("GET", site.AuditURL+"/metrics", ""), 200, "pubgit_api_tokens 0\n", "pubgit_api_wrong_tokens_total 13\n")
	server.Stop()
	if log := server.Output(); !strings.Contains(log, "remote=192.0.2.11") || strings.Contains(log, "mistyped") || strings.Contains(log, APIToken) {
		t.Errorf("the log is:\n%s", log)
	}
}

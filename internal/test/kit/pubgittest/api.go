package pubgittest

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/publish/setup"
)

// APIToken is the token called "portal" in the file that [Site.APIFlags] writes.
const APIToken = "4f1c9a07be62d3859c0e71ab46f2d938"

// TokenFile returns the path of the admin API's token file.
func (s *Site) TokenFile() string { return filepath.Join(filepath.Dir(s.Dir), "tokens") }

// APIURL returns where [Site.APIFlags] puts the admin API.
func (s *Site) APIURL() string { return strings.TrimSuffix(s.URL, "8181") + "8184" }

// APIFlags writes a token file, and returns the flags that turn the admin API on.
func (s *Site) APIFlags() []string {
	must.Succeed(s.t, os.WriteFile(s.TokenFile(), []byte("portal "+APIToken+"\n"), 0o600))
	return []string{"--api-listen", s.IP.String() + ":8184", "--api-token-file", s.TokenFile()}
}

// An APIReply is the answer of an admin API.
type APIReply struct {
	Status          int
	MediaType, Body string
}

// API calls the site's admin API with [APIToken].
func (s *Site) API(method, path, body string) APIReply {
	s.t.Helper()
	return s.Request(method, s.APIURL()+path, body, "Authorization: Bearer "+APIToken)
}

// Request sends a request with headers, each as "Name: value".
func (s *Site) Request(method, url, body string, headers ...string) APIReply {
	s.t.Helper()
	r := must.Return(http.NewRequestWithContext(s.t.Context(), method, url, strings.NewReader(body)))(s.t)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Set(name, value)
	}
	resp, err := s.HTTP.Do(r)
	must.Succeed(s.t, err)
	defer resp.Body.Close()
	mediaType, _, _ := strings.Cut(resp.Header.Get("Content-Type"), ";")
	return APIReply{resp.StatusCode, mediaType, string(must.Return(io.ReadAll(resp.Body))(s.t))}
}

// RequestJSON returns a publisher_request as a portal sends it to the admin API.
func RequestJSON(r *setup.PublisherRequest) string {
	text, _ := json.Marshal(struct { // these types cannot fail
		Handle      string `json:"publisher_handle"`
		Certificate []byte `json:"id_cert"`
	}{r.Handle, r.Anchor.Raw})
	return string(text)
}

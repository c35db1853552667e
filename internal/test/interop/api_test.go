package interop

import (
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/test/kit/must"
	. "example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/setup"
)

// An administered is a publication server, Krill or pubgit, as krillc reaches it.
type administered struct {
	*Site
	// url has its admin API, and ends in a slash.
	url, token string
}

// A comparison gives each command to a Krill and to a pubgit, and holds the outputs against
// each other.
type comparison struct {
	t       *testing.T
	krill   *krill
	servers [2]administered
}

var sessionID = regexp.MustCompile(`[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}`)

// differences are all that the two may differ in.
var differences = []struct {
	pattern     *regexp.Regexp
	replacement string
}{
	{regexp.MustCompile(`https://127[\d.]+:\d+`), "SERVER"},
	{sessionID, "SESSION"},
	{regexp.MustCompile(`(?m)("serial": ?|^RRDP serial: +|^krill_repo_rrdp_serial )\d+`), "${1}0"},
	{regexp.MustCompile(`(?m)("last_update": ?"|^RRDP updated: +|^krill_repo_rrdp_last_update |^krill_server_start )[-+:.\dTZ]+`), "${1}TIME"},
	// The server's own certificate.
	{regexp.MustCompile(`("id_cert": ?"|<repository_bpki_ta>\s*)[\w+/=]+`), "${1}CERTIFICATE"},
	// What pubgit adds to Krill's refusal of "server clear".
	{regexp.MustCompile(`; and pubgit never clears .*? on a new directory`), ""},
}

var (
	// explanation is the prose of an error that krillc does not cause or does not show.
	explanation = regexp.MustCompile(`("msg"|"cause"): ?"(\\.|[^"\\])*"`)
	// rows are the objects of "publishers show", or the publishers of "server stats".
	rows = regexp.MustCompile(`(?m)(^(  rsync://|\S+, \d+, \d+, ).*\n)+`)
)

func sortLines(text string) string { return strings.Join(slices.Sorted(strings.Lines(text)), "") }

func (c *comparison) comparable(text string) string {
	// In the JSON format, krillc wraps the text of an error in an object.
	var failure struct{ Error string }
	if json.Unmarshal([]byte(text), &failure) == nil && failure.Error != "" {
		text = "as JSON: " + failure.Error
	}
	for _, d := range differences {
		text = d.pattern.ReplaceAllString(text, d.replacement)
	}
	// Krill's lists come from hash maps, in another order each time.
	var document any
	if json.Unmarshal([]byte(text), &document) == nil {
		return string(must.Return(json.MarshalIndent(inOrder(document), "", " "))(c.t))
	}
	if handles, isList := strings.CutPrefix(text, "Publishers: "); isList {
		return fmt.Sprint("Publishers: ", slices.Sorted(strings.SplitSeq(strings.TrimSpace(handles), ", ")))
	}
	return rows.ReplaceAllStringFunc(text, sortLines)
}

func inOrder(value any) any {
	switch v := value.(type) {
	case map[string]any:
		for member := range maps.Values(v) {
			inOrder(member)
		}
	case []any:
		slices.SortFunc(v, func(a, b any) int { return strings.Compare(fmt.Sprint(a), fmt.Sprint(b)) })
	}
	return value
}

// agree fails unless the two outputs agree, and have want.
func (c *comparison) agree(what, want string, output func(administered) (outcome, text string)) {
	c.t.Helper()
	var got [2]string
	for i, server := range c.servers {
		outcome, text := output(server)
		got[i] = outcome + "\n" + c.comparable(text)
	}
	if got[0] != got[1] || !strings.Contains(got[0], want) {
		c.t.Errorf("%s: want %q from both.\nKrill: %s\npubgit: %s", what, want, got[0], got[1])
	}
}

func (c *comparison) krillc(server administered, args ...string) (outcome, text string) {
	cmd := c.krill.command("krillc", args...)
	cmd.Env = append(cmd.Env, "KRILL_CLI_SERVER="+server.url, "KRILL_CLI_TOKEN="+server.token, "KRILL_HTTPS_ROOT_CERTS="+server.Root)
	out, err := cmd.CombinedOutput()
	return fmt.Sprint("error: ", err), string(out)
}

// run runs "krillc pubserver" in one format.
func (c *comparison) run(format, want, command string) {
	c.t.Helper()
	c.agree(command+" as "+format, want, func(server administered) (string, string) {
		return c.krillc(server, strings.Fields("--format "+format+" pubserver "+command)...)
	})
}

// inBothFormats is for a command that changes nothing.
func (c *comparison) inBothFormats(want, command string) {
	c.t.Helper()
	c.run("text", want, command)
	c.run("json", want, command)
}

// request is for what krillc cannot send. token is "valid", "wrong" or "none".
func (c *comparison) request(want, method, path, body, token string) {
	c.t.Helper()
	c.agree(method+" "+path, want, func(server administered) (string, string) {
		headers := map[string][]string{"valid": {"Authorization: Bearer " + server.token}, "wrong": {"Authorization: Bearer wrong"}}[token]
		reply := server.Request(method, server.url+path, body, headers...)
		return fmt.Sprint(reply.Status, " ", reply.MediaType), explanation.ReplaceAllString(reply.Body, `$1:"PROSE"`)
	})
}

// publish sends the same files to both.
func (c *comparison) publish(p *Publisher, handle string, files map[string][]byte) {
	c.t.Helper()
	for _, server := range c.servers {
		_, xml := c.krillc(server, "pubserver", "publishers", "response", "--publisher", handle)
		response := must.Return(setup.ParseRepositoryResponse([]byte(xml)))(c.t)
		must.Return(publish.NewClient(p.Signer, response, publish.ClientOptions{HTTPClient: server.HTTP}).Sync(c.t.Context(), files))(c.t)
	}
}

// settle waits until both have a serial. A call with a token brings pubgit's open figures up to date.
func (c *comparison) settle() {
	c.krill.idle()
	ours := c.servers[1]
	ours.API("GET", "/api/v1/pubd/stale", "")
	testenv.Eventually(c.t, "a serial", func() bool { return !strings.Contains(ours.API("GET", "/stats/repo", "").Body, `"last_update":null`) })
}

func (c *comparison) sessions() (ids [2]string) {
	for i, server := range c.servers {
		ids[i] = sessionID.FindString(server.Request("GET", server.url+"stats/repo", "").Body)
	}
	return ids
}

var publicationMetrics = regexp.MustCompile(`(?m)^(# TYPE )?krill_(repo|version|server)_.*\n`)

func TestAdminAPI(t *testing.T) {
	scenario(t)
	const module = "rsync://rpki.example/repo/"
	theirs, ours := NewSite(t), NewSite(t)
	k := newKrill(t, theirs, sitePort)
	c := &comparison{t, k, [2]administered{{theirs, k.url, "interop"}, {ours, ours.APIURL() + "/", APIToken}}}
	north, northRequest := NewPublisher(t, "north")
	south, southRequest := NewPublisher(t, "south")
	southRequest.Tag = new("a tag")
	k.file("north.xml", string(must.Return(northRequest.Marshal())(t)))
	k.file("south.xml", string(must.Return(southRequest.Marshal())(t)))
	const succeeds = "error: <nil>"

	play(t, 80, "`krillc` gets the same from Krill and pubgit",
		step{"`health`, and an empty server's `publishers list`, `stale` and `server stats`", func() {
			k.start(`service_uri = "`+k.url+`"`).c("pubserver", "server", "init", "--rrdp", theirs.URL+"/rrdp/", "--rsync", module)
			ours.Init(module).Serve(ours.APIFlags()...)
			c.settle()
			c.agree("health", succeeds, func(server administered) (string, string) { return c.krillc(server, "health") })
			for _, command := range []string{"publishers list", "publishers stale --seconds 0", "server stats"} {
				c.inBothFormats(succeeds, command)
			}
		}},
		step{"`publishers add` and `response`, also with a tag, a slash in the handle, and `ta`", func() {
			c.run("text", module+"north/", "publishers add --request north.xml")
			c.run("json", module+"south/", "publishers add --request south.xml")
			// Krill cannot find a handle with a slash again, so the other commands leave this one alone.
			c.run("json", module+"east/one/", "publishers add --request north.xml --publisher east/one")
			c.run("text", `"`+module+`"`, "publishers add --request north.xml --publisher ta")
			for _, handle := range []string{"north", "south", "ta"} {
				c.inBothFormats("rfc8181/"+handle+"/", "publishers response --publisher "+handle)
			}
			c.inBothFormats("east/one", "publishers list")
		}},
		step{"`publishers show`, `stale`, `server stats` and `/metrics`, once there are objects", func() {
			files := map[string][]byte{"junk.mft": make([]byte, 200), "old/a.txt": make([]byte, 200)}
			for _, ca := range must.Return(democa.New(democa.Config{Base: module + "north/"}))(t).Children() {
				for name, data := range ca.Files() {
					files[strings.TrimPrefix(ca.Base(), module+"north/")+name] = data
				}
			}
			c.publish(north, "north", files)
			// Krill would keep a removed publisher in its figures if that had never published.
			c.publish(north, "ta", map[string][]byte{"ta.txt": make([]byte, 200)})
			c.publish(south, "south", map[string][]byte{"a.txt": make([]byte, 200), "a.txt.txt": make([]byte, 201), "sub/b.txt": make([]byte, 202)})
			c.settle()
			c.inBothFormats(".roa", "publishers show --publisher north")
			c.inBothFormats(module, "publishers show --publisher ta")
			c.inBothFormats("north", "publishers stale --seconds 0")
			c.inBothFormats("south", "publishers stale --seconds 999999999")
			c.run("text", "south, 3, 606, never", "server stats")
			c.run("json", "this_update", "server stats")
			c.agree("/metrics", `krill_repo_last_update{publisher="north"}`, func(server administered) (string, string) {
				reply := server.Request("GET", server.url+"metrics", "")
				return reply.MediaType, sortLines(strings.Join(publicationMetrics.FindAllString(reply.Body, -1), ""))
			})
		}},
		step{"`delete` of an object, a directory and nothing; `session-reset`; `publishers remove`", func() {
			for _, target := range []string{"south/a.txt", "south/sub", "north/old/", "nobody/"} {
				c.run("text", succeeds, "delete "+module+target)
			}
			c.run("json", succeeds, "delete rsync://RPKI.example/repo/north/junk.mft")
			c.inBothFormats("sub/b.txt", "publishers show --publisher south")
			c.inBothFormats(".roa", "publishers show --publisher north")
			sessions := c.sessions()
			c.inBothFormats(succeeds, "server session-reset")
			c.run("text", succeeds, "publishers remove --publisher south")
			c.run("json", succeeds, "publishers remove --publisher ta")
			c.settle()
			c.inBothFormats("north", "publishers list")
			c.inBothFormats("north", "server stats")
			if now := c.sessions(); now[0] == sessions[0] || now[1] == sessions[1] {
				t.Errorf("the sessions were %q, and after a reset are %q", sessions, now)
			}
			ours.Run("verify")
		}},
		step{"Errors: a duplicate, an unknown publisher, `server init` and `clear`, bad JSON, a wrong token and none", func() {
			c.inBothFormats("pub-duplicate", "publishers add --request north.xml")
			for _, verb := range []string{"show", "response", "remove"} {
				c.inBothFormats("pub-unknown", "publishers "+verb+" --publisher south")
			}
			c.inBothFormats("pub-repo-initialized", "server init --rrdp https://rpki.example/rrdp/ --rsync "+module)
			c.inBothFormats("pub-repo-has-publishers", "server clear")
			c.agree("a wrong token", "Forbidden", func(server administered) (string, string) {
				server.token = "wrong"
				return c.krillc(server, "pubserver", "publishers", "list")
			})
			c.request("api-json", "POST", "api/v1/pubd/publishers", `{"publisher_handle":"a"}`, "valid")
			c.request("api-json", "POST", "api/v1/pubd/delete", `{"base_uri":"north"}`, "valid")
			c.request("rfc-8183-xml", "POST", "api/v1/pubd/publishers", `{"publisher_handle":"a","id_cert":"AAAA"}`, "valid")
			c.request("403", "GET", "api/v1/authorized", "", "wrong")
			c.request("403", "GET", "api/v1/authorized", "", "none")
			c.request("200", "GET", "health", "", "none")
		}},
	)
}

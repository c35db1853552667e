package interop

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/test/kit/must"
	. "example.org/pubgit/internal/test/kit/pubgittest"
)

// A krill is a Krill daemon with a directory of its own, on the site's address
// and with its TLS certificate.
type krill struct {
	*Process
	t        *testing.T
	site     *Site
	dir, url string
	port     int
	// older is its version, if it is not the one on PATH.
	older string
}

func newKrill(t *testing.T, site *Site, port int) *krill {
	k := &krill{t: t, site: site, dir: t.TempDir()}
	k.listenOn(port)
	must.Succeed(t, os.MkdirAll(k.data("ssl"), 0o700))
	for _, name := range []string{"cert.pem", "key.pem"} {
		k.file(filepath.Join("data", "ssl", name), string(must.Return(os.ReadFile(filepath.Join(filepath.Dir(site.Dir), name)))(t)))
	}
	return k
}

func (k *krill) listenOn(port int) {
	k.port, k.url = port, fmt.Sprintf("https://%s:%d/", k.site.IP, port)
}

func (k *krill) data(path ...string) string {
	return filepath.Join(k.dir, "data", filepath.Join(path...))
}

// file writes a file for one of Krill's programs, and returns its path.
func (k *krill) file(name, text string) string {
	path := filepath.Join(k.dir, name)
	must.Succeed(k.t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (k *krill) command(program string, args ...string) *exec.Cmd {
	if k.older != "" {
		program = filepath.Join(*olderKrills, "krill-"+k.older, "bin", program)
	}
	cmd := exec.Command(program, args...)
	// In test mode Krill accepts addresses for host names, and retries after 5 s.
	cmd.Dir, cmd.Env = k.dir, []string{
		"KRILL_TEST=1", "KRILL_HTTPS_ROOT_CERTS=" + k.site.Root, "KRILL_CLI_SERVER=" + k.url, "KRILL_CLI_TOKEN=interop",
	}
	return cmd
}

// bgpSetting names the switch for BGP data, which is all that Krill fetches unasked.
func (k *krill) bgpSetting() string {
	switch {
	case strings.HasPrefix(k.older, "0.14."):
		return "bgp_risdumps_enabled"
	case strings.HasPrefix(k.older, "0.15."):
		return "bgp_api_enabled"
	}
	return "bgp_riswhois_enabled"
}

// start runs the daemon with more lines of configuration.
func (k *krill) start(config ...string) *krill {
	k.t.Helper()
	k.file("krill.conf", fmt.Sprintf(`storage_uri = "./data"
admin_token = "interop"
ip = "%s"
port = %d
https_mode = "existing"
log_type = "stderr"
unix_socket_enabled = false
%s = false
%s
`, k.site.IP, k.port, k.bgpSetting(), strings.Join(config, "\n")))
	k.Process = Start(k.t, k.command("krill", "-c", "krill.conf"))
	k.Until("Krill is up", func() bool { return k.command("krillc", "health").Run() == nil })
	return k
}

func (k *krill) run(program string, args ...string) string {
	k.t.Helper()
	var messages strings.Builder
	cmd := k.command(program, args...)
	cmd.Stderr = &messages
	out, err := cmd.Output()
	if err != nil {
		k.t.Fatalf("%s %s: %v\n%s%s", program, strings.Join(args, " "), err, out, &messages)
	}
	return string(out)
}

func (k *krill) c(args ...string) string {
	k.t.Helper()
	return k.run("krillc", args...)
}

func ask[T any](k *krill, args ...string) (answer T) {
	k.t.Helper()
	must.Succeed(k.t, json.Unmarshal([]byte(k.c(append([]string{"--format", "json"}, args...)...)), &answer))
	return answer
}

// idle waits until Krill has no work under way or due. Its API does not say, but
// its queue is a file for each task, named for the millisecond at which it is due.
func (k *krill) idle() {
	k.t.Helper()
	quiet := 0
	k.Until("Krill is idle", func() bool {
		quiet++
		for _, queue := range []string{"pending", "running"} {
			tasks, _ := os.ReadDir(k.data("tasks", queue)) // an empty queue has no directory
			for _, task := range tasks {
				due, _, _ := strings.Cut(task.Name(), "-")
				if time.Until(time.UnixMilli(must.Return(strconv.ParseInt(due, 10, 64))(k.t))) < 10*time.Second {
					quiet = 0
				}
			}
		}
		time.Sleep(50 * time.Millisecond)
		return quiet > 3
	})
}

// A registrar answers a publisher_request with a repository_response.
type registrar func(request string) string

// startTrustAnchor makes the trust anchor, and below it the CA "registry". It
// returns the anchor's certificate and its locator.
func (k *krill) startTrustAnchor(rsyncURI string, register registrar) (certificate []byte, tal string) {
	k.start("ta_support_enabled = true", `rfc8181_log_dir = "./messages"`)
	proxy := func(args ...string) string {
		return k.run("krillta", append([]string{"proxy"}, args...)...)
	}
	config := k.file("signer.conf", "storage_uri = \"./signer\"\nlog_type = \"stderr\"\n")
	signer := func(args ...string) string {
		return k.run("krillta", append([]string{"signer", "-c", config, "--format", "json"}, args...)...)
	}
	proxy("init")
	proxy("repo", "configure", "--response", k.file("response.xml", register(proxy("repo", "request"))))
	signer("init", "--proxy-id", k.file("id.json", proxy("--format", "json", "id")),
		"--proxy-repository-contact", k.file("contact.json", proxy("--format", "json", "repo", "contact")),
		"--tal-https", k.url+"ta/ta.cer", "--tal-rsync", rsyncURI)
	proxy("signer", "init", "--info", k.file("signer.json", signer("show")))

	k.addPublishingCA("registry", register)
	proxy("children", "add", "--info", k.file("child.json", k.c("--format", "json", "show", "--ca", "registry")))
	k.c("parents", "add", "--ca", "registry", "--parent", "ta", "--response", k.file("parent.xml", proxy("children", "response", "--child", "registry")))
	k.idle()
	proxy("signer", "make-request")
	signer("process", "--request", k.file("request.json", proxy("--format", "json", "signer", "show-request")))
	proxy("signer", "process-response", "--response", k.file("response.json", signer("last")))
	k.c("bulk", "refresh")
	k.awaitKey("registry", "active")
	return must.Return(k.site.Fetch(k.url + "ta/ta.cer"))(k.t), string(must.Return(k.site.Fetch(k.url + "ta/ta.tal"))(k.t))
}

func (k *krill) addPublishingCA(ca string, register registrar) {
	k.c("add", "--ca", ca)
	k.c("repo", "configure", "--ca", ca, "--response", k.file("response.xml", register(k.request(ca))))
}

func (k *krill) request(ca string) string { return k.c("repo", "request", "--ca", ca) }

// addCA makes a CA that holds an IPv4 prefix and the AS numbers for documentation.
func (k *krill) addCA(ca, parent, prefix string, register registrar) {
	k.addPublishingCA(ca, register)
	response := k.c("children", "add", "--ca", parent, "--child", ca, "--asn", "AS64496-AS64511", "--ipv4", prefix,
		"--request", k.file("child.xml", k.c("parents", "request", "--ca", ca)))
	k.c("parents", "add", "--ca", ca, "--parent", parent, "--response", k.file("parent.xml", response))
	k.awaitKey(ca, "active")
}

// keys returns the state of a CA's keys, and the identifier of the active one.
func (k *krill) keys(ca string) (state, active string) {
	type keys struct {
		Active struct {
			ID string `json:"key_id"`
		} `json:"active_key"`
	}
	for _, class := range ask[struct {
		Classes map[string]struct{ Keys map[string]keys } `json:"resource_classes"`
	}](k, "show", "--ca", ca).Classes {
		for state, keys := range class.Keys {
			return state, keys.Active.ID
		}
	}
	return "", ""
}

func (k *krill) awaitKey(ca, want string) {
	k.t.Helper()
	k.Until(ca+"'s key is "+want, func() bool {
		state, _ := k.keys(ca)
		return state == want
	})
	k.idle()
}

// roa adds or removes a ROA, such as "192.0.2.0/24 => 64496".
func (k *krill) roa(ca, verb, roa string) { k.c("roas", "update", "--ca", ca, "--"+verb, roa) }

// payloads returns the ROAs configured in all its CAs, as a validator's CSV has them.
func (k *krill) payloads() (lines []string) {
	for _, ca := range ask[struct{ CAs []struct{ Handle string } }](k, "list").CAs {
		for _, roa := range ask[[]struct {
			ASN       uint32
			Prefix    string
			MaxLength int `json:"max_length"`
		}](k, "roas", "list", "--ca", ca.Handle) {
			lines = append(lines, fmt.Sprintf("AS%d,%s,%d", roa.ASN, roa.Prefix, roa.MaxLength))
		}
	}
	slices.Sort(lines)
	return lines
}

// lastExchange returns, as JSON, how a CA's last query ended.
func (k *krill) lastExchange(ca string) string {
	return string(ask[struct {
		Last struct{ Result json.RawMessage } `json:"last_exchange"`
	}](k, "repo", "status", "--ca", ca).Last.Result)
}

// sync has every CA publish now, and fails unless those named succeed.
func (k *krill) sync(cas ...string) {
	k.t.Helper()
	k.c("bulk", "sync")
	k.idle()
	for _, ca := range cas {
		if result := k.lastExchange(ca); result != `"Success"` {
			k.t.Fatalf("%s's last exchange: %s", ca, result)
		}
	}
}

// awaitRefusal waits until Krill reports a verified error reply with that code.
func (k *krill) awaitRefusal(ca, code string) {
	k.t.Helper()
	var result string
	defer func() {
		if k.t.Failed() {
			k.t.Logf("%s's last exchange: %s", ca, result)
		}
	}()
	k.Until("Krill reports "+code, func() bool {
		result = k.lastExchange(ca)
		return strings.Contains(result, "Got error reply") && strings.Contains(result, code)
	})
}

package pubgittest

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/server/tlsfiles"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/publish/setup"
)

// A Site is a data directory, and the loopback address that it is served on
// with TLS.
type Site struct {
	// Dir is the data directory, and Root the file of the TLS root.
	Dir, Root string
	// IP has the ports 8181 and 8182, at URL and AuditURL.
	IP            net.IP
	URL, AuditURL string
	// NotificationName, if set, takes the place of notification.xml.
	NotificationName string
	// Env is added to the environment of every command.
	Env []string
	// HTTP trusts Root.
	HTTP *http.Client

	t testing.TB
}

// NewSite makes a site's TLS files, beside Dir, but not its repository.
func NewSite(t testing.TB) *Site {
	t.Helper()
	top, ip := PublicDir(t), LoopbackIP()
	s := &Site{Dir: filepath.Join(top, "data"), IP: ip, t: t}
	s.URL, s.AuditURL = "https://"+ip.String()+":8181", "http://"+ip.String()+":8182"
	local := must.Return(tlsfiles.NewLocal(ip))(t)
	for name, data := range map[string][]byte{"root.pem": local.Root, "cert.pem": local.Certificate, "key.pem": local.Key} {
		must.Succeed(t, os.WriteFile(filepath.Join(top, name), data, 0o644))
	}
	s.Trust(filepath.Join(top, "root.pem"))
	return s
}

// Trust makes HTTP trust the root in a file.
func (s *Site) Trust(root string) {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must.Return(os.ReadFile(root))(s.t))
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, MaxIdleConnsPerHost: 64}
	s.t.Cleanup(transport.CloseIdleConnections)
	s.Root, s.HTTP = root, &http.Client{Transport: transport, Timeout: 2 * time.Minute}
}

// Init runs "pubgit init", with RRDP at /rrdp/.
func (s *Site) Init(rsyncBase string, args ...string) *Site {
	s.t.Helper()
	s.Run(append([]string{"init", "--rsync-base", rsyncBase, "--rrdp-base", s.URL + "/rrdp/" + s.NotificationName, "--service-base", s.URL}, args...)...)
	return s
}

// NotificationURL returns where [Site.Init] puts the notification.
func (s *Site) NotificationURL() string {
	return s.URL + "/rrdp/" + cmp.Or(s.NotificationName, "notification.xml")
}

// Command prepares a pubgit command on the site's directory.
func (s *Site) Command(args ...string) *exec.Cmd {
	s.t.Helper()
	return Command(context.Background(), s.t, s.Dir, s.Env, args...)
}

// Try runs a command, and returns its output, its messages and its exit status.
func (s *Site) Try(stdin []byte, args ...string) (stdout, stderr string, status int) {
	s.t.Helper()
	var out, messages strings.Builder
	cmd := s.Command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(stdin), &out, &messages
	if err := cmd.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		s.t.Fatal(err)
	}
	return out.String(), messages.String(), cmd.ProcessState.ExitCode()
}

// Pipe runs a command that must succeed, and returns its output.
func (s *Site) Pipe(stdin []byte, args ...string) string {
	s.t.Helper()
	stdout, stderr, status := s.Try(stdin, args...)
	if status != 0 {
		s.t.Fatalf("pubgit %s: exit status %d\n%s%s", strings.Join(args, " "), status, stdout, stderr)
	}
	return stdout
}

// Run is [Site.Pipe] with no input.
func (s *Site) Run(args ...string) string {
	s.t.Helper()
	return s.Pipe(nil, args...)
}

// ServeArgs returns the arguments of a server that makes serials at once.
func (s *Site) ServeArgs(flags ...string) []string {
	top := filepath.Dir(s.Dir)
	return append([]string{
		"serve", "--listen", s.IP.String() + ":8181", "--audit-listen", s.IP.String() + ":8182", "--rrdp-interval", "0s",
		"--tls-cert", filepath.Join(top, "cert.pem"), "--tls-key", filepath.Join(top, "key.pem"),
	}, flags...)
}

// Serve starts the server, and waits until it is ready.
func (s *Site) Serve(flags ...string) *Process {
	s.t.Helper()
	s.HTTP.CloseIdleConnections()
	p := Start(s.t, s.Command(s.ServeArgs(flags...)...))
	p.Until("the server is ready", func() bool {
		_, err := s.Fetch(s.AuditURL + "/readyz")
		return err == nil
	})
	return p
}

// Fetch gets a URL, and fails unless the status is 200.
func (s *Site) Fetch(url string) ([]byte, error) {
	resp, err := s.HTTP.Get(url)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return body, err
	}
	if resp.StatusCode != http.StatusOK {
		return body, errors.New(url + ": " + resp.Status + ": " + string(body))
	}
	return body, nil
}

// A Publisher is a registered client.
type Publisher struct {
	*publish.Client
	Identity *cms.Identity
	Signer   *cms.Signer
	Response *setup.RepositoryResponse
}

var publisherCount atomic.Int32

// NewPublisher returns a publisher that is not yet registered, and its request.
// Keys are slow to make, so every fourth publisher has the same one.
func NewPublisher(t testing.TB, handle string) (*Publisher, *setup.PublisherRequest) {
	t.Helper()
	p := &Publisher{Identity: must.Return(cms.NewIdentity(democa.Key(1+int(publisherCount.Add(1)%4)), time.Now()))(t)}
	p.Signer = must.Return(cms.NewSigner(p.Identity, democa.Key(0), cms.SignerOptions{}))(t)
	return p, &setup.PublisherRequest{Handle: handle, Anchor: p.Identity.Certificate}
}

// Register runs "pubgit publisher add", with flags.
func (s *Site) Register(p *Publisher, request *setup.PublisherRequest, flags ...string) *Publisher {
	s.t.Helper()
	response := s.Pipe(must.Return(request.Marshal())(s.t), append([]string{"publisher", "add", "-"}, flags...)...)
	p.Response = must.Return(setup.ParseRepositoryResponse([]byte(response)))(s.t)
	p.Client = publish.NewClient(p.Signer, p.Response, publish.ClientOptions{HTTPClient: s.HTTP})
	return p
}

// AddPublisher is [NewPublisher] and [Site.Register].
func (s *Site) AddPublisher(handle string, flags ...string) *Publisher {
	s.t.Helper()
	p, request := NewPublisher(s.t, handle)
	return s.Register(p, request, flags...)
}

// Git runs stock git in the site's journal.
func (s *Site) Git(args ...string) string {
	s.t.Helper()
	return testenv.Run(s.t, "git", append([]string{"-C", filepath.Join(s.Dir, "journal.git")}, args...)...)
}

// Fsck has stock git check the journal, and every commit's signature. No server
// should be running: git gets confused by packs that are merged under it.
func (s *Site) Fsck(t testing.TB) {
	t.Helper()
	testenv.Program(t, "ssh-keygen")
	if out := s.Git("fsck", "--strict", "--no-dangling"); out != "" {
		t.Errorf("git fsck: %s", out)
	}
	s.Git(append([]string{"verify-commit"}, strings.Fields(s.Git("rev-list", "--all"))...)...)
}

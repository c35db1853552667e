// Package buckettest gives tests a real S3 server, versitygw, on loopback, and
// proxies to it that can fail in the ways that a network and a store do.
package buckettest

import (
	"crypto/rand"
	"go/build"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.org/pubgit/internal/testenv"
)

// Bucket is the name of the server's one bucket.
const Bucket = "rpki"

const accessKey = "tester"

// A Server is a running versitygw.
type Server struct {
	t      testing.TB
	addr   string
	dir    string
	secret string
}

// Start runs a server until the test ends.
func Start(t testing.TB) *Server {
	t.Helper()
	// "go install" puts it where PATH may not reach.
	gopath, _, _ := strings.Cut(build.Default.GOPATH, ":")
	program, err := exec.LookPath(gopath + "/bin/versitygw")
	if err != nil {
		program = testenv.Program(t, "versitygw")
	}
	s := &Server{t: t, dir: t.TempDir(), secret: rand.Text()}
	if err := os.Mkdir(filepath.Join(s.dir, Bucket), 0o755); err != nil {
		t.Fatal(err)
	}
	l := listen(t)
	s.addr = l.Addr().String()
	_ = l.Close()

	var output strings.Builder
	cmd := exec.Command(program, "--quiet", "--keep-alive", "--port", s.addr, "posix", s.dir)
	cmd.Env = []string{"ROOT_ACCESS_KEY=" + accessKey, "ROOT_SECRET_KEY=" + s.secret, "AWS_EC2_METADATA_DISABLED=true"}
	cmd.Stdout, cmd.Stderr = &output, &output
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	stop := func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	t.Cleanup(stop)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		if conn, err := net.Dial("tcp", s.addr); err == nil {
			_ = conn.Close()
			return s
		} else if time.Now().After(deadline) {
			stop()
			t.Fatalf("versitygw did not start: %v\n%s", err, &output)
		}
	}
}

func listen(t testing.TB) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// Env returns the variables that lead a process to the server, and to no
// credentials, profile, proxy or metadata service of the machine.
func (s *Server) Env() []string { return s.env(s.addr) }

func (s *Server) env(addr string) []string {
	return []string{
		"AWS_ENDPOINT_URL=http://" + addr, "AWS_ENDPOINT_URL_S3=http://" + addr, "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS=false",
		"AWS_ACCESS_KEY_ID=" + accessKey, "AWS_SECRET_ACCESS_KEY=" + s.secret, "AWS_SESSION_TOKEN=",
		"AWS_REGION=us-east-1", "AWS_EC2_METADATA_DISABLED=true", "AWS_DEFAULTS_MODE=standard",
		"AWS_PROFILE=", "AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
	}
}

// Setenv sets the variables of an Env method in the test's own process.
func Setenv(t testing.TB, env []string) {
	for _, variable := range env {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
}

// Path returns the file in which the server keeps an object.
func (s *Server) Path(key string) string { return filepath.Join(s.dir, Bucket, key) }

// Keys returns the keys that start with prefix.
func (s *Server) Keys(prefix string) (keys []string) {
	// Folders come and go while we look, which is no error.
	_ = fs.WalkDir(os.DirFS(s.Path("")), ".", func(key string, d fs.DirEntry, err error) error {
		if err == nil && !d.IsDir() && strings.HasPrefix(key, prefix) && !strings.HasPrefix(key, ".") {
			keys = append(keys, key)
		}
		return nil
	})
	return keys
}

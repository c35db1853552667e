package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
)

// commands returns a page's fenced blocks as one script. Indented blocks are
// installation and sample output, and are not run.
func commands(page string) string {
	var script strings.Builder
	for _, block := range regexp.MustCompile("(?ms)^```sh\n(.*?)^```$").FindAllStringSubmatch(page, -1) {
		script.WriteString(block[1])
	}
	return script.String()
}

func TestTutorial(t *testing.T) {
	testenv.OnlyInCI(t)
	t.Parallel()
	bin := t.TempDir()
	for _, name := range []string{"krill", "krillc", "krillta", "rpki-client", "openssl", "curl", "git"} {
		must.Succeed(t, os.Symlink(testenv.Program(t, name), filepath.Join(bin, name)))
	}
	must.Succeed(t, os.Symlink(pubgittest.Binary(t), filepath.Join(bin, "pubgit")))

	// The one change is to another loopback address, on which the ports are free.
	page := must.Return(os.ReadFile(filepath.Join(testenv.Root(t), "docs", "tutorial.md")))(t)
	script := strings.ReplaceAll(commands(string(page)), "127.0.0.1", pubgittest.LoopbackIP().String())

	// The page waits in loops without an end, so the deadline is the test's.
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	dir := pubgittest.PublicDir(t)
	shell := exec.CommandContext(ctx, testenv.Program(t, "bash"), "-eu", "-c", script)
	shell.Dir = dir
	shell.Env = []string{"PATH=" + bin + ":" + os.Getenv("PATH"), "HOME=" + dir, "TMPDIR=" + dir}
	// A file, because a pipe would stay open as long as the servers run.
	transcript := must.Return(os.Create(filepath.Join(t.TempDir(), "transcript")))(t)
	defer transcript.Close()
	shell.Stdout, shell.Stderr = transcript, transcript
	shell.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	must.Succeed(t, shell.Start())
	err := shell.Wait()
	if err != nil {
		_ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) // the servers, if they had started
		t.Errorf("the commands failed: %v", err)
	}

	output := string(must.Return(os.ReadFile(transcript.Name()))(t))
	for _, want := range []string{"AS64496 gained 192.0.2.0/24 max 24\n", "\nAS64496,192.0.2.0/24,24,tutorial,"} {
		if !strings.Contains(output, want) {
			t.Errorf("the page shows %q, and the commands did not print it", want)
		}
	}
	t.Log(output)
	if !t.Failed() {
		return
	}
	for _, log := range must.Return(filepath.Glob(filepath.Join(dir, "*", "*.log")))(t) {
		t.Logf("%s:\n%s", filepath.Base(log), must.Return(os.ReadFile(log))(t))
	}
}

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/test/kit/testenv"
)

// runProgram runs a program that may call pubgit, which TestMain has put on the path.
func runProgram(t *testing.T, name string, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	var out, messages strings.Builder
	cmd := exec.CommandContext(t.Context(), testenv.Program(t, name), args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = t.TempDir(), &out, &messages
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + cmd.Dir, "GORACE=atexit_sleep_ms=0"}
	if err := os.WriteFile(filepath.Join(cmd.Dir, "saved.tar"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return out.String(), messages.String(), cmd.ProcessState.ExitCode()
}

func TestEveryCommandHasAnExample(t *testing.T) {
	for _, c := range newParser(new(globals), commands()).Model.Leaves(true) {
		var path []string
		for n := c; n.Type != kong.ApplicationNode; n = n.Parent {
			path = slices.Insert(path, 0, n.Name)
		}
		name := strings.Join(path, " ")
		help, _, status := runProgram(t, "pubgit", append(path, "--help")...)
		if _, examples, _ := strings.Cut(help, "Example"); status != 0 || !strings.Contains(examples, "pubgit "+name) {
			t.Errorf("pubgit %s --help has status %d, and no example:\n%s", name, status, help)
		}
		if out, messages, status := runProgram(t, "pubgit", append(path, "--no-such-flag")...); status != exitUsage || out != "" || !strings.Contains(messages, "--no-such-flag") {
			t.Errorf("pubgit %s --no-such-flag: status %d, %q, %q", name, status, out, messages)
		}
	}
}

func TestWrongUsage(t *testing.T) {
	for _, line := range []string{"", "nonesuch", "publisher", "status", "backup", "backup file", "restore a b", "completion csh"} {
		if out, messages, status := runProgram(t, "pubgit", strings.Fields(line)...); status != exitUsage || out != "" || messages == "" {
			t.Errorf("pubgit %s: status %d, %q, %q", line, status, out, messages)
		}
	}
}

func TestCompletion(t *testing.T) {
	// Each script completes its argument in a real shell. The first two stand in
	// for the line editor, which needs a terminal.
	for shell, script := range map[string]string{
		"bash": `source <(pubgit completion bash); read -ra spec < <(complete -p pubgit)
			COMP_LINE=$0 COMP_POINT=${#0} "${spec[-2]//\'}" pubgit | grep . || compgen -o "${spec[2]}" -- "${0##* }"`,
		"zsh": `compdef() { run=$1 }; compadd() { print -l -- ${(P)2} }; _files() { print -l ${words[-1]}* }
			source <(pubgit completion zsh); words=(${=0}); CURRENT=$#words; $run`,
		"fish": `pubgit completion fish | source; complete --do-complete $argv[1] | cut -f 1`,
	} {
		t.Run(shell, func(t *testing.T) {
			for line, want := range map[string]string{
				"pubgit resto": "restore", "pubgit publisher fre": "freeze", "pubgit serve --rrdp-int": "--rrdp-interval",
				"pubgit serve --check re": "reject", "pubgit restore sa": "saved.tar",
			} {
				if out, messages, _ := runProgram(t, shell, "-c", script, line); strings.TrimSpace(out) != want {
					t.Errorf("%q completes to %q, want %q\n%s", line, out, want, messages)
				}
			}
		})
	}
}

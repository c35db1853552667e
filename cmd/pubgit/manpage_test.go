package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
)

func TestManpage(t *testing.T) {
	source, messages, status := runProgram(t, "pubgit", "manpage", "--date", "1700000000")
	if status != 0 || !strings.HasPrefix(source, ".TH PUBGIT 1 2023-11-14 ") {
		t.Fatalf("status %d: %s%.80s", status, messages, source)
	}
	file := filepath.Join(t.TempDir(), "pubgit.1")
	must.Succeed(t, os.WriteFile(file, []byte(source), 0o644))
	testenv.Run(t, "mandoc", "-T", "lint", "-W", "warning", file)

	// Bold is a letter, a backspace and the letter again.
	text := regexp.MustCompile(".\b").ReplaceAllString(testenv.Run(t, "mandoc", "-T", "ascii", "-O", "width=1000", file), "")
	text = strings.Join(strings.Fields(text), " ")
	for _, command := range newParser(new(globals), commands()).Model.Leaves(true) {
		wants := []string{"pubgit " + command.Summary(), command.Help, command.Detail}
		for _, argument := range command.Positional {
			wants = append(wants, argument.Help)
		}
		for _, flag := range command.Flags {
			if !flag.Hidden {
				wants = append(wants, flag.Name, strings.TrimSuffix(flag.Help, "."))
			}
		}
		for _, want := range wants {
			if !strings.Contains(text, strings.Join(strings.Fields(want), " ")) {
				t.Errorf("pubgit %s: the page lacks %q", command.Path(), want)
			}
		}
	}
	if strings.Contains(text, "manpage") {
		t.Error("the page has a hidden command")
	}
}

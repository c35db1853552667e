package main

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"os/user"
	"strings"

	"github.com/alecthomas/kong"
	"golang.org/x/term"

	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/node"
	"example.org/pubgit/internal/ops"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
)

// globals are the flags of every command.
type globals struct {
	Data     string           `env:"PUBGIT_DATA" placeholder:"DIR" help:"The data directory."`
	Operator string           `env:"PUBGIT_OPERATOR" placeholder:"NAME" help:"Whom to record as the author of a change. The default is your user name."`
	Version  kong.VersionFlag `help:"Print the version."`
}

// An env is what a command runs in.
type env struct {
	globals
	ctx   context.Context
	stdin io.Reader
	// stdout is for results, and is buffered. stderr is for messages.
	stdout *bufio.Writer
	stderr io.Writer
}

// A usageError is a wrong command line that kong could not know for one.
type usageError string

func (e usageError) Error() string { return string(e) }

// dir returns the data directory, which most commands need.
func (e *env) dir() (node.Dir, error) {
	if e.Data == "" {
		return "", usageError("name the data directory with --data DIR or PUBGIT_DATA")
	}
	if err := paths.Local(e.Data); err != nil {
		return "", usageError("--data: " + err.Error() + `; a bucket goes in --store of "pubgit init" or "pubgit join"`)
	}
	return node.Dir(kong.ExpandPath(e.Data)), nil
}

// by attributes a change to whoever runs the command.
func (e *env) by(reason string) journal.Attribution {
	return journal.Attribution{Operator: cmp.Or(e.Operator, os.Getenv("SUDO_USER"), userName()), Reason: reason}
}

func userName() string {
	u, err := user.Current()
	if err != nil || u.Username == "" {
		return fmt.Sprint("uid ", os.Getuid())
	}
	return u.Username
}

// say writes one line to standard error, after any results so far.
func (e *env) say(message string) {
	_ = e.stdout.Flush() // reported when the command ends
	_, _ = fmt.Fprintln(e.stderr, printable.Line(message))
}

func (e *env) warn(warnings ...string) {
	for _, warning := range warnings {
		e.say("warning: " + warning)
	}
}

// atTerminal reports whether there is a person to answer a question.
func (e *env) atTerminal() bool {
	f, ok := e.stdin.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// open opens a file or, for "-", standard input.
func (e *env) open(path string) (io.ReadCloser, error) {
	if path == "-" {
		return io.NopCloser(e.stdin), nil
	}
	if path == "" {
		return nil, errors.New("the name of the file is empty")
	}
	f, err := paths.Open(path)
	if errors.Is(err, fs.ErrNotExist) && strings.HasPrefix(path, "~/") {
		f, err = paths.Open(kong.ExpandPath(path)) // a shell leaves it so after --flag=
	}
	return f, err
}

// readFile reads a small file or, for "-", standard input.
func (e *env) readFile(path string) ([]byte, error) {
	const limit = 16 << 20
	in, err := e.open(path)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	data, err := io.ReadAll(io.LimitReader(in, limit+1))
	if len(data) > limit {
		return nil, fmt.Errorf("%s is over %d bytes, too large to be the right file", path, limit)
	}
	return data, err
}

// confirm asks a question. Unless the answer is yes, its error starts with refusal.
func confirm(e *env, question, refusal string) error {
	_, _ = fmt.Fprintf(e.stderr, "\n%s [y/N] ", question)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(e.stdin).ReadString('\n') // an error leaves no answer
		answer <- line
	}()
	select {
	case <-e.ctx.Done():
		e.say("")
	case line := <-answer:
		if line == "" {
			e.say("")
			return errors.New(refusal + ": there is nobody to ask; give --yes to go ahead")
		}
		if word := strings.ToLower(strings.TrimSpace(line)); word == "y" || word == "yes" {
			return nil
		}
	}
	return errors.New(refusal)
}

// call runs an operation on the command's data directory.
func call[Request, Result any](e *env, op ops.Op[Request, Result], req Request) (result Result, err error) {
	dir, err := e.dir()
	if err != nil {
		return result, err
	}
	return op.Call(e.ctx, dir, req)
}

// progressLog shows how a long transfer is going.
func progressLog(e *env) *slog.Logger { return slog.New(slog.NewTextHandler(e.stderr, nil)) }

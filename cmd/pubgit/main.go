// Command pubgit is an RPKI publication server with a history in git.
package main

import (
	"bufio"
	"context"
	"errors"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/disk/owner"
	"example.org/pubgit/internal/disk/paths"
)

// The exit statuses.
const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	e := &env{ctx: ctx, stdin: os.Stdin, stdout: bufio.NewWriter(os.Stdout), stderr: os.Stderr}
	os.Exit(e.run(os.Args[1:]))
}

func (e *env) run(args []string) int {
	args = withHelpFirst(args)
	parser := newParser(&e.globals, commandsFor(args))
	completeIfAsked(parser)
	parsed, err := parser.Parse(args)
	if err != nil {
		if _, inFile := errors.AsType[settingsError](err); inFile {
			return e.fail(err, exitFailure)
		}
		e.fail(err, exitUsage)
		e.say(seeHelp(err))
		return exitUsage
	}
	if err := e.becomeOwner(parsed.Selected()); err != nil {
		return e.fail(err, exitFailure)
	}
	e.warnOfDoubts(parsed)
	err = errors.Join(parsed.Run(e), e.stdout.Flush())
	if _, usage := errors.AsType[usageError](err); usage {
		return e.fail(err, exitUsage)
	}
	if err != nil {
		return e.fail(err, exitFailure)
	}
	return 0
}

// becomeOwner has root run a command as the data directory's owner, unless the
// command's grammar says that it writes nothing there.
func (e *env) becomeOwner(command *kong.Node) error {
	dir, err := e.dir()
	if _, harmless := command.Target.Addr().Interface().(interface{ leavesDataAlone() }); harmless || err != nil {
		return nil
	}
	if reader, ok := command.Target.Addr().Interface().(interface{ readsClone() bool }); ok && reader.readsClone() {
		return nil
	}
	environ := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "PUBGIT_OPERATOR=") })
	return owner.Become(append(environ, "PUBGIT_OPERATOR="+e.by("").Operator), dir.Journal(), string(dir))
}

func (e *env) fail(err error, status int) int {
	for line := range strings.SplitSeq(err.Error(), "\n") {
		e.say("pubgit: " + line)
	}
	if whose := paths.Whose(err); whose != "" {
		e.say("pubgit: " + whose)
	}
	return status
}

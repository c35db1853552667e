package main

import (
	"errors"
	"fmt"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/disk/paths"
	"example.org/pubgit/internal/ops"
)

// A clonePath is the absolute path of a clone of the journal.
type clonePath string

func (c *clonePath) UnmarshalText(text []byte) error {
	path := string(text)
	if err := paths.Local(path); err != nil {
		return fmt.Errorf(`%w; run "git clone %.300s journal", and give --repo journal`, err, path)
	}
	*c = clonePath(kong.ExpandPath(path))
	return nil
}

// sourceFlags say where a command reads history.
type sourceFlags struct {
	Repo clonePath `placeholder:"PATH" help:"A clone of the journal to read, in place of a data directory."`
	archiveFlag
}

func (f sourceFlags) readsClone() bool { return f.Repo != "" }

// withSource calls use with the history that the flags name.
func (f sourceFlags) withSource(e *env, use func(ops.Source) error) error {
	source := ops.Source{Clone: string(f.Repo), Archives: f.places()}
	if !f.readsClone() {
		var err error
		source.Dir, err = e.dir()
		if err != nil {
			return usageError("name a clone with --repo PATH, or " + err.Error())
		}
	}
	return source.Open(e.ctx, func(opened ops.Source) error {
		if f.readsClone() {
			warnOfOneBranch(e, source.Clone)
		}
		return use(opened)
	})
}

// warnOfOneBranch is for a clone in which served commits would seem to be in no serial.
func warnOfOneBranch(e *env, clone string) {
	if err := verify.CheckFetched(clone); err != nil {
		e.say("Answers from this clone may lack serials or commits, because " + err.Error() + ".")
	}
}

// ask returns the last result of a question about history.
func ask[Request, Result any](e *env, source ops.Source, op ops.Op[Request, Result], req Request) (last Result, err error) {
	err = op.Ask(e.ctx, source, req, func(result Result) error {
		last = result
		return nil
	})
	return last, err
}

// sayDoubts follows an empty answer with what in the question looks like a mistake.
func sayDoubts(e *env, source ops.Source, req history.LogRequest) error {
	doubts, err := ask(e, source, ops.Doubts, req)
	if errors.Is(err, ops.ErrOtherVersion) {
		return nil // a server of an earlier release has none
	}
	e.warn(doubts...)
	return err
}

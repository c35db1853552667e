package main

import (
	"fmt"
	"strings"
	"time"

	"example.org/pubgit/internal/ops/backup"
)

type restoreCmd struct {
	File      string `arg:"" help:"The backup, or - for standard input."`
	SkipAudit bool   `help:"Do not check each commit in history. Hashes and current objects are still checked."`
}

func (*restoreCmd) Help() string {
	return `The data directory must not hold a repository. What was published after the backup is lost until each CA synchronises again.

Examples:

    pubgit restore --data /var/lib/pubgit /var/backups/pubgit.tar
    gpg --decrypt pubgit.tar.gpg | pubgit restore --data /var/lib/pubgit -`
}

func (c *restoreCmd) Run(e *env) error {
	dir, err := e.dir()
	if err != nil {
		return err
	}
	in, err := e.open(c.File)
	if err != nil {
		return err
	}
	defer in.Close()
	r, err := backup.Restore(e.ctx, dir, in, backup.RestoreOptions{SkipAudit: c.SkipAudit, Progress: e.say})
	if err != nil {
		return err
	}
	e.say(fmt.Sprintf("Restored %s to commit %.12s of %s, in the new RRDP session %s.", dir, r.Head.ID, r.Head.Time.Format(time.RFC3339), r.Session))
	warnIfClosed(e, dir)
	sayNewOrigin(e, r.CheckpointKey)
	if r.KeptSettings {
		e.say("The directory had settings of its own, which were kept.")
	}
	if r.Store != "" {
		e.say("The repository is now on this disk alone, and has nothing to do with " + r.Store + ".")
	}
	if r.Doubt != "" {
		e.say("warning: the backup is of a node that could not catch up, so what happened after that commit may be lost too.")
	}
	warnOfLackingKeys(e, &r.Info)
	if len(r.Disabled) > 0 {
		e.say("These settings were commented out: " + strings.Join(r.Disabled, ", ") + ".")
	}
	e.say("Whatever happened after " + r.Time.Format(time.RFC3339) + " is lost. Start the server, then ask every CA to resynchronise now: an idle one may not do so for a day.")
	if r.Hold.Lasts() {
		e.say("warning: the backup was made during a hold. From " + r.Hold.Until.Format(time.RFC3339) + ` at the latest, a server lets out all that it held.`)
		e.say(`Before you start one, see "pubgit status", or extend it: ` + e.withData("pubgit rrdp hold"))
	}
	return nil
}

package main

import (
	"errors"
	"fmt"
	"time"

	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/ops/archive"
)

type verifyCmd struct {
	Repo         clonePath     `placeholder:"PATH" help:"A clone of the journal, bare or not. The default is the data directory's own."`
	PinServerKey string        `placeholder:"KEY" help:"The key that must sign every commit: SHA256:... or ssh-ed25519 ...."`
	PinPublisher []string      `sep:"none" placeholder:"HANDLE=KEY" help:"A key that the publisher may have had; any other is damage. KEY is the SHA-256 that \"publisher show\" prints, or a file with its certificate or publisher_request. Repeatable."`
	PinCommit    []string      `sep:"none" placeholder:"ID-or-CHAIN" help:"A commit seen earlier, which must still be in the history. Repeatable."`
	AllSnapshots bool          `help:"Check every serial's snapshot, not only the newest. Each costs a pass over every object."`
	Grace        time.Duration `default:"1h" help:"How long before its commit a query's certificate or CRL may have run out."`
	Resume       bool          `help:"Go on from the last good run with this flag, and print a short summary. It keeps a file in the git directory."`
	Verbose      bool          `short:"v" help:"List all of the operator's commits."`
	JSON         bool          `help:"Print the report as JSON."`
	archiveFlag
	witnessFlags
	servedFlags
}

func (*verifyCmd) Help() string {
	return `It needs no keys and takes no lock. The exit status is 1 if anything is damaged, wrongly served or not witnessed, or if there can be no verdict.

Examples:

    pubgit verify --data /var/lib/pubgit
    git clone http://127.0.0.1:8182/journal.git && pubgit verify --repo journal
    pubgit verify --repo journal --pin-publisher north=publisher_request.xml
    git -C journal fetch --quiet && pubgit verify --repo journal --resume
    pubgit verify --repo journal --served https://rrdp.example.net/notification.xml
    pubgit verify --repo journal --witness-policy policy --checkpoint http://127.0.0.1:8182/checkpoint
    pubgit verify --repo journal --archive /mnt/archive/2026`
}

// Validate refuses a grace that would have honest queries reported as damage.
func (c *verifyCmd) Validate() error {
	if c.Grace < 0 {
		return errors.New("--grace must not be negative")
	}
	return nil
}

func (c *verifyCmd) pins(e *env) (pins verify.Pins, err error) {
	if c.PinServerKey != "" {
		err = pins.SetServerKey(c.PinServerKey)
	}
	for _, text := range c.PinPublisher {
		err = errors.Join(err, pins.AddPublisher(text, e.readFile))
	}
	for _, text := range c.PinCommit {
		err = errors.Join(err, pins.AddCommit(text))
	}
	if err != nil {
		return pins, usageError(err.Error())
	}
	for _, pin := range pins.Short() {
		e.warn("--pin-commit " + pin + " is short enough to be forged; for proof, pin the whole values that verify prints")
	}
	return pins, nil
}

func (c *verifyCmd) Run(e *env) error {
	pins, err := c.pins(e)
	if err != nil {
		return err
	}
	servedOptions, err := c.servedOptions(e)
	if err != nil {
		return err
	}
	repo, own := string(c.Repo), c.Repo == ""
	if own {
		dir, err := e.dir()
		if err != nil {
			return usageError("name a clone with --repo PATH, or " + err.Error())
		}
		if err := dir.Check(); err != nil {
			return err
		}
		repo = dir.Journal()
	}
	bundles, release, err := archive.Bundles(e.ctx, c.places())
	if err != nil {
		return err
	}
	defer release()
	checkWitnesses, err := c.prepareWitnesses(e, bundles, c.Resume)
	if err != nil {
		return err
	}
	const interval = 5 * time.Second
	shown := time.Now()
	run, text := verify.Run, func(r *verify.Report) string { return r.Text(c.Verbose) }
	if c.Resume {
		run = verify.Resume
	}
	if c.Resume && !c.Verbose {
		text = (*verify.Report).Summary
	}
	report, err := run(e.ctx, repo, verify.Options{
		Pins: pins, Own: own, Bundles: bundles, Grace: c.Grace, AllSnapshots: c.AllSnapshots,
		Progress: func(what string, done, total int) {
			if time.Since(shown) >= interval {
				shown = time.Now()
				e.say(fmt.Sprintf("checked %d of %d %s (%d%%)", done, total, what, 100*done/total))
			}
		},
	})
	if err != nil {
		return err
	}
	historyOK, historyText := report.OK, text(report)
	report.Witnessed = checkWitnesses(repo, report)
	if historyOK {
		report.Served, err = c.checkServed(e, repo, bundles, servedOptions)
		if err != nil {
			return err
		}
		report.OK = servedFailure(report.Served) == nil && witnessedFailure(report.Witnessed) == nil
	} else {
		report.Served = c.skipServed()
	}
	if err := printEither(e, c.JSON, report, func() string { return historyText + witnessedText(report.Witnessed) + servedText(report.Served) }); err != nil {
		return err
	}
	if !historyOK {
		return errors.New("the history does not verify")
	}
	return errors.Join(witnessedFailure(report.Witnessed), servedFailure(report.Served))
}

func (c *verifyCmd) readsClone() bool { return c.Repo != "" }

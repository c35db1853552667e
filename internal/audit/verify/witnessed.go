package verify

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"filippo.io/torchwood"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"example.org/pubgit/internal/audit/witness"
	"example.org/pubgit/internal/codec/serialtree"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/internal/disk/gitdir"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// rangeFile spares a resumed run the serials that the last one hashed.
const rangeFile = "serial-tree.json"

// A WitnessCheck asks whether witnesses have cosigned the history in a clone.
type WitnessCheck struct {
	Policy *witness.Policy
	// Checkpoint is the signed log checkpoint, and Time when it was got.
	Checkpoint []byte
	Time       time.Time
	// MaxAge bounds the age of the cosignatures, and of any serial that they do not cover.
	MaxAge time.Duration
	// Bundles are those of [Options].
	Bundles []string
	// Resume keeps a file in the git directory, so that only new serials are read.
	Resume bool
}

// Witnessed is the outcome of a [WitnessCheck].
type Witnessed struct {
	OK      bool   `json:"ok"`
	Problem string `json:"problem,omitempty"`
	Origin  string `json:"origin,omitempty"`
	// LogPinned says that the policy names the log. Otherwise another history could be
	// witnessed as well, under another origin.
	LogPinned bool `json:"log_pinned"`
	// Cosignatures are the recent ones, and Time is since when they make a quorum.
	Cosignatures []witness.Cosignature `json:"cosignatures,omitempty"`
	Time         time.Time             `json:"time,omitzero"`
	// Serials and Commits count what the log checkpoint covers, from the repository's
	// first. The totals are the clone's.
	Serials      int64  `json:"serials"`
	TotalSerials int64  `json:"total_serials"`
	Commits      uint64 `json:"commits"`
	TotalCommits uint64 `json:"total_commits"`
	// Session, Serial and Commit are the last that it covers.
	Session string      `json:"session,omitempty"`
	Serial  uint64      `json:"serial,omitempty"`
	Commit  objstore.ID `json:"commit,omitzero"`
}

// Text lays the outcome out for a terminal.
func (w *Witnessed) Text() string {
	if !w.OK {
		return "NOT WITNESSED: " + w.Problem + "\n"
	}
	var names []string
	for _, c := range w.Cosignatures {
		names = append(names, printable.Line(c.Witness))
	}
	text := fmt.Sprintf("Witnessed as %s by %s, at %s.\nThat covers %d of %s and %d of %s, up to serial %d and commit %.12s.\n",
		w.Origin, strings.Join(names, ", "), phrase.Stamp(w.Time),
		w.Serials, phrase.Count(w.TotalSerials, "serial"), w.Commits, phrase.Count(w.TotalCommits, "commit"), w.Serial, w.Commit)
	if !w.LogPinned {
		text += "The policy has no \"log\" line, so others could be shown another history under another origin.\n"
	}
	return text
}

// Run checks the history that report is the verdict on, whatever has been fetched since.
func (c WitnessCheck) Run(ctx context.Context, dir string, report *Report) *Witnessed {
	w := &Witnessed{Origin: report.Origin, LogPinned: len(c.Policy.Logs) > 0}
	if err := c.check(ctx, dir, report, w); err != nil {
		w.Problem = printable.Excerpt(err.Error(), 3000)
		return w
	}
	w.OK = true
	return w
}

func (c WitnessCheck) check(ctx context.Context, dir string, report *Report, w *Witnessed) error {
	if !report.OK {
		return errors.New("the history does not verify, so it was not compared with the log checkpoint")
	}
	if report.SerialCommit.IsZero() {
		return errors.New("the clone has no serial")
	}
	checkpoint, err := c.open(report)
	if err != nil {
		return err
	}
	repository, err := gitdir.Find(dir)
	if err != nil {
		return err
	}
	store, err := objstore.Open(ctx, repository.Common, objstore.Options{ReadOnly: true, Archive: &objstore.Archive{Bundles: c.Bundles}})
	if err != nil {
		return err
	}
	defer store.Close()
	tree, err := c.findTree(ctx, store, filepath.Join(repository.Common, StateDir, rangeFile), report, checkpoint.Tree)
	if err != nil {
		return err
	}
	if err := w.cover(store, report, tree, checkpoint.N); err != nil {
		return err
	}
	if err := c.checkQuorum(w); err != nil {
		return err
	}
	return c.checkUncovered(store, tree, checkpoint.N)
}

// open checks that the log checkpoint is of the log that the clone and the policy name.
func (c WitnessCheck) open(report *Report) (checkpoint torchwood.Checkpoint, err error) {
	_, err = note.Open(c.Checkpoint, note.VerifierList())
	unverified, ok := errors.AsType[*note.UnverifiedNoteError](err)
	if !ok {
		return checkpoint, fmt.Errorf("that is no signed log checkpoint: %w", err)
	}
	checkpoint, err = torchwood.ParseCheckpoint(unverified.Note.Text)
	if err != nil {
		return checkpoint, fmt.Errorf("that is no log checkpoint: %w", err)
	}
	if checkpoint.Origin != report.Origin {
		return checkpoint, fmt.Errorf("the log checkpoint has the origin %.200q, and the clone has %s: it is another repository's, or there is a restore between them", checkpoint.Origin, report.Origin)
	}
	isSigner := func(v note.Verifier) bool {
		_, err := note.Open(c.Checkpoint, note.VerifierList(v))
		return err == nil && v.Name() == checkpoint.Origin
	}
	if len(c.Policy.Logs) > 0 && !slices.ContainsFunc(c.Policy.Logs, isSigner) {
		return checkpoint, fmt.Errorf("no log of the policy has signed this log checkpoint of %s", checkpoint.Origin)
	}
	// An earlier release's serials name no key. The root is what ties the cosignatures to the clone.
	if report.CheckpointKey == "" {
		return checkpoint, nil
	}
	verifier, err := note.NewVerifier(report.CheckpointKey)
	if err != nil || !isSigner(verifier) {
		return checkpoint, fmt.Errorf("the log checkpoint is not signed by the key that the clone's newest serial names, %s", report.CheckpointKey)
	}
	return checkpoint, nil
}

// findTree returns the clone's tree if it begins with the cosigned one. The remembered
// range needs no trust: a wrong one gives a wrong root, and the serials are then read.
func (c WitnessCheck) findTree(ctx context.Context, store *objstore.Store, memory string, report *Report, cosigned tlog.Tree) (*serialtree.Tree, error) {
	var remembered serialtree.Range
	if text, err := os.ReadFile(memory); c.Resume && err == nil && json.Unmarshal(text, &remembered) == nil {
		tree, err := readTree(ctx, store, report.SerialCommit, []serialtree.Range{remembered}, cosigned)
		if err == nil {
			return tree, remember(memory, tree, cosigned.N-1)
		}
	}
	starts, err := serialtree.Starts(store, report.Head)
	if err != nil {
		return nil, err
	}
	tree, err := readTree(ctx, store, report.SerialCommit, starts, cosigned)
	if err != nil || !c.Resume {
		return tree, err
	}
	return tree, remember(memory, tree, cosigned.N-1)
}

func remember(path string, tree *serialtree.Tree, size int64) error {
	r, errRange := tree.Range(size)
	text, errText := json.Marshal(r)
	if err := cmp.Or(errRange, errText); err != nil {
		return err
	}
	return durable.WriteFile(path, text, 0o644)
}

func readTree(ctx context.Context, store *objstore.Store, tip objstore.ID, starts []serialtree.Range, cosigned tlog.Tree) (*serialtree.Tree, error) {
	tree, err := serialtree.Read(ctx, store, tip, starts)
	if errors.Is(err, serialtree.ErrAbsent) {
		return nil, errors.New(`the clone has too few serials to make their tree: run "git fetch --unshallow" in it, or give --archive`)
	}
	if err != nil {
		return nil, err
	}
	if cosigned.N > tree.Size() {
		return nil, fmt.Errorf(`the log checkpoint is of %s, and the clone has only %d. Save the log checkpoint, run "git fetch", and try again: if it still fails, serials are being kept from you`, phrase.Count(cosigned.N, "serial"), tree.Size())
	}
	if cosigned.N <= tree.Start() {
		return nil, coversNone(cosigned.N)
	}
	root, err := tlog.TreeHash(cosigned.N, tree)
	if err != nil {
		return nil, err
	}
	if root != cosigned.Hash {
		return nil, fmt.Errorf("the clone does not begin with the %s of the log checkpoint: this is a FORK. Keep both as proof", phrase.Count(cosigned.N, "serial"))
	}
	return tree, tree.CheckLeaf(store, cosigned.N)
}

func coversNone(size int64) error {
	return fmt.Errorf("the log checkpoint is of %s, and so covers none that was verified: get a newer one", phrase.Count(size, "serial"))
}

func (w *Witnessed) cover(store *objstore.Store, report *Report, tree *serialtree.Tree, size int64) error {
	last, errSerial := journal.ReadSerial(store, tree.Commit(size))
	commit, errHead := store.ReadCommit(report.Head)
	if err := cmp.Or(errSerial, errHead); err != nil {
		return err
	}
	if report.Start != nil && last.Sequence < report.Start.Sequence {
		return coversNone(size)
	}
	w.Serials, w.TotalSerials, w.Commits, w.TotalCommits = size, tree.Size(), last.Sequence, sequenceOf(commit)
	w.Session, w.Serial, w.Commit = last.Session, last.Number, last.Commit
	return nil
}

func (c WitnessCheck) checkQuorum(w *Witnessed) error {
	var lacking []string
	for _, one := range c.Policy.Witnesses {
		cosignature, err := one.Cosignature(c.Checkpoint)
		if err == nil {
			err = cosignature.CheckAge(c.Time, c.MaxAge)
		}
		if err != nil {
			lacking = append(lacking, one.Name+": "+err.Error())
			continue
		}
		w.Cosignatures = append(w.Cosignatures, cosignature)
	}
	w.Time = c.Policy.QuorumTime(w.Cosignatures)
	if w.Time.IsZero() {
		return fmt.Errorf("no quorum has recently cosigned the log checkpoint (%s)", strings.Join(lacking, "; "))
	}
	return nil
}

// checkUncovered keeps a server from having the part that two forks share renewed for ever.
// The date is the server's word, so one far ahead is no better than an old one.
func (c WitnessCheck) checkUncovered(store *objstore.Store, tree *serialtree.Tree, size int64) error {
	if size == tree.Size() {
		return nil
	}
	next, err := journal.ReadSerial(store, tree.Commit(size+1))
	if err != nil {
		return err
	}
	if c.Time.Sub(next.Time).Abs() > c.MaxAge {
		return fmt.Errorf("the log checkpoint leaves out serial %d of %s, which is over %v from now", next.Number, phrase.Stamp(next.Time), c.MaxAge)
	}
	return nil
}

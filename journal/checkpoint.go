package journal

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"example.org/pubgit/internal/pace"
	"example.org/pubgit/journal/internal/replay"
	"example.org/pubgit/objstore"
)

// KindCheckpoint vouches for earlier states, so that the history before them can be archived.
const KindCheckpoint Kind = "checkpoint"

// The files of the latest checkpoint, which docs/format.md specifies.
const (
	checkpointDir  = "checkpoint"
	cutFile        = "cut.json"
	statesFile     = "states.json"
	listingFile    = "files"
	rsyncTimesFile = "rsync-times"
)

// A statement is all that history before a commit says of the state after it.
type statement struct {
	Commit   objstore.ID   `json:"commit"`
	Sequence uint64        `json:"sequence"`
	Chain    objstore.Hash `json:"chain"`
	// Files is the hash of the state's listing.
	Files   objstore.Hash          `json:"files_sha256"`
	Handles map[Handle]handleEntry `json:"handles"`
}

// accounts are what a run of commits says of each handle.
type accounts struct {
	ledger *replay.Ledger
	// last has a key for every handle that has an account.
	last map[Handle]lastQueries
}

func newAccounts(entries map[Handle]handleEntry) accounts {
	a := accounts{replay.NewLedger(), map[Handle]lastQueries{}}
	for h, entry := range entries {
		entry.Account.Seen = slices.Clone(entry.Account.Seen)
		a.ledger.Set(string(h), entry.Account)
		a.last[h] = entry.Last
	}
	return a
}

func (a accounts) add(c *Commit) {
	c.addTo(a.ledger)
	if c.Kind == KindQuery {
		a.last[c.Publisher] = a.last[c.Publisher].after(c)
	}
	for _, record := range c.replay {
		h := Handle(record.Handle)
		if _, known := a.last[h]; !known {
			a.last[h] = lastQueries{}
		}
	}
}

func (a accounts) entries() map[Handle]handleEntry {
	entries := make(map[Handle]handleEntry, len(a.last))
	for h, last := range a.last {
		entries[h] = handleEntry{a.ledger.Account(string(h)), last}
	}
	return entries
}

// listing returns a line for each file of the state, as sha256sum writes them.
func (s *State) listing(ctx context.Context) (lines []byte, err error) {
	pacer := pace.New()
	err = s.diff("", nil, s.root, func(path string, _, file *entry) error {
		pacer.GiveWay()
		st, err := s.statOf(file)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		if st.lost != nil {
			return fmt.Errorf("%s: %w", path, st.lost)
		}
		lines = fmt.Appendf(lines, "%s  %s\n", st.hash, path)
		return ctx.Err()
	})
	return lines, err
}

// checkpointFile returns nil for a file that is not there.
func (s *State) checkpointFile(name string) ([]byte, error) {
	file, err := s.lookupKind(false, s.root, checkpointDir, name)
	if file == nil {
		return nil, err
	}
	return s.bytes(file)
}

// RsyncTimes returns the latest checkpoint's [Checkpoint.RsyncTimes], or nil.
func (s *State) RsyncTimes() ([]byte, error) { return s.checkpointFile(rsyncTimesFile) }

// statements returns those of the latest checkpoint, oldest first.
func (s *State) statements() (all []statement, err error) {
	data, err := s.checkpointFile(statesFile)
	if data == nil {
		return nil, err
	}
	if err := json.Unmarshal(data, &all); err != nil {
		return nil, fmt.Errorf("%s/%s: %w", checkpointDir, statesFile, err)
	}
	return all, nil
}

// readWhole is readCommit for the mending of lost objects. No earlier commit explains
// the tree at the cut, so that commit is given as one that wrote all of it.
func (t trees) readWhole(id objstore.ID) (*Commit, error) {
	c, err := t.readCommit(id)
	if err != nil || c.Kind == kindSerial || !slices.Contains(t.store.Roots(), id) {
		return c, err
	}
	head, err := t.readCommit(headOf(t.store.Heads(), mainBranch))
	if err != nil {
		return c, nil
	}
	lines, _ := (&State{trees: t, root: &entry{key: "/", id: head.tree}}).checkpointFile(listingFile) // it may be lost too
	if lines == nil {
		return c, nil
	}
	c.Parent, c.Changes, c.files = objstore.ID{}, nil, nil
	for line := range bytes.Lines(lines) {
		hex, path, _ := strings.Cut(strings.TrimSuffix(string(line), "\n"), "  ")
		hash, err := objstore.ParseHash(hex)
		if err != nil {
			return nil, fmt.Errorf("%s/%s: %w", checkpointDir, listingFile, err)
		}
		c.files = append(c.files, fileChange{path, hash})
	}
	return c, nil
}

// A Checkpoint says that the history up to a commit has been put in a safe place.
type Checkpoint struct {
	// Commit is the last that is archived. A serial must have published it, or a later one.
	Commit objstore.ID
	// Place is where the bundles are.
	Place string
	// RsyncTimes is kept for the writer of rsync trees. The journal does not read it.
	RsyncTimes []byte
}

// Checkpoint commits a cut. From then on the journal, and each that follows it, has no
// history before the cut, and [Journal.Prune] deletes that for good. The caller must
// have copied it, and must keep the serials whose files are still served.
func (j *Journal) Checkpoint(ctx context.Context, r Checkpoint, by Attribution) (*Commit, error) {
	head, last := j.Head(), j.LastSerial()
	root, err := j.At(r.Commit)
	if err != nil {
		return nil, err
	}
	cut, err := j.nextCut(head, root.commit, r.Place)
	if err != nil {
		return nil, err
	}
	// A shallow clone can start from a second, recent state: the one that is being served.
	recent := head
	if last != nil {
		recent, err = head.Advance(last.Commit)
		if err != nil {
			return nil, err
		}
	}
	files, err := j.checkpointFiles(ctx, head, cut, root, recent)
	if err != nil {
		return nil, err
	}
	if err := j.addSerialTrees(ctx, files, head, cut, last); err != nil {
		return nil, err
	}
	if len(r.RsyncTimes) > 0 {
		files[rsyncTimesFile] = objstore.NewBlob(r.RsyncTimes)
	}
	return j.submit(ctx, func(b *batch) (*Commit, error) {
		same, err := b.head.hasCheckpointOf(head)
		if err != nil {
			return nil, err
		}
		if !same || (last == nil && j.LastSerial() != nil) {
			return nil, errors.New("another checkpoint, or the first serial, was made meanwhile: try again")
		}
		d := b.newDraft()
		if err := errors.Join(d.putConfig(b.head.config, max(b.head.format, keysFormat)), d.set([]string{checkpointDir, rsyncTimesFile}, nil)); err != nil {
			return nil, err
		}
		for name, blob := range files {
			if err := d.put([]string{checkpointDir, name}, blob); err != nil {
				return nil, err
			}
		}
		// What comes next must see the cut.
		b.closed = true
		subject := fmt.Sprintf("Archive the history up to commit %.12s in %s", cut.Commit, r.Place)
		return b.commit(d, &Commit{Kind: KindCheckpoint, Subject: subject, Operator: by.Operator, Reason: by.Reason}, nil)
	})
}

func (s *State) hasCheckpointOf(other *State) (bool, error) {
	ours, errOurs := s.lookupKind(true, s.root, checkpointDir)
	theirs, errTheirs := other.lookupKind(true, other.root, checkpointDir)
	return ours == theirs || (ours != nil && theirs != nil && ours.id == theirs.id), cmp.Or(errOurs, errTheirs)
}

// nextCut returns the cut at root that follows the one in head.
func (j *Journal) nextCut(head *State, root *Commit, place string) (*Cut, error) {
	earlier, err := head.Cut()
	if err != nil {
		return nil, err
	}
	earlier = cmp.Or(earlier, new(Cut))
	if root.Sequence <= max(earlier.Sequence, 1) {
		return nil, fmt.Errorf("%w: there is nothing to archive up to commit %.12s", ErrNoChange, root.ID)
	}
	cut := &Cut{Commit: root.ID, Sequence: root.Sequence, Time: root.Time, Archives: earlier.Archives}
	if n := len(cut.Archives); n > 0 && cut.Archives[n-1].Place == place {
		cut.Archives[n-1].Last = root.Sequence
	} else {
		cut.Archives = append(cut.Archives, Archive{place, earlier.Sequence + 1, root.Sequence})
	}
	cut.FirstCommit, err = j.firstOf(mainBranch, earlier.FirstCommit)
	if err != nil {
		return nil, err
	}
	if j.LastSerial() == nil {
		return cut, nil
	}
	serial, err := j.SerialOf(root.Sequence)
	if err != nil {
		return nil, err
	}
	if serial == nil {
		return nil, fmt.Errorf("commit %.12s cannot be archived: the newest serial publishes an earlier one", root.ID)
	}
	cut.Serial = serial.Record
	cut.FirstSerial, err = j.firstOf(rrdpBranch, earlier.FirstSerial)
	return cut, err
}

// firstOf returns a branch's first commit, which an earlier cut may have recorded.
func (j *Journal) firstOf(b branch, recorded objstore.ID) (objstore.ID, error) {
	if !recorded.IsZero() || j.index.first(b) > 1 {
		return recorded, nil
	}
	p, err := j.positionAt(b, 1)
	return p.id, err
}

// checkpointFiles reads every object of the two states, and so runs outside the sequencer.
func (j *Journal) checkpointFiles(ctx context.Context, head *State, cut *Cut, root, recent *State) (map[string]objstore.Blob, error) {
	earlier, err := head.statements()
	if err != nil {
		return nil, err
	}
	atCut, listing, err := j.statementOf(ctx, root, earlier)
	if err != nil {
		return nil, err
	}
	all := []statement{atCut}
	if recent.commit.Sequence > cut.Sequence {
		atRecent, _, err := j.statementOf(ctx, recent, append(earlier, atCut))
		if err != nil {
			return nil, err
		}
		all = append(all, atRecent)
	}
	states, errStates := json.Marshal(all)
	cutText, errCut := json.MarshalIndent(cut, "", "  ")
	return map[string]objstore.Blob{
		statesFile:  objstore.NewBlob(append(states, '\n')),
		cutFile:     objstore.NewBlob(append(cutText, '\n')),
		listingFile: objstore.NewBlob(listing),
	}, errors.Join(errStates, errCut)
}

func (j *Journal) statementOf(ctx context.Context, s *State, known []statement) (_ statement, listing []byte, err error) {
	handles, err := j.accountsAfter(ctx, s.commit, known)
	if err != nil {
		return statement{}, nil, err
	}
	listing, err = s.listing(ctx)
	return statement{s.commit.ID, s.commit.Sequence, s.commit.Chain, objstore.Sum(listing), handles.entries()}, listing, err
}

// accountsAfter goes by the commits since the nearest known statement, and not by the
// index: a mistake that has been signed stays for good.
func (t trees) accountsAfter(ctx context.Context, last *Commit, known []statement) (accounts, error) {
	var from statement
	for _, candidate := range known {
		if from.Sequence < candidate.Sequence && candidate.Sequence <= last.Sequence {
			from = candidate
		}
	}
	ids, err := t.ancestors(ctx, last.ID, from.Commit)
	if err != nil {
		return accounts{}, err
	}
	if from.Sequence+uint64(len(ids)) != last.Sequence {
		return accounts{}, errOtherHistory
	}
	handles, pacer := newAccounts(from.Handles), pace.New()
	for _, id := range ids {
		pacer.GiveWay()
		c, err := t.readCommit(id)
		if err := errors.Join(err, ctx.Err()); err != nil {
			return accounts{}, err
		}
		handles.add(c)
	}
	return handles, nil
}

package journal

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"time"

	"example.org/pubgit/objstore"
)

// The tree of a commit on the branch rrdp.
const (
	serialFile   = "serial.json"
	snapshotFile = "snapshot.xml"
	deltaFile    = "delta.xml"
)

// ErrSerialConflict says that another serial was recorded first.
var ErrSerialConflict = errors.New("another serial has been recorded meanwhile")

// A Serial records one RRDP serial, with all that is needed to make its files again.
type Serial struct {
	Session string
	Number  uint64
	// Commit is the state that it publishes, and Sequence that commit's number.
	// Both are zero for a delta imported with no state behind it.
	Commit   objstore.ID
	Sequence uint64
	// Time is when it was made. Modified is its notification's Last-Modified.
	Time, Modified time.Time
	// Writer is the version of the XML writer that made its files.
	Writer int
	// OldestDelta is the first delta that its notification lists, or 0 for none.
	OldestDelta uint64
	// Snapshot is nil if Commit is zero. Delta is nil where a session starts.
	Snapshot, Delta *SerialFile

	// Record is its own commit on the branch rrdp. It is set when it is recorded.
	Record objstore.ID
	commit *Commit
	// withheld has a URI on each line. A slice would keep serials from being compared.
	withheld string
	log      logIdentity
	by       Attribution
}

// Attribute names, before the serial is recorded, the operator who asked for it.
func (s *Serial) Attribute(by Attribution) { s.by = by }

// A SerialFile is a snapshot or a delta.
type SerialFile struct {
	// Path is relative to the RRDP base.
	Path string        `json:"path"`
	Hash objstore.Hash `json:"hash"`
	Size int64         `json:"size"`
	// Verbatim says that another server made the file, so the journal keeps it.
	Verbatim bool `json:"verbatim,omitempty"`
}

type storedSerial struct {
	Session     string      `json:"session"`
	Number      uint64      `json:"serial"`
	Commit      objstore.ID `json:"commit,omitzero"`
	Sequence    uint64      `json:"sequence,omitempty"`
	Time        time.Time   `json:"time"`
	Modified    time.Time   `json:"last_modified"`
	Writer      int         `json:"writer"`
	OldestDelta uint64      `json:"oldest_delta,omitempty"`
	Snapshot    *SerialFile `json:"snapshot,omitempty"`
	Delta       *SerialFile `json:"delta,omitempty"`
	// Chain ties the serial to its commit by SHA-256, as the id does by SHA-1.
	Chain objstore.Hash `json:"chain,omitzero"`
	// Withheld are the objects of the commit that the serial leaves out.
	Withheld []URI `json:"withheld,omitempty"`
	// Fork and LogKey name the log that witnesses cosign.
	Fork   string `json:"fork,omitempty"`
	LogKey []byte `json:"log_key,omitempty"`
}

func (t trees) readSerial(id objstore.ID) (*Serial, error) {
	c, err := t.readCommit(id)
	if err != nil {
		return nil, err
	}
	s, _, err := t.serialOfCommit(c)
	return s, err
}

func (t trees) serialOfCommit(c *Commit) (_ *Serial, chain objstore.Hash, err error) {
	s, err := t.readStoredSerial(c)
	if err != nil {
		return nil, chain, fmt.Errorf("%s of commit %s: %w", serialFile, c.ID, err)
	}
	serial := &Serial{s.Session, s.Number, s.Commit, s.Sequence, s.Time, s.Modified, s.Writer, s.OldestDelta, s.Snapshot, s.Delta, c.ID, c, "", logIdentity{s.Fork, string(s.LogKey)}, Attribution{c.Operator, c.Reason}}
	serial.Withhold(s.Withheld)
	return serial, s.Chain, nil
}

func (t trees) readStoredSerial(c *Commit) (s storedSerial, err error) {
	data, err := t.recordFile(c, serialFile)
	if err != nil {
		return s, err
	}
	err = json.Unmarshal(data, &s)
	return s, err
}

func (t trees) recordFile(c *Commit, name string) ([]byte, error) {
	file, err := t.lookupKind(false, &entry{key: "/", id: c.tree}, name)
	if err != nil {
		return nil, err
	}
	if file == nil {
		return nil, fmt.Errorf("%s: %w", name, objstore.ErrNotFound)
	}
	return t.bytes(file)
}

// LastSerial returns the newest serial, or nil. It must not be changed.
func (j *Journal) LastSerial() *Serial { return j.view.Load().serial }

// Serials returns the serials of every session, newest first, back to the [Cut].
func (j *Journal) Serials() iter.Seq2[*Serial, error] {
	return sequence(func(emit func(*Serial) error) error {
		for s := j.LastSerial(); s != nil; {
			if err := emit(s); err != nil {
				return err
			}
			if s.commit.Sequence <= j.index.first(rrdpBranch) || s.commit.Parent.IsZero() {
				break
			}
			earlier, err := j.readSerial(s.commit.Parent)
			if err != nil {
				return err
			}
			s = earlier
		}
		return nil
	})
}

func (j *Journal) serialAt(position uint64) (*Serial, error) {
	p, err := j.positionAt(rrdpBranch, position)
	if err != nil {
		return nil, err
	}
	return j.readSerial(p.id)
}

// SerialByNumber returns a serial of the current session.
func (j *Journal) SerialByNumber(number uint64) (*Serial, error) {
	last := j.LastSerial()
	if last != nil && number <= last.Number && last.Number-number < last.commit.Sequence {
		s, err := j.serialAt(last.commit.Sequence - (last.Number - number))
		if err != nil || (s.Session == last.Session && s.Number == number) {
			return s, err
		}
	}
	return nil, fmt.Errorf("%w: the current session has no serial %d", ErrUnknownRevision, number)
}

// SerialOf returns the first serial that covers the commit with a sequence
// number, or nil if none does yet.
func (j *Journal) SerialOf(sequence uint64) (*Serial, error) {
	if last := j.LastSerial(); last == nil || last.Sequence < sequence {
		return nil, nil
	}
	earlier, err := j.search(rrdpBranch, func(p position) (bool, error) { return uint64(p.key) < sequence, nil })
	if err != nil {
		return nil, err
	}
	s, err := j.serialAt(earlier + 1)
	// In a shallow clone, a serial that it lacks may have been the first.
	if cut := j.Cut(); err == nil && earlier+1 == j.index.first(rrdpBranch) && earlier > 0 && (cut == nil || cut.Serial != s.Record) {
		return nil, nil
	}
	return s, err
}

// VerbatimFile returns the bytes of one of a serial's verbatim files.
func (j *Journal) VerbatimFile(s *Serial, path string) ([]byte, error) {
	return j.verbatimFile(s, path)
}

func (t trees) verbatimFile(s *Serial, path string) ([]byte, error) {
	for name, f := range s.files() {
		if f != nil && f.Verbatim && f.Path == path && s.commit != nil {
			return t.recordFile(s.commit, name)
		}
	}
	return nil, fmt.Errorf("serial %d keeps no file %q: %w", s.Number, path, objstore.ErrNotFound)
}

func (s *Serial) files() map[string]*SerialFile {
	return map[string]*SerialFile{snapshotFile: s.Snapshot, deltaFile: s.Delta}
}

// follows checks what must hold between a serial and the one before it.
func (s *Serial) follows(previous *Serial) error {
	switch {
	case s.Session == "" || s.Number == 0:
		return errors.New("it has no session or no number")
	case s.Commit.IsZero() != (s.Snapshot == nil):
		return errors.New("it must have both a commit and a snapshot, or neither")
	case previous == nil:
		return nil
	case s.Session == previous.Session && s.Number != previous.Number+1:
		return fmt.Errorf("it does not follow serial %d", previous.Number)
	case s.Sequence < previous.Sequence:
		return errors.New("it publishes an earlier commit than the serial before it")
	}
	return nil
}

// RecordSerial durably records next as the serial after previous, and returns the
// record. previous is nil for the first serial. If previous is no longer the newest,
// the error is [ErrSerialConflict]. verbatim maps the path of each of next's verbatim
// files to its bytes. next.Sequence is filled in from next.Commit.
func (j *Journal) RecordSerial(ctx context.Context, previous *Serial, next Serial, verbatim map[string][]byte) (*Serial, error) {
	if !j.signs {
		return nil, objstore.ErrReadOnly
	}
	next.inheritLog(previous, j.logKey)
	d, err := j.serialDraft(&next, verbatim)
	if err != nil {
		return nil, fmt.Errorf("serial %d: %w", next.Number, err)
	}
	if err := next.follows(previous); err != nil {
		return nil, fmt.Errorf("serial %d: %w", next.Number, err)
	}
	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	select {
	case <-j.closing:
		return nil, errClosed
	default:
	}
	if err := j.ready(ctx); err != nil {
		return nil, err
	}
	parent, last := new(Commit), j.LastSerial()
	if (last == nil) != (previous == nil) || (last != nil && last.Record != previous.Record) {
		return nil, ErrSerialConflict
	}
	if last != nil {
		parent = last.commit
	}
	c := &Commit{
		Kind: kindSerial, Parent: parent.ID, Sequence: parent.Sequence + 1, Time: j.timeAfter(parent.Time), tree: d.root.id,
		Subject: fmt.Sprintf("Serial %d of session %s", next.Number, next.Session), Operator: next.by.Operator, Reason: next.by.Reason,
	}
	key, err := j.privateKey(j.Head().config.SigningKey)
	if err != nil {
		return nil, err
	}
	objects := j.store.NewBatch()
	_, c.files, err = d.listChanges(nil)
	if err != nil {
		return nil, err
	}
	if err := d.putInto(objects); err != nil {
		return nil, err
	}
	c.tidy()
	c.ID = objects.PutCommit(c.encode(parent.Chain, key))
	reloaded, err := j.move(context.WithoutCancel(ctx), objects, rrdpBranch, parent.ID, c.ID)
	if err != nil {
		return nil, err
	}
	next.Record, next.commit = c.ID, c
	if !reloaded {
		j.index.addSerial(&next)
		j.publish(j.Head(), &next)
	}
	return &next, nil
}

// serialDraft completes s and returns its sealed tree.
func (j *Journal) serialDraft(s *Serial, verbatim map[string][]byte) (*draft, error) {
	published := new(Commit)
	if head := j.Head().commit; s.Commit == head.ID {
		published = head
	} else if !s.Commit.IsZero() {
		var err error
		published, err = j.commitByID(s.Commit)
		if err != nil {
			return nil, err
		}
	}
	s.Sequence, s.Time, s.Modified = published.Sequence, s.Time.UTC(), s.Modified.UTC()
	blob, err := jsonBlob(storedSerial{s.Session, s.Number, s.Commit, s.Sequence, s.Time, s.Modified, s.Writer, s.OldestDelta, s.Snapshot, s.Delta, published.Chain, s.Withheld(), s.log.fork, s.LogKey()})
	if err != nil {
		return nil, err
	}
	d := &draft{trees: j.trees}
	if err := d.put([]string{serialFile}, blob); err != nil {
		return nil, err
	}
	for name, f := range s.files() {
		if f == nil || !f.Verbatim {
			continue
		}
		blob := objstore.NewBlob(verbatim[f.Path])
		if blob.Hash() != f.Hash {
			return nil, fmt.Errorf("the bytes given for %q do not have its hash", f.Path)
		}
		if err := d.put([]string{name}, blob); err != nil {
			return nil, err
		}
	}
	d.seal()
	return d, nil
}

package journal

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/disk/indexdb"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal/internal/replay"
	"example.org/pubgit/objstore"
)

// A branch is one of the journal's two lines of commits.
type branch int

const (
	mainBranch branch = iota
	rrdpBranch
)

var branchNames = [...]string{mainBranch: "main", rrdpBranch: "rrdp"}

const indexFile = "journal.db"

// handlesBucket has a handleEntry for each handle, in JSON. The file of a release
// with another layout lacks this bucket, and so is rebuilt.
const handlesBucket = "handles"

// A handleEntry is what history says of one handle.
type handleEntry struct {
	Account replay.Account `json:"account"`
	Last    lastQueries    `json:"last"`
}

// A position is a commit as the index knows it.
type position struct {
	id objstore.ID
	// key never falls along a branch. On main it is the commit's time, and on
	// rrdp the sequence number of the commit that the serial publishes.
	key int64
}

// A line numbers one branch's commits: first those in the file, then the tail.
type line struct {
	// skipped counts the commits before the first that the journal has.
	skipped uint64
	// saved is the number of the commit before the tail.
	saved uint64
	// last is the newest commit in the file.
	last objstore.ID
	tail []position
}

func (l *line) length() uint64 { return l.saved + uint64(len(l.tail)) }

// An index numbers the commits and holds the accounts. It is always complete in
// memory and file together, and the file alone is always consistent with some
// earlier commit, so a start reads only the commits since the last save.
type index struct {
	db     *indexdb.File // nil if there is only memory
	saveMu sync.Mutex    // held while the file is written; taken before mu

	mu       sync.RWMutex
	lines    [len(branchNames)]line
	accounts *replay.Ledger
	last     map[Handle]lastQueries
	// unsaved has the number of the last commit that changed each handle's entry.
	unsaved map[Handle]uint64
	// handles has every handle that has an entry.
	handles map[Handle]bool
	// oversized says that the file, or a tail, has commits that are skipped.
	oversized bool
	// unusable is why the file that was opened could not be read.
	unusable error
}

func (x *index) forgetAll() {
	x.lines, x.accounts = [len(branchNames)]line{}, replay.NewLedger()
	x.last, x.unsaved, x.handles = map[Handle]lastQueries{}, map[Handle]uint64{}, map[Handle]bool{}
}

func (x *index) open(dir string) (err error) {
	x.db, err = indexdb.OpenFile(filepath.Join(dir, indexFile), handlesBucket, branchNames[mainBranch], branchNames[rrdpBranch])
	if err != nil {
		return err
	}
	x.unusable = x.db.View(x.load)
	return nil
}

// LastIndexed returns the newest commit of a branch that the index in dir has, or
// zero if it has none. No journal may have that index open.
func LastIndexed(dir, branchName string) objstore.ID {
	var x index
	x.forgetAll()
	b := slices.Index(branchNames[:], branchName)
	if _, err := os.Stat(filepath.Join(dir, indexFile)); err != nil || b < 0 || x.open(dir) != nil {
		return objstore.ID{}
	}
	_ = x.close() // it was only read
	return x.lines[b].last
}

// checkSerialsRef fails if the branch rrdp has lost its ref and kept its commits.
// Going on would end the session, which a repair can keep.
func (j *Journal) checkSerialsRef() error {
	last := j.index.lines[rrdpBranch].last
	if last.IsZero() || !j.store.Heads()[branchNames[rrdpBranch]].IsZero() || len(j.store.WithPrefix(last.String())) == 0 {
		return nil
	}
	return fmt.Errorf("the ref of the branch rrdp is missing: %w", damage.ErrDamaged)
}

func (x *index) load(tx *indexdb.Tx) error {
	for b, name := range branchNames {
		key, value, err := tx.Bucket(name).Floor(sequenceKey(math.MaxUint64))
		if err != nil {
			return err
		}
		if key == nil {
			continue
		}
		x.lines[b] = line{saved: binary.BigEndian.Uint64(key), last: objstore.ID(value)}
		err = tx.Bucket(name).Range(nil, nil, func(first, _ []byte) error {
			x.lines[b].skipped = binary.BigEndian.Uint64(first) - 1
			return errStop
		})
		if !errors.Is(err, errStop) {
			return err
		}
	}
	return tx.Bucket(handlesBucket).Range(nil, nil, func(handle, value []byte) error {
		var entry handleEntry
		if err := json.Unmarshal(value, &entry); err != nil {
			return err
		}
		x.setEntry(Handle(handle), entry)
		return nil
	})
}

func (x *index) setEntry(h Handle, entry handleEntry) {
	x.accounts.Set(string(h), entry.Account)
	x.last[h], x.handles[h] = entry.Last, true
}

func sequenceKey(sequence uint64) []byte { return binary.BigEndian.AppendUint64(nil, sequence) }

// reset empties the index. A file that cannot be emptied is left unused.
func (x *index) reset(ledger *damage.Ledger, cause error) {
	x.saveMu.Lock()
	defer x.saveMu.Unlock()
	x.mu.Lock()
	defer x.mu.Unlock()
	x.forgetAll()
	x.unusable = nil
	if x.db != nil {
		x.db, _ = x.db.Renew(ledger, cause)
	}
}

func (x *index) close() error {
	if x.db == nil {
		return nil
	}
	return x.db.Close()
}

func (x *index) ledger() *replay.Ledger {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.accounts
}

func (x *index) lastQueriesOf(h Handle) lastQueries {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.last[h]
}

// addSerial appends a durable serial.
func (x *index) addSerial(s *Serial) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.lines[rrdpBranch].tail = append(x.lines[rrdpBranch].tail, position{s.Record, int64(s.Sequence)})
}

// add appends durable commits to main.
func (x *index) add(commits ...*Commit) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, c := range commits {
		x.lines[mainBranch].tail = append(x.lines[mainBranch].tail, position{c.ID, c.Time.Unix()})
		c.addTo(x.accounts)
		if c.Kind == KindQuery {
			x.last[c.Publisher], x.unsaved[c.Publisher] = x.last[c.Publisher].after(c), c.Sequence
			x.handles[c.Publisher] = true
		}
		for _, record := range c.replay {
			x.unsaved[Handle(record.Handle)], x.handles[Handle(record.Handle)] = c.Sequence, true
		}
	}
}

func (x *index) length(b branch) uint64 {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.lines[b].length()
}

func (x *index) at(b branch, sequence uint64) (p position, err error) {
	x.mu.RLock()
	defer x.mu.RUnlock()
	switch l := &x.lines[b]; {
	case sequence < 1 || sequence > l.length():
		return p, fmt.Errorf("%w: the branch has %s, and no number %d", ErrUnknownRevision, phrase.Count(l.length(), "commit"), sequence)
	case sequence <= l.skipped:
		return p, ErrArchived
	case sequence > l.saved:
		return l.tail[sequence-l.saved-1], nil
	}
	err = x.db.View(func(tx *indexdb.Tx) error {
		value, err := tx.Bucket(branchNames[b]).Get(sequenceKey(sequence))
		if err != nil {
			return err
		}
		if len(value) != len(p.id)+8 {
			return indexdb.ErrDamaged
		}
		p = position{objstore.ID(value), int64(binary.BigEndian.Uint64(value[len(p.id):]))}
		return nil
	})
	return p, err
}

// save moves the tails and the changed accounts to the file, in one transaction.
func (x *index) save() error {
	x.saveMu.Lock()
	defer x.saveMu.Unlock()
	x.mu.Lock()
	lines, unsaved := x.lines, map[Handle]handleEntry{}
	for h := range x.unsaved {
		unsaved[h] = handleEntry{x.accounts.Account(string(h)), x.last[h]}
	}
	x.mu.Unlock()
	if x.db == nil || len(lines[mainBranch].tail)+len(lines[rrdpBranch].tail) == 0 {
		return nil
	}
	err := x.db.Update(func(tx *indexdb.Tx) error {
		for b, l := range lines {
			bucket := tx.Bucket(branchNames[b])
			bucket.SetFill(1)
			for i, p := range l.tail {
				if err := bucket.Put(sequenceKey(l.saved+uint64(i)+1), binary.BigEndian.AppendUint64(p.id[:], uint64(p.key))); err != nil {
					return err
				}
			}
		}
		bucket := tx.Bucket(handlesBucket)
		for _, h := range slices.Sorted(maps.Keys(unsaved)) {
			value, err := json.Marshal(unsaved[h])
			if err != nil {
				return err
			}
			if err := bucket.Put([]byte(h), value); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("saving the journal's index: %w", err)
	}
	x.db.Forget()
	x.mu.Lock()
	defer x.mu.Unlock()
	for b, l := range lines {
		if len(l.tail) > 0 {
			x.lines[b] = line{x.lines[b].skipped, l.length(), l.tail[len(l.tail)-1].id, slices.Clone(x.lines[b].tail[len(l.tail):])}
		}
	}
	maps.DeleteFunc(x.unsaved, func(_ Handle, sequence uint64) bool { return sequence <= lines[mainBranch].length() })
	return nil
}

// positionAt returns a branch's commit with a sequence number.
func (j *Journal) positionAt(b branch, sequence uint64) (position, error) {
	p, err := j.index.at(b, sequence)
	if errors.Is(err, ErrArchived) {
		return p, j.orArchived("that is older than the history here")
	}
	if !errors.Is(err, indexdb.ErrDamaged) {
		return p, err
	}
	if err := j.ScrubIndex(damage.Unpaced); err != nil {
		return p, err
	}
	return j.index.at(b, sequence)
}

// ScrubIndex reads the journal's index, and rebuilds it if it is damaged. It calls
// pace with the number of bytes of each read, and pace may sleep to slow it down.
func (j *Journal) ScrubIndex(pace func(bytes int) error) error {
	x := &j.index
	x.mu.RLock()
	db := x.db
	x.mu.RUnlock()
	if db == nil {
		return nil
	}
	cause := db.Check(pace)
	if !errors.Is(cause, indexdb.ErrDamaged) {
		return cause
	}
	x.saveMu.Lock()
	defer x.saveMu.Unlock()
	if x.db != db {
		return nil
	}
	return j.renewIndex(cause)
}

// renewIndex moves all of the index to memory, from where the next save writes a new
// file. The accounts are there already, so queries go on. The caller holds saveMu.
func (j *Journal) renewIndex(cause error) error {
	x := &j.index
	x.mu.RLock()
	lines := x.lines
	x.mu.RUnlock()
	var saved [len(branchNames)][]position
	for b, l := range lines {
		if l.saved <= l.skipped {
			continue
		}
		var err error
		saved[b], err = j.positionsUpTo(branch(b), l.last, l.skipped)
		if err != nil {
			return fmt.Errorf("rebuilding the journal's index: %w", err)
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	for b, l := range x.lines {
		all := append(saved[b], l.tail...)
		x.lines[b] = line{skipped: l.skipped, saved: l.skipped, tail: slices.Clone(all[uint64(len(all))-(l.length()-l.skipped):])}
	}
	x.oversized = false
	for h := range x.handles {
		x.unsaved[h] = x.lines[mainBranch].length()
	}
	x.db, _ = x.db.Renew(j.store.Damage(), cause) // without a file, it stays in memory
	return nil
}

func (j *Journal) positionsUpTo(b branch, head objstore.ID, skipped uint64) (positions []position, err error) {
	for id := head; !id.IsZero(); {
		c, err := j.readCommit(id)
		if err != nil {
			return nil, err
		}
		p := position{id, c.Time.Unix()}
		if b == rrdpBranch {
			s, _, err := j.serialOfCommit(c)
			if err != nil {
				return nil, err
			}
			p.key = int64(s.Sequence)
		}
		positions, id = append(positions, p), c.Parent
		if c.Sequence <= skipped+1 {
			break
		}
	}
	slices.Reverse(positions)
	return positions, nil
}

var errOtherHistory = errors.New("the index is of another history")

// catchUp brings the index to heads, from the start if it must.
func (j *Journal) catchUp(ctx context.Context, heads [len(branchNames)]objstore.ID) error {
	both := func() error {
		if err := j.catchUpBranch(ctx, mainBranch, heads[mainBranch]); err != nil {
			return err
		}
		return j.catchUpBranch(ctx, rrdpBranch, heads[rrdpBranch])
	}
	rebuild := func(cause error) error {
		j.log.Warn("rebuilding the journal's index", "cause", cause)
		j.index.reset(j.store.Damage(), cause)
		return both()
	}
	if err := j.index.checkOpened(j.store.Damage()); err != nil {
		return rebuild(err)
	}
	err := both()
	if errors.Is(err, errOtherHistory) {
		return rebuild(err)
	}
	return err
}

// checkOpened reports and returns what was wrong with the file at the start.
func (x *index) checkOpened(ledger *damage.Ledger) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.db != nil {
		x.db.ReportDiscarded(ledger)
	}
	return x.unusable
}

func (j *Journal) addToIndex(b branch, c *Commit) error {
	if b == mainBranch {
		j.index.add(c)
		return nil
	}
	s, _, err := j.serialOfCommit(c)
	if err != nil {
		return err
	}
	j.index.addSerial(s)
	return nil
}

func (j *Journal) catchUpBranch(ctx context.Context, b branch, head objstore.ID) error {
	var known position
	length := j.index.length(b)
	if length > 0 {
		var err error
		known, err = j.positionAt(b, length)
		if err != nil {
			return err
		}
	}
	missing, err := j.ancestors(ctx, head, known.id)
	if errors.Is(err, objstore.ErrNotFound) && !errors.Is(err, damage.ErrDamaged) {
		return fmt.Errorf("%w; history is %w", err, damage.ErrDamaged)
	}
	if err != nil {
		return err
	}
	if length == 0 && len(missing) > 0 && slices.Contains(j.store.Roots(), missing[0]) {
		if err := j.startIndexAt(b, missing[0], head); err != nil {
			return err
		}
		length, missing = j.index.length(b), missing[1:]
	}
	for i, id := range missing {
		c, err := j.readCommit(id)
		if err != nil {
			return errors.Join(err, ctx.Err())
		}
		if want := length + uint64(i) + 1; c.Sequence != want {
			return fmt.Errorf("commit %s has sequence number %d in place of %d: history is damaged; run pubgit verify", id, c.Sequence, want)
		}
		if err := j.addToIndex(b, c); err != nil {
			return err
		}
		if i%100_000 == 99_999 {
			j.log.Info("indexing the journal", "commits", i+1, "of", len(missing))
			_ = j.index.save() // what is not saved stays in memory
		}
	}
	return nil
}

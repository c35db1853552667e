package journal

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"example.org/pubgit/journal/internal/replay"
	"example.org/pubgit/objstore"
)

// A DamageError says that a commit is not what its history requires.
type DamageError struct {
	Commit objstore.ID
	Err    error
}

func (e *DamageError) Error() string { return fmt.Sprintf("commit %s: %v", e.Commit, e.Err) }
func (e *DamageError) Unwrap() error { return e.Err }

// An Audit reads a repository without trusting it, and with no keys or index.
// It checks every rule of the journal's own format. Two checks are left to the
// caller: that each signed query asks for what its commit did, and that the RRDP
// files have the right content.
type Audit struct {
	trees
	commits, serials []objstore.ID
	// chains has the chain value of each commit read, in the order of commits.
	chains []objstore.Hash
	// config is that of the last commit read. It says which key signs which serial.
	config Config

	// start is nil, or the first of commits if history begins earlier. offset counts the
	// commits before it, and voucher is the checkpoint that speaks for them.
	start, voucher *Commit
	offset         uint64
	unread         []objstore.ID
	// claims has the checkpoints that say something of a commit, by its sequence number.
	claims      map[uint64][]*Commit
	falseClaims map[objstore.ID]error
	// unreadable is why the claims of some checkpoint are not known.
	unreadable error
	// handles are the accounts after the last commit read.
	handles accounts
	// resumed is nil unless start is a bookmark's. lastBefore is what [Audit.Before] last found.
	resumed    *bookmark
	lastBefore *Commit
}

// NewAudit lists the commits up to heads, such as [objstore.Store.Heads] gives. Where older
// history is absent, it starts from the first state that a checkpoint vouches for.
func NewAudit(ctx context.Context, store *objstore.Store, heads objstore.Heads) (_ *Audit, err error) {
	a := &Audit{trees: trees{store}}
	a.commits, err = a.ancestors(ctx, headOf(heads, mainBranch), objstore.ID{})
	if err != nil {
		return nil, err
	}
	if len(a.commits) == 0 {
		return nil, errors.New("the repository has no branch main")
	}
	a.serials, err = a.ancestors(ctx, headOf(heads, rrdpBranch), objstore.ID{})
	if err != nil {
		return nil, err
	}
	if err := a.findClaims(ctx); err != nil {
		return nil, err
	}
	if err := a.chooseStart(); err != nil {
		return nil, err
	}
	return a, a.chooseFirstSerial(ctx)
}

// Len returns the number of commits and of serials.
func (a *Audit) Len() (commits, serials int) { return len(a.commits), len(a.serials) }

// States returns the state after each commit, oldest first. Every error is a
// [*DamageError]. It comes together with the commit's state, and the sequence goes
// on, unless that state cannot be read.
//
// Each commit must:
//   - be signed with the key that its parent names, which only a rotation may change.
//     One that is signed with its own new key is reported with [ErrNotEndorsed];
//   - follow its parent's chain value, sequence number and time;
//   - have exactly the tree that results from applying the changes that it lists,
//     with the SHA-256 that it lists for each, to its parent's tree;
//   - change only what its kind may change. A query may change only its publisher's
//     URIs, under the registered certificate, while the publisher is not frozen,
//     and must not be a replay;
//   - if it is a checkpoint, say of earlier states what the commits say.
func (a *Audit) States() iter.Seq2[*State, error] {
	return func(yield func(*State, error) bool) {
		before := emptyState(a.store)
		a.chains, a.falseClaims = a.chains[:0], map[objstore.ID]error{}
		a.handles = newAccounts(nil)
		for _, id := range a.commits {
			after, err := before.Advance(id)
			if err != nil {
				yield(nil, &DamageError{id, err})
				return
			}
			a.config = after.config
			a.chains = append(a.chains, after.commit.Chain)
			if a.start != nil && id == a.start.ID {
				a.handles, err = a.begin(after)
			} else {
				err = a.checkCommit(before, after, a.handles.ledger)
				a.handles.add(after.commit)
			}
			a.checkClaims(after, a.handles)
			if err != nil {
				err = &DamageError{id, err}
			}
			if !yield(after, err) {
				return
			}
			before = after
		}
	}
}

func (a *Audit) checkCommit(before, after *State, ledger *replay.Ledger) error {
	c := after.commit
	if err := a.checkLink(before.commit, c, signerOf(before, after)); err != nil {
		return err
	}
	if err := checkTree(before, after); err != nil {
		return err
	}
	if err := checkKind(before, after); err != nil {
		return err
	}
	if err := checkSigningKey(before, after); err != nil {
		return err
	}
	if err := checkAnchors(before, after); err != nil {
		return err
	}
	if replacesKey(after) {
		return ErrNotEndorsed
	}
	if c.Kind == KindCheckpoint {
		return a.checkCheckpoint(before, after)
	}
	if c.Kind == KindHold {
		return checkHold(before, after)
	}
	if c.Kind == KindAddress {
		return checkAddressAction(before, after)
	}
	if c.Kind == KindWithdrawal {
		return checkWithdrawal(before, after)
	}
	if c.Kind != KindQuery {
		return nil
	}
	return ledger.Account(string(c.Publisher)).Check(c.replayQuery())
}

func (a *Audit) checkLink(parent, c *Commit, key ed25519.PublicKey) error {
	raw, err := a.store.ReadCommit(c.ID)
	if err != nil {
		return err
	}
	r, err := splitCommit(raw)
	switch {
	case err != nil:
		return err
	case c.Sequence != parent.Sequence+1:
		return fmt.Errorf("it has sequence number %d after %d: commits were dropped or added", c.Sequence, parent.Sequence)
	case c.Time.Before(parent.Time):
		return errors.New("its time is before its parent's")
	}
	return r.checkSeal(c, parent.Chain, key)
}

// checkLayout makes the commit's tree again from what changed. Comparing ids then
// covers the layout too, so nothing can hide in a wrong shard.
func checkLayout(before, after *State) (*draft, error) {
	d := &draft{trees: before.trees, root: before.root}
	var puts []func() error
	err := d.diff("", before.root, after.root, func(path string, _, now *entry) error {
		if now == nil {
			return d.set(strings.Split(path, "/"), nil)
		}
		st, err := d.statOf(now)
		if err != nil {
			return err
		}
		// A lost file's hash comes from the very message that is being checked.
		if st.lost != nil {
			return fmt.Errorf("%s: %w", path, st.lost)
		}
		puts = append(puts, func() error { return d.set(strings.Split(path, "/"), now) })
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, put := range puts {
		if err := put(); err != nil {
			return nil, err
		}
	}
	d.seal()
	if d.root.id != after.commit.tree {
		return nil, errors.New("its tree is not laid out as the format requires")
	}
	return d, nil
}

func checkTree(before, after *State) error {
	c := after.commit
	d, err := checkLayout(before, after)
	if err != nil {
		return err
	}
	changes, files, err := d.listChanges(before.root)
	if err != nil {
		return err
	}
	if err := compareChanges(changes, c.Changes); err != nil {
		return err
	}
	if !slices.Equal(files, c.files) {
		return errors.New("its query, publishers or configuration are not those that its message lists")
	}
	return nil
}

func compareChanges(made, listed []Change) error {
	for i, change := range made {
		if _, err := ParseURI(string(change.URI)); err != nil {
			return err
		}
		switch {
		case i >= len(listed) || listed[i].URI != change.URI:
			return fmt.Errorf("its message does not list the change of %s in its place", change.URI)
		case listed[i] != change:
			return fmt.Errorf("the object %s was altered: its SHA-256 is not the one that the commit lists", change.URI)
		}
	}
	if len(listed) > len(made) {
		return fmt.Errorf("it lists a change of %.300q that it did not make", listed[len(made)].URI)
	}
	return nil
}

func checkKind(before, after *State) error {
	c := after.commit
	query, err := after.lookup(after.root, queryFile)
	switch {
	case err != nil:
		return err
	case (c.Kind == KindInit) != (before.root == nil):
		return errors.New("the first commit, and no other, must be of the kind init")
	case (c.Kind == KindQuery) != (query != nil):
		return errors.New("a publisher's commit, and no other, must carry a signed query")
	case len(c.replay) > 0 && c.Kind != KindPublisher:
		return errors.New("only a change of publishers may change replay protection")
	}
	var registrations []Handle
	for _, f := range c.files {
		if name, ok := strings.CutPrefix(f.path, publishersDir+"/"); ok {
			registrations = append(registrations, Handle(strings.ReplaceAll(name, "+", "/")))
		} else if !c.Kind.mayChange(f.path) {
			return fmt.Errorf("a commit of the kind %.40q may not change %.300q", c.Kind, f.path)
		}
	}
	if _, err := after.registered(); err != nil {
		return err
	}
	named := map[Handle]bool{c.Publisher: true}
	for _, h := range c.Affected {
		named[h] = true
	}
	for _, h := range registrations {
		if !named[h] || c.Kind == KindQuery {
			return fmt.Errorf("it changes the registration of %s without saying so", h)
		}
	}
	switch c.Kind {
	case KindQuery:
		return checkAuthority(before, c)
	case KindInit, KindPublisher:
		if i := slices.IndexFunc(c.Changes, func(c Change) bool { return !c.Hash.IsZero() }); i >= 0 {
			return fmt.Errorf("a commit of the kind %s may not publish %s", c.Kind, c.Changes[i].URI)
		}
	case KindRollback, KindImport, KindObserved, KindCheckpoint, KindBPKI, KindKeyRotation, KindHold, KindAddress, KindWithdrawal:
	default:
		return fmt.Errorf("its kind %.40q is unknown to this pubgit", c.Kind)
	}
	return nil
}

// mayChange is for a file that is neither an object nor a registration.
func (k Kind) mayChange(path string) bool {
	if k == KindCheckpoint {
		return path == queryFile || path == configFile || isCheckpointFile(path)
	}
	if k == KindHold {
		return path == queryFile || path == configFile || path == holdFile
	}
	return path == queryFile || (path == configFile && k.changesConfig())
}

// changesConfig reports whether commits of a kind may write pubgit.json.
func (k Kind) changesConfig() bool {
	return k == KindInit || k == KindBPKI || k == KindKeyRotation || k == KindAddress || k == KindWithdrawal
}

func checkAuthority(before *State, c *Commit) error {
	p, r, err := before.registration(c.Publisher)
	switch {
	case err != nil:
		return err
	case p.Frozen != nil:
		return ErrFrozen
	case keyHash(p.Certificate) != c.anchor:
		return errors.New("it names another certificate than the publisher's")
	}
	for _, change := range c.Changes {
		if r.owner(change.URI) != p.Handle {
			return fmt.Errorf("%w: %s", ErrNotOwner, change.URI)
		}
	}
	return nil
}

// Replay returns the changes that a publisher's PDUs would make in the state,
// in the order in which a commit lists them, or the reason to refuse them.
func (s *State) Replay(publisher Handle, pdus []PDU) ([]Change, error) {
	p, r, err := s.registration(publisher)
	if err != nil {
		return nil, err
	}
	d := &draft{trees: s.trees, root: s.root}
	if err := d.applyAll(r, p, pdus); err != nil {
		return nil, err
	}
	d.seal()
	changes, _, err := d.listChanges(s.root)
	return changes, err
}

// Serials returns the serials, oldest first, and reports errors as [Audit.States]
// does. Each serial must be signed and chained, follow the one before, and name a
// commit of the branch main. Read States to its end before calling Serials.
func (a *Audit) Serials() iter.Seq2[*Serial, error] {
	return func(yield func(*Serial, error) bool) {
		var previous *Serial
		parent := new(Commit)
		for _, id := range a.serials {
			c, err := a.readCommit(id)
			if err != nil {
				yield(nil, &DamageError{id, err})
				return
			}
			s, chain, err := a.serialOfCommit(c)
			if err != nil {
				yield(nil, &DamageError{id, err})
				return
			}
			err = a.checkSerial(parent, previous, s, chain)
			if err != nil {
				err = &DamageError{id, fmt.Errorf("serial %d: %w", s.Number, err)}
			}
			if !yield(s, err) {
				return
			}
			previous, parent = s, c
		}
		if err := a.config.Succession.checkSerialsReached(parent); err != nil && previous != nil {
			yield(nil, &DamageError{parent.ID, err})
		}
	}
}

func (a *Audit) checkSerial(parent *Commit, previous, s *Serial, chain objstore.Hash) error {
	if err := a.checkSerialLink(parent, s.commit); err != nil {
		return err
	}
	if err := a.config.Succession.checkLastSerial(s.commit); err != nil {
		return err
	}
	d := &draft{trees: a.trees, root: &entry{key: "/", id: s.commit.tree}}
	changes, files, err := d.listChanges(nil)
	if err != nil {
		return err
	}
	if s.commit.Kind != kindSerial || len(changes) > 0 || !slices.Equal(files, s.commit.files) {
		return errors.New("its files are not those that its message lists")
	}
	for name, f := range s.files() {
		if f != nil && f.Verbatim && !slices.Contains(files, fileChange{name, f.Hash}) {
			return fmt.Errorf("it does not keep %q as published", f.Path)
		}
	}
	own, err := a.publishesOwnCommit(s, chain)
	if err != nil {
		return err
	}
	if !own && !s.Commit.IsZero() {
		return fmt.Errorf("it publishes commit %s, which the branch main does not have: commits were dropped or rewritten", s.Commit)
	}
	return s.follows(previous)
}

// VerbatimFile is [Journal.VerbatimFile].
func (a *Audit) VerbatimFile(s *Serial, path string) ([]byte, error) { return a.verbatimFile(s, path) }

package replay

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"

	"example.org/pubgit/objstore"
)

// A Ledger holds every handle's account. It is safe for concurrent use.
type Ledger struct {
	// base is the ledger that a draft reads through to, or nil.
	base *Ledger

	mu       sync.RWMutex
	accounts map[string]Account
	keys     map[objstore.Hash]*keyUsers
}

// keyUsers are the handles that have had queries accepted under one key.
type keyUsers struct {
	// first is one of them, and shared says that there are others.
	first  string
	shared bool
	latest int64
	// byScope lists a handle under every scope that its use of the key has had.
	byScope map[string][]string
	// signed has the time of each query that was signed at horizon or later.
	signed  map[objstore.Hash]int64
	horizon int64
}

// overtaking is how many seconds of a key's queries are known by their digests.
// Handles that share a key sign by one clock, and overtake each other by less.
const overtaking = 5

// remember adds queries, which must be all that are new from horizon on.
func (u *keyUsers) remember(horizon int64, queries ...Query) {
	if horizon > u.horizon {
		u.horizon = horizon
		maps.DeleteFunc(u.signed, func(_ objstore.Hash, signed int64) bool { return signed < horizon })
	}
	for _, q := range queries {
		if q.Signed >= u.horizon {
			u.signed[q.Digest] = q.Signed
		}
	}
}

// NewLedger returns the ledger of an empty history.
func NewLedger() *Ledger {
	return &Ledger{accounts: map[string]Account{}, keys: map[objstore.Hash]*keyUsers{}}
}

// Draft returns a ledger for commits that may not come to be made. It leaves l
// as it is.
func (l *Ledger) Draft() *Ledger {
	draft := NewLedger()
	draft.base = l
	return draft
}

// Account returns a handle's account, which must not be changed.
func (l *Ledger) Account(handle string) Account {
	l.mu.RLock()
	account, ok := l.accounts[handle]
	l.mu.RUnlock()
	if ok || l.base == nil {
		return account
	}
	account = l.base.Account(handle)
	account.Seen = slices.Clip(account.Seen) // appending must not write into the base's
	return account
}

// Set replaces a handle's account, as when it is read back from an index.
func (l *Ledger) Set(handle string, account Account) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.set(handle, account)
	for _, use := range account.Uses {
		l.keys[use.Key].remember(account.Horizon, account.Seen...)
	}
}

// set is for a caller that holds mu.
func (l *Ledger) set(handle string, account Account) {
	l.accounts[handle] = account
	for _, use := range account.Uses {
		users := l.keys[use.Key]
		if users == nil {
			users = &keyUsers{first: handle, byScope: map[string][]string{}, signed: map[objstore.Hash]int64{}}
			l.keys[use.Key] = users
		}
		users.shared = users.shared || handle != users.first
		users.latest = max(users.latest, use.Latest)
		if !slices.Contains(users.byScope[use.Scope], handle) {
			users.byScope[use.Scope] = append(users.byScope[use.Scope], handle)
		}
	}
}

// AddQuery enters an accepted query. scope is a directory above the URIs that
// it changed, and empty if it changed none.
func (l *Ledger) AddQuery(m Message, scope string, committed int64) {
	// The copy keeps an account from holding on to a whole commit message.
	account := l.Account(m.Handle).afterQuery(m, strings.Clone(scope), committed)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.set(m.Handle, account)
	l.keys[m.Key].remember(min(m.Signed, committed)-overtaking, m.Query)
}

// AddRecord enters a record of the commit with a sequence number and a time.
func (l *Ledger) AddRecord(r Record, sequence uint64, committed int64) {
	l.Set(r.Handle, l.Account(r.Handle).afterRecord(r, sequence, committed))
}

// mayBeOfAnotherHandle reports whether m could be a query that the same key had
// accepted under another handle.
func (l *Ledger) mayBeOfAnotherHandle(m Message) bool {
	l.mu.RLock()
	users := l.keys[m.Key]
	found := users != nil && m.Signed <= users.latest && (users.shared || users.first != m.Handle)
	l.mu.RUnlock()
	return found || (l.base != nil && l.base.mayBeOfAnotherHandle(m))
}

// mayBeCopied narrows [Ledger.mayBeOfAnotherHandle] by the digests that are still
// known, so that a busy key's new queries are not taken for copies. l is no draft.
func (l *Ledger) mayBeCopied(m Message) bool {
	if !l.mayBeOfAnotherHandle(m) {
		return false
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	users := l.keys[m.Key]
	_, accepted := users.signed[m.Digest]
	return accepted || m.Signed < users.horizon
}

// MayHave is false only for a message that no handle has accepted. l is no draft.
func (l *Ledger) MayHave(m Message) bool {
	account := l.Account(m.Handle)
	return m.Signed < account.Horizon || account.checkUnseen(m.Query) != nil || l.mayBeCopied(m)
}

// usersAbove returns the handles whose queries under a key had uri in scope.
func (l *Ledger) usersAbove(key objstore.Hash, uri string) (handles []string) {
	if l.base != nil {
		handles = l.base.usersAbove(key, uri)
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	users := l.keys[key]
	if users == nil {
		return handles
	}
	for end := range len(uri) {
		if end == 0 || uri[end-1] == '/' {
			handles = append(handles, users.byScope[uri[:end]]...)
		}
	}
	return handles
}

// checkOtherHandles holds a change to the accounts of the other handles under
// which its key has written to the same place. A query names no handle, so one
// of theirs verifies here too. Looking at each query, and not when a handle is
// registered, covers every way in which URIs and keys can change hands.
func (l *Ledger) checkOtherHandles(m Message, uris iter.Seq[string]) error {
	if !l.mayBeOfAnotherHandle(m) {
		return nil
	}
	checked := map[string]bool{m.Handle: true}
	for uri := range uris {
		for _, handle := range l.usersAbove(m.Key, uri) {
			if checked[handle] {
				continue
			}
			checked[handle] = true
			if err := l.Account(handle).checkForOtherHandle(m); err != nil {
				return fmt.Errorf("%w, under the handle %s", err, handle)
			}
		}
	}
	return nil
}

// checkForOtherHandle refuses a message for another handle that a may have accepted. It
// goes by Horizon and not by Floor, so that a clock that ran ahead for this
// handle does not lock the other out.
func (a Account) checkForOtherHandle(m Message) error {
	if err := a.checkUnseen(m.Query); err != nil {
		return err
	}
	for _, use := range a.Uses {
		if use.Key == m.Key && m.Signed <= use.Latest && m.Signed < a.Horizon {
			return fmt.Errorf("%w: it was signed at %s, and its key has since signed a query for the same place", ErrReplay, stamp(m.Signed))
		}
	}
	return nil
}

package history

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"example.org/pubgit/internal/text/near"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// This file says why a name found nothing, so that a slip does not pass for an answer.

// unknownHandle is the journal's [journal.ErrUnknownPublisher].
type unknownHandle interface {
	error
	Handle() journal.Handle
}

// ExplainHandle adds what was probably meant to an error about an unknown publisher.
// The journal does not, because its errors also go to strangers who send queries.
func (h *History) ExplainHandle(ctx context.Context, err error) error {
	unknown, ok := errors.AsType[unknownHandle](err)
	if !ok {
		return err
	}
	if _, notNow := h.journal.Head().Publisher(unknown.Handle()); notNow == nil {
		return fmt.Errorf("%w at that revision, though there is now", err)
	}
	if last := h.lastOf(ctx, unknown.Handle()); last != nil {
		return fmt.Errorf("%w; it was removed in commit %.12s of %s", err, last.Commit, phrase.Stamp(last.Time))
	}
	return fmt.Errorf("%w%s", err, h.nearHandle(unknown.Handle()))
}

// lastOf returns the newest commit about a publisher, or nil if none can be read.
func (h *History) lastOf(ctx context.Context, handle journal.Handle) *Entry {
	for e, err := range h.Log(ctx, Filter{Publisher: handle}) {
		if err == nil {
			return e
		}
	}
	return nil
}

func (h *History) nearHandle(unknown journal.Handle) string {
	all, _ := h.journal.Head().Publishers() // it is only a hint
	handles := make([]journal.Handle, len(all))
	for i, p := range all {
		handles[i] = p.Handle
	}
	return near.Hint(unknown, handles)
}

// Doubts returns what in a request that found nothing looks like a mistake.
func (h *History) Doubts(ctx context.Context, r LogRequest) ([]string, error) {
	f := r.Filter
	if err := h.narrow(&f, r.Range); err != nil {
		return nil, err
	}
	var doubts []string
	if _, err := h.journal.Head().Publisher(f.Publisher); f.Publisher != "" && err != nil && h.lastOf(ctx, f.Publisher) == nil {
		doubts = append(doubts, fmt.Sprintf("there is no publisher %q%s", f.Publisher, h.nearHandle(f.Publisher)))
	}
	if r.Range != "" && f.Before != 0 && f.After >= f.Before {
		doubts = append(doubts, "the range runs backwards: in A..B, the older revision comes first")
	}
	if !f.Until.IsZero() && f.Since.After(f.Until) {
		doubts = append(doubts, fmt.Sprintf("the start, %s, is after the end, %s", phrase.Stamp(f.Since), phrase.Stamp(f.Until)))
	}
	if doubt := h.doubtOfURI(f); doubt != "" {
		doubts = append(doubts, doubt)
	}
	return doubts, nil
}

func (h *History) doubtOfURI(f Filter) string {
	head := h.journal.Head()
	if f.URI == "" || h.journal.Observed() != nil {
		return ""
	}
	var bases []string
	for _, base := range head.Config().RsyncBases() {
		if strings.HasPrefix(string(base), string(f.dir())) {
			return ""
		}
		bases = append(bases, string(base))
	}
	base, ok := head.Config().RsyncBaseOf(journal.URI(f.dir()))
	if !ok {
		return "this repository's URIs start with " + strings.Join(bases, " or ")
	}
	first, _, _ := strings.Cut(string(f.dir()[len(base):]), "/")
	all, _ := head.Publishers() // it is only a hint
	folders := map[string]bool{}
	for _, p := range all {
		if below, ok := strings.CutPrefix(string(p.Base), string(base)); ok {
			folder, _, _ := strings.Cut(below, "/")
			folders[folder] = true
		}
	}
	if hint := near.Hint(first, slices.Collect(maps.Keys(folders))); !folders[first] && hint != "" {
		return fmt.Sprintf("no publisher's base is in the folder %.300q%s", first, hint)
	}
	return ""
}

// mostNeighbours bounds the search for a near miss in a large directory.
const mostNeighbours = 10_000

// nothingAt is the error for a URI at which a state has no object.
func nothingAt(state *journal.State, uri string) error {
	err := fmt.Errorf("%w: nothing is at %.2100q in commit %.12s", ErrNoObject, uri, state.Commit().ID)
	for _, notListed := range state.Objects((&Filter{URI: uri}).dir()) {
		if notListed == nil {
			return fmt.Errorf(`%w: %.2100q is a directory, which "pubgit ls" lists`, ErrNoObject, uri)
		}
	}
	dir := journal.URI(uri).Dir()
	if strings.Count(string(dir), "/") < len("////") {
		return err // there is no module
	}
	var names []string
	for o, notListed := range state.Files(dir) {
		if notListed != nil || len(names) == mostNeighbours {
			break
		}
		names = append(names, strings.TrimPrefix(string(o.URI), string(dir)))
	}
	return fmt.Errorf("%w%s", err, near.Hint(journal.URI(uri).Name(), names))
}

// startOfHash is as much as pubgit shows of a SHA-256, or a little less, or more.
var startOfHash = regexp.MustCompile(`^[0-9a-fA-F]{8}[0-9a-fA-F]*$`)

// StartsHash reports whether text can be an object's SHA-256, or the start of one.
func StartsHash(text string) bool {
	return len(text) <= 2*len(objstore.Hash{}) && startOfHash.MatchString(text)
}

// HashOf returns a whole SHA-256 as it is, and otherwise that of the one object whose hash starts so.
func (h *History) HashOf(text string) (objstore.Hash, error) {
	if hash, err := objstore.ParseHash(text); err == nil {
		return hash, nil
	}
	if !StartsHash(text) {
		return objstore.Hash{}, fmt.Errorf("%w: %.200q is not a SHA-256, or its first 8 or more hex digits", ErrNoObject, text)
	}
	found, err := h.journal.Store().HashesWithPrefix(strings.ToLower(text))
	switch {
	case err != nil:
		return objstore.Hash{}, err
	case len(found) == 0:
		return objstore.Hash{}, fmt.Errorf("%w: no SHA-256 here starts with %s", ErrNoObject, text)
	case len(found) > 1:
		return objstore.Hash{}, fmt.Errorf("%w: both %s and %s start with %s", ErrNoObject, found[0], found[1], text)
	}
	return found[0], nil
}

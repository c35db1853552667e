package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"example.org/pubgit/internal/disk/damage"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// ErrNoObject says that a URI or a hash names no object.
var ErrNoObject = errors.New("no such object")

// A Scope is part of a repository. Its zero value is all of it.
type Scope struct {
	Publisher journal.Handle `json:"publisher,omitempty"`
	// URI names an object, or a directory and so all below it.
	URI string `json:"uri,omitempty"`
}

// has reports whether uri is in scope in any of the states.
func (s Scope) has(uri journal.URI, states ...*journal.State) (bool, error) {
	if f := (Filter{URI: s.URI}); !f.allowsURI(uri) || s.Publisher == "" {
		return f.allowsURI(uri), nil
	}
	for _, state := range states {
		owner, err := state.Owner(uri)
		if err != nil {
			return false, err
		}
		if owner == s.Publisher {
			return true, nil
		}
	}
	return false, nil
}

func (s Scope) objects(state *journal.State) iter.Seq2[journal.Object, error] {
	if s.Publisher != "" {
		return state.Owned(s.Publisher)
	}
	if o, ok, err := state.Lookup(journal.URI(s.URI)); ok || err != nil {
		return func(yield func(journal.Object, error) bool) { yield(o, err) }
	}
	if s.URI == "" {
		return state.Objects("")
	}
	return state.Objects((&Filter{URI: s.URI}).dir())
}

// An Item is an object in a listing.
type Item struct {
	URI  journal.URI   `json:"uri"`
	Hash objstore.Hash `json:"hash"`
	Size int           `json:"size"`
	// Publisher is empty if nobody owns the object.
	Publisher journal.Handle `json:"publisher"`
	Type      rpki.Kind      `json:"type"`
	Summary   string         `json:"summary"`
	// Payloads are a ROA's.
	Payloads []rpki.Payload `json:"payloads,omitempty"`
	// Matched is what it says of the [Route] that was asked about.
	Matched []string `json:"matched,omitempty"`
}

// List returns the objects of a state that are in scope, by URI. Each is read
// only when it is taken.
func List(ctx context.Context, state *journal.State, scope Scope, w Window) iter.Seq2[*Item, error] {
	return list(ctx, state, scope, nil, w)
}

// list is [List] for the objects of which matching, if set, says something.
func list(ctx context.Context, state *journal.State, scope Scope, matching func(journal.Object) ([]string, error), w Window) iter.Seq2[*Item, error] {
	return func(yield func(*Item, error) bool) {
		var objects []journal.Object
		matched := map[journal.URI][]string{}
		f := Filter{URI: scope.URI}
		for o, err := range scope.objects(state) {
			if err != nil {
				yield(nil, err)
				return
			}
			if !f.allowsURI(o.URI) {
				continue
			}
			if matching == nil {
				objects = append(objects, o)
				continue
			}
			texts, err := matching(o)
			if err := errors.Join(err, ctx.Err()); err != nil {
				yield(nil, err)
				return
			}
			if len(texts) > 0 {
				objects, matched[o.URI] = append(objects, o), texts
			}
		}
		slices.SortFunc(objects, func(a, b journal.Object) int { return cmp.Compare(a.URI, b.URI) })
		for _, o := range cut(objects, w) {
			d, err := Describe(o)
			owner, ownerErr := state.Owner(o.URI)
			err = errors.Join(err, ownerErr, ctx.Err())
			if err != nil {
				yield(nil, err)
				return
			}
			if !yield(&Item{o.URI, d.Hash, d.Size, owner, d.Kind, d.Summary(), payloadsOf(o.URI, d), matched[o.URI]}, nil) {
				return
			}
		}
	}
}

// NamesObject reports whether name has the form of an rsync URI or a SHA-256,
// and so not that of a revision.
func NamesObject(name string) bool {
	_, err := objstore.ParseHash(name)
	return err == nil || IsURI(name)
}

// IsURI reports whether name can be an rsync URI, or the start of one.
func IsURI(name string) bool {
	rest, ok := strings.CutPrefix(name, "rsync://")
	return ok && rest != ""
}

// QueryName names, for [History.Bytes], the signed query of the revision's commit.
const QueryName = "query.cms"

func (h *History) query(revision string) ([]byte, error) {
	state, err := h.State(revision)
	if err != nil {
		return nil, err
	}
	data, err := state.Query()
	if data == nil && err == nil {
		return nil, fmt.Errorf("%w: commit %.12s is of the kind %s, so no publisher signed a query for it", ErrNoObject, state.Commit().ID, state.Commit().Kind)
	}
	return data, err
}

// Bytes returns the object that an rsync URI, or a SHA-256 or its start, names at a revision.
// With no revision a URI means what is there now, and a hash any object that
// was ever stored.
func (h *History) Bytes(ctx context.Context, name, revision string) ([]byte, error) {
	if name == QueryName {
		return h.query(revision)
	}
	if !IsURI(name) && !StartsHash(name) {
		return nil, fmt.Errorf("%w: %.200q is neither an rsync URI nor a SHA-256", ErrNoObject, name)
	}
	state, err := h.State(revision)
	if err != nil {
		return nil, err
	}
	at := state.Commit()
	if IsURI(name) {
		o, ok, err := state.Lookup(journal.URI(name))
		if err != nil {
			return nil, err
		}
		if !ok {
			return nil, nothingAt(state, name)
		}
		return o.Bytes()
	}
	hash, err := h.HashOf(name)
	if err != nil {
		return nil, err
	}
	data, err := h.journal.Store().Get(hash)
	if errors.Is(err, objstore.ErrNotFound) && !errors.Is(err, damage.ErrLost) {
		return nil, h.noObject(hash)
	}
	if err != nil || revision == "" {
		return data, err
	}
	spans, err := h.Spans(ctx, hash)
	if err != nil {
		return nil, err
	}
	if !slices.ContainsFunc(spans, func(s Span) bool { return s.covers(at.Sequence) }) {
		return nil, fmt.Errorf("%w: %s was not live in commit %.12s", ErrNoObject, hash, at.ID)
	}
	return data, nil
}

// A Span is a stretch of history in which an object was at a URI.
type Span struct {
	URI  journal.URI `json:"uri"`
	From Point       `json:"from"`
	// Archived says that From is only the last archived commit: the object came then or earlier.
	Archived bool `json:"from_archived,omitempty"`
	// Until replaced or withdrew it. It is nil if the object is still there.
	Until *Point `json:"until,omitempty"`
}

func (s Span) covers(sequence uint64) bool {
	return s.From.Sequence <= sequence && (s.Until == nil || sequence < s.Until.Sequence)
}

// Served reports whether any RRDP serial has held the object in this span.
func (s Span) Served() bool {
	// What was there at the cut may have been served before it.
	return s.Archived || s.From.Number != 0 && (s.Until == nil || s.Until.Number != s.From.Number || s.Until.Session != s.From.Session)
}

// Spans returns when the object with a hash was live, oldest first.
func (h *History) Spans(ctx context.Context, hash objstore.Hash) ([]Span, error) {
	spans := []Span{}
	if hash.IsZero() {
		return spans, nil
	}
	ends := map[journal.URI]*Point{}
	serials := serialFinder{journal: h.journal}
	err := h.each(ctx, &Filter{Hash: hash}, func(c *journal.Commit, _ []Match) (bool, error) {
		at, err := serials.point(c)
		for _, change := range slices.Backward(c.Changes) {
			switch hash {
			case change.OldHash:
				ends[change.URI] = &at
			case change.Hash:
				spans = append(spans, Span{URI: change.URI, From: at, Until: ends[change.URI]})
				delete(ends, change.URI)
			}
		}
		return true, err
	})
	if err != nil {
		return nil, err
	}
	earlier, err := h.spansFromCut(hash, ends, len(spans) > 0)
	slices.Reverse(spans)
	return append(earlier, spans...), err
}

// An Object is an object's description, and when it was live.
type Object struct {
	*rpki.Description
	Spans []Span `json:"live"`
	// Cut is set if older history, which may have more spans, is archived.
	Cut *journal.Cut `json:"archived,omitempty"`
}

// Object describes what [History.Bytes] returns.
func (h *History) Object(ctx context.Context, name, revision string) (*Object, error) {
	data, err := h.Bytes(ctx, name, revision)
	if err != nil {
		return nil, err
	}
	o := &Object{Description: rpki.Describe(data), Cut: h.journal.Cut()}
	o.Spans, err = h.Spans(ctx, o.Hash)
	return o, err
}

package web

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/text/printable"
	"example.org/pubgit/internal/text/when"
	"example.org/pubgit/journal"
)

// search goes straight to what the text means, if it can mean only one thing.
func (s *site) search(r *http.Request) (*response, error) {
	text := strings.TrimSpace(r.FormValue("q"))
	if text == "" {
		return redirect("/commits")
	}
	found, err := s.meanings(r.Context(), text)
	if err != nil {
		return nil, err
	}
	if len(found) == 1 {
		return redirect(found[0].Link)
	}
	p, err := page(s, "search", frame{Title: "Search", Search: printable.Excerpt(text, 300)}, found)
	if len(found) == 0 {
		p.status = http.StatusNotFound
	}
	return p, err
}

// A finder returns what a text can mean as one kind of name.
type finder func(ctx context.Context, text string) ([]choice, error)

func (s *site) meanings(ctx context.Context, text string) (found []choice, err error) {
	if strings.HasPrefix(text, "rsync://") {
		return []choice{{Text: "The URI", Link: objectsLink(journal.URI(text))}}, nil
	}
	if prefix, err := history.ParsePrefix(text); err == nil {
		return []choice{{Text: "The prefix", Link: link("/commits", "prefix", prefix.String())}}, nil
	}
	for _, find := range []finder{s.findByHash, findASN, s.findPublishers, s.findRevision, s.findFiles} {
		more, err := find(ctx, text)
		if err != nil {
			return nil, err
		}
		found = append(found, more...)
	}
	if len(found) > 0 {
		return found, nil
	}
	return s.findKey(ctx, text)
}

func (s *site) findByHash(ctx context.Context, text string) (found []choice, err error) {
	digits := strings.ToLower(text)
	if !history.StartsHash(digits) {
		return nil, nil
	}
	hashes, err := s.Journal.Store().HashesWithPrefix(digits)
	if err != nil {
		return nil, err
	}
	for _, hash := range hashes {
		found = append(found, choice{Text: "The object with the SHA-256 " + hash.String(), Link: "/objects/" + hash.String()})
	}
	commits, err := s.History.WithChain(ctx, digits)
	for _, c := range commits {
		found = append(found, choice{Text: fmt.Sprintf("Commit %.12s, by its chain value: %s", c.ID, c.Subject), Link: "/commits/" + c.ID.String()})
	}
	return found, err
}

func findASN(_ context.Context, text string) ([]choice, error) {
	asn, err := rpki.ParseASN(text)
	if err != nil {
		return nil, nil
	}
	return []choice{{Text: "Changes for " + asn.String(), Link: link("/commits", "asn", asn.String())}}, nil
}

// findRevision takes a bare number for a serial, and for the start of a commit's id.
func (s *site) findRevision(_ context.Context, text string) (found []choice, err error) {
	serial := strings.TrimLeft(strings.TrimPrefix(strings.ToLower(text), "serial"), ": ")
	if n, err := strconv.ParseUint(serial, 10, 64); err == nil {
		if _, err := s.Journal.Resolve("serial:" + serial); err == nil {
			found = []choice{{Text: fmt.Sprint("Serial ", n), Link: fmt.Sprint("/serials/", n)}}
		}
		if serial != text {
			return found, nil
		}
	}
	c, err := s.Journal.Resolve(text)
	if errors.Is(err, journal.ErrUnknownRevision) {
		return found, nil
	}
	if err != nil {
		return nil, err
	}
	if r, err := when.Read(text, time.Now().UTC()); err == nil && r.Future() && !strings.HasPrefix(c.ID.String(), text) {
		// The timeline says how the time was read, where the newest commit's page would pass for the answer.
		return append(found, choice{Text: "Commits until " + text, Link: link("/commits", "until", text)}), nil
	}
	return append(found, choice{Text: fmt.Sprintf("Commit %.12s: %s", c.ID, c.Subject), Link: "/commits/" + c.ID.String()}), nil
}

func (s *site) findFiles(ctx context.Context, text string) (found []choice, err error) {
	if !strings.Contains(text, ".") || strings.ContainsAny(text, "/ ") {
		return nil, nil
	}
	uris, err := s.History.Named(ctx, text)
	for _, uri := range uris {
		found = append(found, choice{Text: "The file " + string(uri), Link: objectsLink(uri)})
	}
	return found, err
}

// keyIDSize is that of the SHA-1 by which the RPKI names a key (RFC 6487, section 4.8.2).
const keyIDSize = 20

func (s *site) findKey(ctx context.Context, text string) (found []choice, err error) {
	key, err := hex.DecodeString(strings.NewReplacer(":", "", " ", "").Replace(text))
	if err != nil || len(key) != keyIDSize {
		return nil, nil
	}
	uses, err := s.History.WithKey(ctx, key)
	for _, use := range uses {
		how := "Issued under this key: "
		if use.HasKey {
			how = "Has this key: "
		}
		found = append(found, choice{Text: how + string(use.URI), Link: objectsLink(use.URI)})
	}
	return found, err
}

// findPublishers finds the publisher that has or had a handle, or else those whose handles
// equal it, or start with it, in any case.
func (s *site) findPublishers(ctx context.Context, text string) ([]choice, error) {
	h, err := journal.ParseHandle(text)
	if err != nil {
		return nil, nil
	}
	for _, err := range s.History.Log(ctx, history.Filter{Publisher: h}) {
		return publisherChoices(h), err
	}
	st, err := s.Status()
	if err != nil {
		return nil, err
	}
	var equal []journal.Handle
	like := startingWith(st.All, text)
	for _, p := range like {
		if strings.EqualFold(string(p.Handle), text) {
			equal = append(equal, p.Handle)
		}
	}
	switch {
	case len(equal) > 0 || len(like) == 0:
		return publisherChoices(equal...), nil
	case len(like) == 1:
		return publisherChoices(like[0].Handle), nil
	}
	return []choice{{Text: count(len(like), "publisher") + " whose handles start so", Link: link("/publishers", "handle", text)}}, nil
}

func publisherChoices(handles ...journal.Handle) (choices []choice) {
	for _, h := range handles {
		choices = append(choices, choice{Text: "Publisher " + string(h), Link: "/publishers/" + string(h)})
	}
	return choices
}

package setup

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"mime/quotedprintable"
	"net/mail"
	"regexp"
	"slices"
	"strings"

	"example.org/pubgit/internal/codec/xmlscan"
	"example.org/pubgit/internal/text/textenc"
)

// openSent is [open] for a message that people have passed on: one inside an e-mail,
// quoted or attached, or with PEM armour round its certificate.
func openSent(data []byte, want string) (*xmlscan.Scanner, *xmlscan.Element, error) {
	if len(data) > MaxSize {
		return open(data, want)
	}
	text, err := textenc.Decode(data)
	if err != nil {
		text = data // the letter may be in any code page
	}
	if !isWholeXML(text) {
		found := messagesIn(text, want)
		if len(found) > 1 {
			return nil, nil, errors.New("there is more than one " + want + " in this file; keep only the one to use")
		}
		if len(found) == 1 {
			text = found[0]
		}
	}
	s, root, err := open(armour.ReplaceAll(text, []byte("$1$2")), want)
	if errors.Is(err, xmlscan.ErrSyntax) && curlyQuote.Match(text) {
		return nil, nil, errors.New("the XML has curly quotes, as a mail program makes them; put straight ones back, or ask for it as an attachment")
	}
	return s, root, err
}

var (
	armour = regexp.MustCompile(`(bpki_ta\s*>\s*)-----BEGIN [A-Z0-9 ]+-----|-----END [A-Z0-9 ]+-----(\s*</)`)
	// lastTag is not an address in angle brackets, with which a signature may end.
	lastTag    = regexp.MustCompile(`^<[/!?][^>]*>$|/>$|-->$`)
	curlyQuote = regexp.MustCompile(`=\s*[“”„‘’]`)
	// quoting is what a reply puts before each line, and what PGP does before a dash.
	quoting = regexp.MustCompile(`(?m)^(?:[ \t]*>)*[ \t]*(?:- )?`)
)

// isWholeXML reports whether there is nothing to unwrap.
func isWholeXML(text []byte) bool {
	text = bytes.TrimSpace(text)
	return bytes.HasPrefix(text, []byte("<")) && lastTag.Match(text[max(bytes.LastIndexByte(text, '<'), 0):])
}

// messagesIn returns the different messages of the wanted kind. If there is none, it returns
// one of another kind, for the error to name.
func messagesIn(letter []byte, want string) [][]byte {
	texts := [][]byte{letter}
	if m, err := mail.ReadMessage(bytes.NewReader(letter)); err == nil {
		texts = mailParts(m.Header, m.Body, maxMailDepth)
	}
	// A first line such as "Request: <publisher_request ..." only looks like a header.
	for _, where := range [][][]byte{texts, {letter}} {
		if found := elementsIn(where, want); len(found) > 0 {
			return found
		}
	}
	others := elementsIn(texts, `(?:(?:child|publisher)_request|(?:parent|repository)_response)`)
	return others[:min(len(others), 1)]
}

func elementsIn(texts [][]byte, name string) (found [][]byte) {
	// The attribute keeps a mention of "<publisher_request>" from being taken for the start.
	element := regexp.MustCompile(`(?s)<(?:[\w.-]+:)?` + name + `\s+[\w:]+\s*=.*?</(?:[\w.-]+:)?` + name + `\s*>`)
	for _, text := range texts {
		text = bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" "))
		for _, at := range element.FindAllIndex(text, -1) {
			message := quoting.ReplaceAll(text[at[0]:at[1]], nil)
			if slices.ContainsFunc(found, func(other []byte) bool { return withoutSpace(other) == withoutSpace(message) }) {
				continue
			}
			// Blank lines keep the line numbers in errors right.
			found = append(found, append(bytes.Repeat([]byte("\n"), bytes.Count(text[:at[0]], []byte("\n"))), message...))
			if len(found) > 1 {
				return found
			}
		}
	}
	return found
}

func withoutSpace(text []byte) string { return string(bytes.Join(bytes.Fields(text), nil)) }

// maxMailDepth allows for an attachment of a mail that was forwarded twice.
const maxMailDepth = 8

type mailHeader interface{ Get(name string) string }

// mailParts returns the decoded bodies and attachments of a mail, as far as it can be read.
func mailParts(header mailHeader, body io.Reader, depth int) (texts [][]byte) {
	if depth == 0 {
		return nil
	}
	switch strings.ToLower(header.Get("Content-Transfer-Encoding")) {
	case "base64":
		body = base64.NewDecoder(base64.StdEncoding, body)
	case "quoted-printable":
		body = quotedprintable.NewReader(body)
	}
	kind, parameters, _ := mime.ParseMediaType(header.Get("Content-Type"))
	if strings.HasPrefix(kind, "multipart/") {
		parts := multipart.NewReader(body, parameters["boundary"])
		for part, err := parts.NextRawPart(); err == nil; part, err = parts.NextRawPart() {
			texts = append(texts, mailParts(part.Header, part, depth-1)...)
		}
		return texts
	}
	if kind == "message/rfc822" {
		m, err := mail.ReadMessage(body)
		if err != nil {
			return nil
		}
		return mailParts(m.Header, m.Body, depth-1)
	}
	data, _ := io.ReadAll(body)
	if text, err := textenc.Decode(data); err == nil {
		data = text
	}
	return [][]byte{data}
}

package rrdpxml

import (
	"fmt"
	"io"
	"iter"
	"regexp"
	"strconv"
	"strings"

	"example.org/pubgit/internal/codec/xmlscan"
	"example.org/pubgit/objstore"
)

// maxDepth leaves room to name a misplaced element, where two would do.
const maxDepth = 3

// sessionPattern is the schema's, bounded. Not every server has a version 4 UUID.
var sessionPattern = regexp.MustCompile(`^[-0-9a-fA-F]{1,64}$`)

func readRoot(s *xmlscan.Scanner, kind Kind) (h Header, err error) {
	e, err := s.Root()
	if err != nil {
		return h, err
	}
	if e.Space != namespace || Kind(e.Name) != kind {
		return h, s.Errorf("this is <%s> in the namespace %.100q, and not an RRDP %s", e.Name, e.Space, kind)
	}
	if version, _ := e.Attr("version"); version != "1" {
		return h, s.Errorf("the RRDP version is %.20q, and not 1", version)
	}
	h.Session, _ = e.Attr("session_id")
	if !sessionPattern.MatchString(h.Session) {
		return h, s.Errorf("the session_id %.100q is not a UUID", h.Session)
	}
	h.Serial, err = readSerial(s, e)
	return h, err
}

func readSerial(s *xmlscan.Scanner, e *xmlscan.Element) (uint64, error) {
	text, _ := e.Attr("serial")
	serial, err := strconv.ParseUint(text, 10, 64)
	if err != nil || serial == 0 {
		return 0, s.Errorf("the serial %.100q is not a positive number of up to 64 bits", text)
	}
	return serial, nil
}

func child(s *xmlscan.Scanner) (*xmlscan.Element, error) {
	e, err := s.Child()
	if e != nil && e.Space != namespace {
		return nil, s.Errorf("<%s> is not in RRDP's namespace", e.Name)
	}
	return e, err
}

// readTarget returns an element's URI and, if it has one, its hash.
func readTarget(s *xmlscan.Scanner, e *xmlscan.Element) (string, *objstore.Hash, error) {
	uri, _ := e.Attr("uri")
	if uri == "" {
		return "", nil, s.Errorf("<%s> has no uri", e.Name)
	}
	text, ok := e.Attr("hash")
	if !ok {
		return uri, nil, nil
	}
	hash, err := objstore.ParseHash(text)
	if err != nil {
		return "", nil, s.Errorf("the hash %.100q is not a SHA-256", text)
	}
	return uri, &hash, nil
}

// Read streams the elements of a snapshot or a delta, which must have the header
// want and no object of over maxObject bytes. The file is sound only if the
// sequence ends without an error. The caller may keep the elements.
func Read(r io.Reader, kind Kind, want Header, maxObject int) iter.Seq2[Element, error] {
	return func(yield func(Element, error) bool) {
		if err := read(xmlscan.New(r, maxDepth), kind, want, maxObject, yield); err != nil {
			yield(Element{}, err)
		}
	}
}

func read(s *xmlscan.Scanner, kind Kind, want Header, maxObject int, yield func(Element, error) bool) error {
	h, err := readRoot(s, kind)
	switch {
	case err != nil:
		return err
	case !strings.EqualFold(h.Session, want.Session):
		return fmt.Errorf("the %s is of session %s, and the notification of %s", kind, h.Session, want.Session)
	case h.Serial != want.Serial:
		return fmt.Errorf("the %s has serial %d, and the notification says %d", kind, h.Serial, want.Serial)
	}
	for empty := true; ; empty = false {
		tag, err := child(s)
		switch {
		case err != nil:
			return err
		case tag == nil && empty && kind == KindDelta:
			return fmt.Errorf("%w: %w", xmlscan.ErrSyntax, ErrEmptyDelta)
		case tag == nil:
			return s.End()
		}
		e, err := readElement(s, tag, kind, maxObject)
		if err != nil || !yield(e, nil) {
			return err
		}
	}
}

func readElement(s *xmlscan.Scanner, tag *xmlscan.Element, kind Kind, maxObject int) (e Element, err error) {
	e.Withdraw = tag.Name == "withdraw" && kind == KindDelta
	if !e.Withdraw && tag.Name != "publish" {
		return e, s.Errorf("a %s cannot hold <%s>", kind, tag.Name)
	}
	e.URI, e.OldHash, err = readTarget(s, tag)
	switch {
	case err != nil:
		return e, err
	case e.Withdraw && e.OldHash == nil:
		return e, s.Errorf("<withdraw> has no hash")
	case e.Withdraw:
		return e, s.Empty()
	case e.OldHash != nil && kind == KindSnapshot:
		return e, s.Errorf("<publish> cannot have a hash in a snapshot")
	}
	e.Content, err = s.Base64(nil, maxObject)
	if err != nil {
		return e, fmt.Errorf("%.300q: %w", e.URI, err)
	}
	return e, nil
}

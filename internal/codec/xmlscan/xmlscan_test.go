package xmlscan

import (
	"bytes"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"
)

// events flattens a document into one line that both parsers can produce.
type events struct{ strings.Builder }

func (e *events) start(space, name string, attrs []Attr) {
	fmt.Fprintf(e, "(%s %s", blank(space), name)
	for _, a := range attrs {
		fmt.Fprintf(e, " %s %s=%s", blank(a.Space), a.Name, blank(a.Value))
	}
	e.WriteString("|")
}

// blank hides that encoding/xml does not normalise white space in attributes.
var blank = strings.NewReplacer("\t", " ", "\n", " ", "\r", " ").Replace

func ours(s *Scanner) (string, error) {
	var out events
	root, err := s.Root()
	if err != nil {
		return "", err
	}
	out.start(root.Space, root.Name, root.Attrs)
	for len(s.open) > 0 {
		kind, err := s.next()
		if err == nil && kind == textToken {
			err = s.checkChunk()
		}
		switch {
		case err != nil:
			return "", err
		case kind == startToken:
			out.start(s.element.Space, s.element.Name, s.element.Attrs)
		case kind == endToken:
			out.WriteString(")")
		default:
			out.Write(s.chunk)
		}
	}
	return out.String(), s.End()
}

func standard(doc string) (string, error) {
	var out events
	d := xml.NewDecoder(strings.NewReader(doc))
	d.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for depth := 0; ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return out.String(), nil
		} else if err != nil {
			return "", err
		}
		switch t := token.(type) {
		case xml.StartElement:
			var attrs []Attr
			for _, a := range t.Attr {
				if a.Name.Space != "xmlns" && a.Name != (xml.Name{Local: "xmlns"}) {
					attrs = append(attrs, Attr{a.Name.Space, a.Name.Local, a.Value})
				}
			}
			out.start(t.Name.Space, t.Name.Local, attrs)
			depth++
		case xml.EndElement:
			out.WriteString(")")
			depth--
		case xml.CharData:
			if depth > 0 {
				out.Write(t)
			}
		}
	}
}

var accepted = []string{
	`<a/>`,
	"\uFEFF<?xml version='1.0' encoding=\"US-ASCII\" standalone='yes' ?>\r\n<!-- é --><a >x\r\ny\rz&#233;</a >\n<?pi x?>",
	`<p:a xmlns:p="urn:p" xmlns="urn:d" p:k='1' k = "a>b&amp;&#x41;'" xml:lang="en"><b xmlns=""/><c/></p:a>`,
	`<a>1<![CDATA[<&]]]]><![CDATA[>]]>&lt;&gt;&quot;&apos;]]<!-- - -->é𝄞</a>`,
	"<a>" + strings.Repeat("é𝄞", maxTag) + "<!--" + strings.Repeat("x", 3*maxTag) + "--></a>",
}

var refused = map[string]string{
	``: "no element",
	`<!DOCTYPE a [<!ENTITY x "y">]><a>&x;</a>`: "DTD",
	`<a>&x;</a>`:         `entity "x"`,
	`<a>&#0;</a>`:        "no allowed character",
	`<a>& b</a>`:         "ampersand",
	"<a>\n\n<b></a>":     "line 3: the end tag",
	`<a><b>`:             `ends inside element "b"`,
	`<a/><a/>`:           "unexpected element",
	"\xff\xfe<\x00a\x00": "in UTF-16",
	"\x00<\x00a":         "in UTF-16",
	"<\x00\x00\x00":      "in UTF-32",
	"\x1f\x8b\x08":       "gzip",
	`<a/>x`:              "unexpected text",
	`&#32;<a/>`:          "unexpected text",
	`<a k="1" k="2"/>`:   "twice",
	`<a xmlns:p="u" xmlns:q="u" p:k="" q:k=""/>`: "twice",
	`<a k=1/>`:                      "malformed attribute",
	`<a k="1"l="2"/>`:               "malformed attribute",
	`<a k="<"/>`:                    "less-than",
	`<p:a/>`:                        `prefix "p" is not declared`,
	`<a><b xmlns:p="u"/><p:b/></a>`: `prefix "p" is not declared`,
	`<a>]]></a>`:                    "CDATA",
	`<a><!-- -- --></a>`:            "hyphens",
	"<a>\x01</a>":                   "U+0001",
	"<a>\xe9</a>":                   "not UTF-8",
	` <?xml version="1.0"?><a/>`:    "misplaced",
	`<?xml version="1.0" encoding="EBCDIC"?><a/>`:         "not supported",
	`<?xml version="1.0" encoding="ISO-8859-1"?><a>é</a>`: "not ASCII",
	`<a k="` + strings.Repeat("x", maxTag) + `"/>`:        "a tag of over",
	strings.Repeat("<a>", DefaultDepth+1):                 "over 16 levels",
}

// agree checks that whatever we accept, encoding/xml reads the same, and that
// the way the input arrives makes no difference.
func agree(t *testing.T, doc string) error {
	got, err := ours(NewBytes([]byte(doc), DefaultDepth))
	for _, r := range []io.Reader{strings.NewReader(doc), iotest.OneByteReader(strings.NewReader(doc))} {
		if streamed, streamErr := ours(New(r, DefaultDepth)); (err == nil) != (streamErr == nil) || err == nil && streamed != got {
			t.Fatalf("%.200q: from memory %.200q, %v; from a reader %.200q, %v", doc, got, err, streamed, streamErr)
		}
	}
	// encoding/xml takes a namespace or element called xmlns for a declaration.
	if err == nil && !strings.Contains(got, "xmlns") {
		if want, err := standard(doc); err != nil || got != want {
			t.Fatalf("%.200q: got %.200q; encoding/xml gives %.200q, %v", doc, got, want, err)
		}
	}
	return err
}

func TestDocuments(t *testing.T) {
	for _, doc := range accepted {
		if err := agree(t, doc); err != nil {
			t.Errorf("%.80q: %v", doc, err)
		}
	}
	for doc, want := range refused {
		if err := agree(t, doc); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q: got %v, want %q", doc, err, want)
		}
	}
}

func FuzzAgainstEncodingXML(f *testing.F) {
	for _, doc := range accepted[:4] {
		f.Add(doc)
	}
	for doc := range refused {
		f.Add(doc[:min(len(doc), 100)])
	}
	f.Fuzz(func(t *testing.T, doc string) { _ = agree(t, doc) })
}

func decodeRoot(s *Scanner, limit int) ([]byte, error) {
	if _, err := s.Root(); err != nil {
		return nil, err
	}
	out, err := s.Base64([]byte("+"), limit)
	if err != nil {
		return nil, err
	}
	return out, s.End()
}

func TestBase64(t *testing.T) {
	for _, c := range []struct {
		doc, want string
		limit     int
		err       error
	}{
		{"<a>aGVsbG8=</a>", "+hello", 5, nil},
		{"<a>\n aGVs\r\nbG8=\n</a>", "+hello", 100, nil},
		{"<a>aG Vs\n\tbG8=</a>", "+hello", 100, nil},
		{"<a>aG<!-- x --><![CDATA[Vs]]>bG8&#61;&#13;</a>", "+hello", 100, nil},
		{"<a/>", "+", 0, nil},
		{"<a>aGVsbG8=</a>", "", 4, ErrTooLarge},
		{"<a>aGVsbG8</a>", "", 100, ErrSyntax},
		{"<a>aG<b/>Vs</a>", "", 100, ErrSyntax},
	} {
		for _, s := range []*Scanner{NewBytes([]byte(c.doc), 2), New(iotest.HalfReader(strings.NewReader(c.doc)), 2)} {
			if got, err := decodeRoot(s, c.limit); string(got) != c.want || !errors.Is(err, c.err) {
				t.Errorf("%q: got %q, %v; want %q, %v", c.doc, got, err, c.want, c.err)
			}
		}
	}
}

func FuzzBase64(f *testing.F) {
	f.Add("aGVs\nbG8=", 5)
	f.Fuzz(func(t *testing.T, text string, limit int) {
		doc := "<a>" + text + "</a>"
		fast, err := decodeRoot(NewBytes([]byte(doc), 2), limit)
		slow, slowErr := decodeRoot(New(iotest.OneByteReader(strings.NewReader(doc)), 2), limit)
		if (err == nil) != (slowErr == nil) || !bytes.Equal(fast, slow) || err == nil && len(fast)-1 > limit {
			t.Fatalf("from memory %q, %v; from a reader %q, %v", fast, err, slow, slowErr)
		}
	})
}

type endless byte

func (e endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(e)
	}
	return len(p), nil
}

func TestEndlessAndBrokenInput(t *testing.T) {
	if _, err := decodeRoot(New(io.MultiReader(strings.NewReader("<a>"), endless('A')), 2), 1<<20); !errors.Is(err, ErrTooLarge) {
		t.Errorf("endless content: %v", err)
	}
	for _, start := range []string{"<a>AAAA", "<a/>", "<a k='"} {
		r := io.MultiReader(strings.NewReader(start), iotest.ErrReader(io.ErrUnexpectedEOF))
		if _, err := decodeRoot(New(r, 2), 100); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("%q, then a failed read: %v", start, err)
		}
	}
}

func TestEscapedTextReadsBack(t *testing.T) {
	const text = "a<b>&\"'\r\n\té]]>"
	doc := append(AppendAttr([]byte("<a"), "k", text), "><skipped><x>y</x></skipped><t>"...)
	s := NewBytes(append(AppendEscaped(doc, text+"\x00"), "</t></a>"...), 3)
	root, err := s.Root()
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := root.Attr("k"); got != text {
		t.Errorf("attribute: %q", got)
	}
	_, first := s.Child()
	skipped := s.Skip()
	_, second := s.Child()
	got, err := s.Text(100)
	if err := errors.Join(first, skipped, second, err, s.Empty(), s.End()); err != nil || got != text+"\uFFFD" {
		t.Errorf("text: %q, %v", got, err)
	}
}

func BenchmarkSnapshot(b *testing.B) {
	doc := []byte(`<snapshot xmlns="urn:x">`)
	object := make([]byte, 2000)
	for i := range 2000 {
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(object)
		doc = fmt.Appendf(doc, "<publish uri=\"rsync://rpki.example/repo/ca/%040d.roa\">%s</publish>\n", i, base64.StdEncoding.EncodeToString(object))
	}
	doc = append(doc, "</snapshot>"...)
	b.Run("xmlscan", func(b *testing.B) {
		b.SetBytes(int64(len(doc)))
		for b.Loop() {
			s := New(bytes.NewReader(doc), DefaultDepth)
			e, err := s.Root()
			for e != nil && err == nil {
				if e, err = s.Child(); e != nil {
					object, err = s.Base64(object[:0], 1<<20)
				}
			}
			if err != nil {
				b.Fatal(err)
			}
		}
	})
	b.Run("encoding-xml", func(b *testing.B) {
		b.SetBytes(int64(len(doc)))
		for b.Loop() {
			d := xml.NewDecoder(bytes.NewReader(doc))
			for token, err := d.Token(); err == nil; token, err = d.Token() {
				if text, ok := token.(xml.CharData); ok {
					object, _ = base64.StdEncoding.AppendDecode(object[:0], text)
				}
			}
		}
	})
}

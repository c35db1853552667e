package xmlscan

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

type token int

const (
	eofToken token = iota
	startToken
	endToken
	textToken
)

// maxChunk bounds the work done on one text token, however large the input.
const maxChunk = 32 << 10

var declaration = regexp.MustCompile(strings.NewReplacer("_", `[ \t\r\n]`).Replace(
	`^_+version_*=_*(?:"1\.0"|'1\.0')(?:_+encoding_*=_*("[\w.-]+"|'[\w.-]+'))?(?:_+standalone_*=_*(?:"yes"|"no"|'yes'|'no'))?_*\?>$`))

// prolog reads the byte-order mark and the XML declaration.
func (s *Scanner) prolog() error {
	if other := OtherFormat(s.peek(4)); other != "" {
		return s.Errorf("%s", other)
	}
	s.skip("\uFEFF")
	if rest := s.peek(6); len(rest) < 6 || !isSpace(rest[5]) || !s.skip("<?xml") {
		return nil
	}
	rest := s.peek(256)
	rest = rest[:bytes.IndexByte(rest[:min(len(rest), 256)], '>')+1]
	match := declaration.FindSubmatch(rest)
	if match == nil {
		return s.Errorf("the XML declaration is malformed, or not for version 1.0")
	}
	s.pos += len(rest)
	switch encoding := strings.ToLower(strings.Trim(string(match[1]), `"'`)); encoding {
	case "", "utf-8", "utf8":
	case "us-ascii", "ascii", "iso-8859-1":
		s.asciiOnly = true
	default:
		return s.Errorf("the encoding %q is not supported; use UTF-8", encoding)
	}
	return nil
}

// OtherFormat says what a document is whose first bytes show that it is not UTF-8 text, or else "".
func OtherFormat(start []byte) string {
	starts := func(prefix string) bool { return bytes.HasPrefix(start, []byte(prefix)) }
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"), starts("<\x00\x00\x00"), starts("\x00\x00\x00<"):
		return "the file is in UTF-32; it must be in ASCII or UTF-8"
	case starts("\xff\xfe"), starts("\xfe\xff"), starts("<\x00"), starts("\x00<"):
		return "the file is in UTF-16, as PowerShell and Notepad can save it; it must be in ASCII or UTF-8"
	case starts("\x1f\x8b"):
		return "the file is compressed with gzip"
	}
	return ""
}

// next reads one token. Text comes in chunks, with references resolved and
// line ends normalised, but otherwise unchecked: see checkChunk.
func (s *Scanner) next() (token, error) {
	if s.selfEnds {
		s.selfEnds = false
		s.pop()
		return endToken, nil
	}
	for {
		rest := s.peek(2)
		switch {
		case len(rest) == 0:
			if len(s.open) > 0 || !errors.Is(s.err, io.EOF) {
				return eofToken, s.cutShort()
			}
			return eofToken, nil
		case s.inCDATA && s.skip("]]>"):
			s.inCDATA = false
		case s.inCDATA:
			return textToken, s.text()
		case rest[0] == '&':
			r, size, err := s.reference(s.peek(maxReference))
			s.pos += size
			s.chunk, s.escaped = utf8.AppendRune(s.ref[:0], r), true
			return textToken, err
		case rest[0] != '<':
			return textToken, s.text()
		case len(rest) == 1:
			return eofToken, s.cutShort()
		case rest[1] == '/':
			return endToken, s.endTag()
		case rest[1] != '!' && rest[1] != '?':
			return startToken, s.startTag()
		default:
			if err := s.specialMarkup(); err != nil {
				return eofToken, err
			}
		}
	}
}

// specialMarkup reads what starts with "<!" or "<?": a comment, a processing
// instruction or the start of a CDATA section.
func (s *Scanner) specialMarkup() error {
	switch {
	case s.skip("<!--"):
		if err := s.skipPast("--"); err != nil {
			return err
		}
		if !s.skip(">") {
			return s.Errorf("two hyphens inside a comment")
		}
		return nil
	case s.skip("<?"):
		rest := s.peek(maxName + 1)
		target := rest[:nameLength(rest)]
		if len(target) == 0 || strings.EqualFold(string(target), "xml") || len(target) < len(rest) && !isSpace(rest[len(target)]) && rest[len(target)] != '?' {
			return s.Errorf("a misplaced XML declaration or a malformed processing instruction")
		}
		return s.skipPast("?>")
	case len(s.open) > 0 && s.skip("<![CDATA["):
		s.inCDATA = true
		return nil
	}
	return s.Errorf("a DTD or other declaration, which is not allowed")
}

func (s *Scanner) skipPast(end string) error {
	for {
		rest := s.peek(len(end))
		if len(rest) < len(end) {
			return s.cutShort()
		}
		if i := bytes.Index(rest, []byte(end)); i >= 0 {
			s.pos += i + len(end)
			return nil
		}
		s.pos += len(rest) - len(end) + 1
	}
}

// text reads a run of character data, which ends on a character's boundary.
func (s *Scanner) text() error {
	s.escaped = s.inCDATA
	if s.skip("\r") {
		s.skip("\n")
		s.chunk = append(s.ref[:0], '\n')
		return nil
	}
	if s.skip("]]>") {
		return s.Errorf("the end of a CDATA section that never began")
	}
	rest := s.peek(2 * utf8.UTFMax)
	n := 1
	for end := min(len(rest), maxChunk); n < end && !endsText[rest[n]]; {
		n++
	}
	if n == maxChunk || n == len(rest) && s.err == nil {
		for back := 1; back < utf8.UTFMax; back++ {
			if utf8.RuneStart(rest[n-back]) && !utf8.FullRune(rest[n-back:n]) {
				n -= back
				break
			}
		}
	}
	s.chunk = rest[:n]
	s.pos += n
	return nil
}

var endsText = [256]bool{'<': true, '&': true, '\r': true, ']': true}

// checkChunk refuses characters that XML does not allow. Base64 and white
// space have stricter checks of their own.
func (s *Scanner) checkChunk() error {
	if len(s.chunk) > 0 && &s.chunk[0] == &s.ref[0] {
		return nil
	}
	for b := s.chunk; len(b) > 0; {
		size, err := s.char(b)
		if err != nil {
			return err
		}
		b = b[size:]
	}
	return nil
}

// char checks the first character of b and returns its size.
func (s *Scanner) char(b []byte) (int, error) {
	r, size := utf8.DecodeRune(b)
	switch {
	case r >= utf8.RuneSelf && s.asciiOnly:
		return 0, s.Errorf("byte %#02x is not ASCII; use UTF-8 and declare it", b[0])
	case r == utf8.RuneError && size == 1:
		return 0, s.Errorf("byte %#02x is not UTF-8", b[0])
	case !isChar(r):
		return 0, s.Errorf("character %U is not allowed", r)
	}
	return size, nil
}

const maxReference = 32

var entities = map[string]rune{"lt": '<', "gt": '>', "amp": '&', "quot": '"', "apos": '\''}

// reference decodes the reference at the start of b.
func (s *Scanner) reference(b []byte) (r rune, size int, err error) {
	end := bytes.IndexByte(b[:min(len(b), maxReference)], ';')
	if end < 0 {
		return 0, 0, s.Errorf("an ampersand that starts no reference")
	}
	name := string(b[1:end])
	if r, ok := entities[name]; ok {
		return r, end + 1, nil
	}
	digits, numeric := strings.CutPrefix(name, "#")
	if !numeric {
		return 0, 0, s.Errorf("the entity %q, which is not allowed", name)
	}
	base := 10
	if hex, ok := strings.CutPrefix(digits, "x"); ok {
		digits, base = hex, 16
	}
	code, err := strconv.ParseUint(digits, base, 24)
	if err != nil || !isChar(rune(code)) {
		return 0, 0, s.Errorf("the reference %q names no allowed character", name)
	}
	return rune(code), end + 1, nil
}

func (s *Scanner) cutShort() error {
	if s.err != nil && !errors.Is(s.err, io.EOF) {
		return fmt.Errorf("reading XML: %w", s.err)
	}
	if len(s.open) > 0 {
		return s.Errorf("the document ends inside element %q", s.open[len(s.open)-1].name)
	}
	return s.Errorf("the document ends early")
}

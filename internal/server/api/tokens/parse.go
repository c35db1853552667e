package tokens

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"example.org/pubgit/internal/text/textenc"
)

const (
	// minLength is that of 128 bits in base64.
	minLength = 22
	// maxName is less. Names are public, so a slip of editing must never make a token of a
	// name, nor a name of a token.
	maxName = 20
	// minVariety is how many different characters a token needs.
	minVariety = 8
	// unnamed is the name of a token that has none.
	unnamed = "api"

	howToMake = `"openssl rand -hex 32" makes a good one`
)

type token struct {
	name string
	hash [sha256.Size]byte
}

var (
	lineEnd = regexp.MustCompile(`\r\n|\r|\n`)
	comment = regexp.MustCompile(`(^|\s)#.*`)
	// bare is the syntax of RFC 6750, section 2.1. It cannot be taken for a name and a token.
	bare    = regexp.MustCompile(`^[\w.~+/-]+=*$`)
	named   = regexp.MustCompile(`^([\w.@-]+)(?:\s*[:=]\s*|\s+)(\S*)$`)
	visible = regexp.MustCompile(`^[!-~]*$`)
)

// parse returns the tokens of the sound lines, and an error for each of the others. No error
// quotes the file.
func parse(data []byte) (tokens []token, problems []error) {
	text, err := textenc.Decode(data)
	if err != nil {
		// Other bytes are tolerated in comments, and refused below anywhere else.
		text = data
	}
	lines := lineEnd.Split(string(text), -1)
	filled := 0
	for i, line := range lines {
		lines[i] = comment.ReplaceAllString(strings.Join(strings.Fields(line), " "), "")
		if lines[i] != "" {
			filled++
		}
	}
	for i, line := range lines {
		if line == "" {
			continue
		}
		t, err := parseLine(line, filled == 1)
		if err == nil && slices.ContainsFunc(tokens, func(other token) bool { return other.hash == t.hash && other.name != t.name }) {
			err = errors.New("an earlier line has the same token under another name")
		}
		if err != nil {
			problems = append(problems, fmt.Errorf("line %d: %w", i+1, err))
			continue
		}
		tokens = append(tokens, t)
	}
	return tokens, problems
}

func parseLine(line string, isOnly bool) (token, error) {
	name, secret, err := split(line, isOnly)
	if err != nil {
		return token{}, err
	}
	if err := checkStrength(secret); err != nil {
		return token{}, err
	}
	return token{name, sha256.Sum256([]byte(secret))}, nil
}

func split(line string, isOnly bool) (name, secret string, err error) {
	if secret = unquote(line); bare.MatchString(secret) {
		if !isOnly {
			return "", "", errors.New("it has one word, and in a file of several tokens each line is NAME TOKEN")
		}
		return unnamed, secret, nil
	}
	match := named.FindStringSubmatch(line)
	if match == nil {
		return "", "", errors.New("it is not NAME TOKEN, with a name of ASCII letters, digits and -_.@, and a token without spaces")
	}
	if isOnly && !strings.ContainsAny(line, ` "'`) {
		// It could be one token, and its start must not be made public as a name.
		return "", "", errors.New("it has a : or = within one word; write NAME TOKEN, with a space")
	}
	if len(match[1]) > maxName {
		return "", "", fmt.Errorf("the name, which comes before the token, is over %d characters long", maxName)
	}
	return match[1], unquote(match[2]), nil
}

func unquote(s string) string {
	if len(s) >= 2 && (s[0] == '"' || s[0] == '\'') && s[len(s)-1] == s[0] {
		return s[1 : len(s)-1]
	}
	return s
}

// checkStrength refuses what is plainly guessable. It cannot know that the rest is random.
func checkStrength(secret string) error {
	secret = strings.TrimRight(secret, "=")
	switch {
	case !visible.MatchString(secret):
		return errors.New("the token has a character that is not visible ASCII")
	case strings.HasPrefix(secret, `"`) || strings.HasPrefix(secret, "'"):
		return errors.New("the token's quotation mark is not closed")
	case len(secret) < minLength:
		return fmt.Errorf("the token is cut short or too weak: it needs %d characters or more; %s", minLength, howToMake)
	case len(slices.Compact(slices.Sorted(slices.Values([]byte(secret))))) < minVariety || repeatsItself(secret):
		return errors.New("the token is too weak: it repeats a few characters; " + howToMake)
	}
	return nil
}

func repeatsItself(s string) bool { return strings.Contains(s[1:]+s[:len(s)-1], s) }

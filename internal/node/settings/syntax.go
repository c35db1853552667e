package settings

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/pelletier/go-toml/v2"
)

var (
	bareValue  = regexp.MustCompile(`^([\w-]+)\s*=\s*([^\s"'\[{#][^"#]*?)\s*(#.*)?$`)
	notAssign  = regexp.MustCompile(`^-*([\w-]+)(?::\s*|\s+)([^\s=][^=]*)$`)
	emptyValue = regexp.MustCompile(`^[\w-]+\s*=\s*(#.*)?$`)
)

// explainSyntax says what is wrong with a line in the terms of whoever typed it. The
// parser's own words, which name the byte that it expected, are the last resort.
func explainSyntax(text []byte, err error) error {
	at, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return err
	}
	number, _ := at.Position()
	lines := bytes.Split(text, []byte("\n"))
	line := strings.Trim(string(lines[min(max(number, 1), len(lines))-1]), " \t\r")
	if cause := causeIn(line); cause != "" && !strings.Contains(err.Error(), "already") {
		return fmt.Errorf("line %d: %s", number, cause)
	}
	return fmt.Errorf("line %d: %w", number, err)
}

func causeIn(line string) string {
	code, _, _ := strings.Cut(line, "#")
	if strings.ContainsAny(code, "“”„‟‘’‚«»") {
		return `it has curly quotes, as a word processor makes them; write straight ones: "`
	}
	for _, r := range code {
		if r > unicode.MaxASCII && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r)) {
			return fmt.Sprintf("it has the invisible character %U; type the line again", r)
		}
	}
	if strings.Contains(line, "\r") {
		return "its lines end in a carriage return alone; save the file with Unix or Windows line ends"
	}
	if strings.HasPrefix(line, ";") || strings.HasPrefix(line, "//") {
		return "a comment starts with #"
	}
	if emptyValue.MatchString(line) {
		return "the value is missing; for the default, put # before the line"
	}
	if m := bareValue.FindStringSubmatch(line); m != nil {
		return fmt.Sprintf("the value needs quotes: %s = %.200q", m[1], m[2])
	}
	if m := notAssign.FindStringSubmatch(line); m != nil {
		return fmt.Sprintf("a setting is a name, = and a value, such as %s = %.200q", m[1], strings.Trim(m[2], `"'`))
	}
	if strings.Contains(code, `"`) && strings.Contains(code, `\`) {
		return `a backslash between double quotes starts an escape; use single quotes`
	}
	if strings.Count(code, `"`)%2 == 1 {
		return "a quote is not closed"
	}
	return ""
}

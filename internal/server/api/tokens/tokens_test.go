package tokens

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"example.org/pubgit/internal/test/kit/must"
)

const (
	first  = "4f1c9a07be62d3859c0e71ab46f2d938"
	second = "q3Zk+Vd8/xLm0TbYw7RcEg=="
)

func tokenOf(name, secret string) token { return token{name, sha256.Sum256([]byte(secret))} }

func TestAnyEditorsFileReadsTheSame(t *testing.T) {
	const text = "# für das Portal\nportal " + first + "\n\nscripts\t" + second + "  # since May\n"
	want := []token{tokenOf("portal", first), tokenOf("scripts", second)}
	for name, variant := range map[string]string{
		"plain": text, "BOM": "\ufeff" + text, "CRLF": strings.ReplaceAll(text, "\n", "\r\n"), "CR": strings.ReplaceAll(text, "\n", "\r"),
		"Latin-1": strings.ReplaceAll(text, "ü", "\xfc"), "no-break spaces": strings.ReplaceAll(text, " ", "\u00a0"),
		"UTF-16":    must.Return(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text))(t),
		"like TOML": `portal = "` + first + "\"\nscripts='" + second + "'",
		"like YAML": "portal: " + first + "\n  scripts:" + second,
	} {
		if got, problems := parse([]byte(variant)); problems != nil || !slices.Equal(got, want) {
			t.Errorf("%s: %v, %v", name, got, problems)
		}
	}
	for _, secret := range []string{first, second} {
		if got, problems := parse([]byte("# one\n " + secret)); problems != nil || !slices.Equal(got, []token{tokenOf("api", secret)}) {
			t.Errorf("%s alone: %v, %v", secret, got, problems)
		}
	}
}

func TestMistakesAreNamedAndNoTokenIsQuoted(t *testing.T) {
	for text, want := range map[string]string{
		"hunter2":                        "line 1: the token is cut short or too weak",
		"portal " + first[:12]:           "cut short",
		"portal =":                       "cut short",
		`portal "` + first:               "not closed",
		strings.Repeat("ab", 20) + "c":   "too weak",
		strings.Repeat("0123456789", 3):  "too weak",
		"hunter2:" + first:               "within one word",
		first + " portal":                "comes before the token",
		first + "\n" + second:            "each line is NAME TOKEN",
		"my portal " + first:             "not NAME TOKEN",
		"portal " + first + "\x00\x00":   "not visible ASCII",
		"portal “" + first + "”":         "not visible ASCII",
		"a " + first + "\n\nb " + first:  "line 3: an earlier line",
		"the-longest-name-yet" + "=====": "cut short",
	} {
		_, problems := parse([]byte(text))
		if got := fmt.Sprint(problems); !strings.Contains(got, want) || strings.Contains(got, first[:8]) || strings.Contains(got, "hunter") {
			t.Errorf("%q: %s, want %q", text, got, want)
		}
	}
}

func TestATokenWorksOnlyWhileTheFileHasIt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "tokens")
	var logged strings.Builder
	log := slog.New(slog.NewTextHandler(&logged, nil))
	write := func(text string) { must.Succeed(t, os.WriteFile(path, []byte(text), 0o600)) }

	if _, err := Open(path, log); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing file: %v", err)
	}
	write("portal " + first + "\nscripts weak")
	if _, err := Open(path, log); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("a weak token: %v", err)
	}
	write("")
	file := must.Return(Open(path, log))(t)
	accepts := func(when, want string) {
		t.Helper()
		var names []string
		for _, secret := range []string{first, second, first[:31], first + "0", "", "portal"} {
			if name, err := file.NameOf(secret); err == nil {
				names = append(names, name)
			}
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("%s, it accepts %q, want %q", when, got, want)
		}
	}
	accepts("empty", "")
	both := "portal " + first + "\nscripts " + second + "\n"
	for text, want := range map[string]string{
		"scripts " + second: "scripts", "#" + both: "scripts", "portal\nscripts " + second: "scripts",
		both[:len(both)-12]: "portal", both[:3]: "", "": "",
	} {
		write(both)
		accepts("whole", "portal scripts")
		write(text)
		accepts(fmt.Sprintf("with %q", text), want)
	}
	write(both)
	accepts("whole", "portal scripts")
	must.Succeed(t, os.Remove(path))
	accepts("missing", "")

	if text := logged.String(); strings.Contains(text, first[:8]) || strings.Contains(text, second[:8]) ||
		strings.Count(text, "until its token file can be read") != 1 || !strings.Contains(text, "line 2: the token is cut short") {
		t.Errorf("the log is:\n%s", text)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("portal = '" + first + "' # x\r\n" + second))
	f.Fuzz(func(t *testing.T, data []byte) {
		tokens, _ := parse(data)
		for _, parsed := range tokens {
			if parsed.name == "" || checkStrength(parsed.name) == nil {
				t.Errorf("the name %q is empty, or could be a token", parsed.name)
			}
		}
	})
}

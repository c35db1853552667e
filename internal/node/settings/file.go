package settings

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2"

	"example.org/pubgit/internal/text/near"
	"example.org/pubgit/internal/text/textenc"
)

// Path returns the settings file of a data directory.
func Path(dir string) string { return filepath.Join(dir, "pubgit.toml") }

// newParser returns a parser that fills in s.
func newParser(s *Settings, options ...kong.Option) *kong.Kong {
	return kong.Must(s, slices.Concat(options, Mappers(), []kong.Option{kong.NoDefaultHelp()})...)
}

// flags returns the settings as kong sees them.
func flags() []*kong.Flag { return newParser(new(Settings)).Model.Flags }

// Default returns the settings that apply where nothing is set.
func Default() (s Settings) {
	if _, err := newParser(&s).Parse(nil); err != nil {
		panic(err) // a default that does not parse
	}
	return s
}

// Load returns the settings of a data directory, from its file and the
// environment.
func Load(dir string) (s Settings, err error) {
	resolver, err := Resolver(dir)
	if err != nil {
		return s, err
	}
	_, err = newParser(&s, kong.Resolvers(resolver)).Parse(nil)
	return s, err
}

// Resolver gives kong the settings that no flag has set. It checks them all
// first, so that an error can name the file or the variable at fault.
func Resolver(dir string) (kong.Resolver, error) {
	path := Path(dir)
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	all := flags()
	values, err := parse(text, all)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, f := range all {
		if value := values[f.Name]; f.Tag.Type == "path" && value != "" && !filepath.IsAbs(value) && !strings.HasPrefix(value, "~/") {
			values[f.Name] = filepath.Join(dir, value)
		}
		variable := variableOf(f)
		if value := os.Getenv(variable); value != "" {
			if err := check(f, value); err != nil {
				return nil, fmt.Errorf("%s: %w", variable, err)
			}
			values[f.Name] = value
		}
	}
	return kong.ResolverFunc(func(_ *kong.Context, _ *kong.Path, f *kong.Flag) (any, error) {
		// Kong would take an empty path for the working directory.
		if value, ok := values[f.Name]; ok && (value != "" || f.Tag.Type != "path") {
			return value, nil
		}
		return nil, nil
	}), nil
}

// parse reads a settings file into flags' names and the text of their values.
func parse(saved []byte, all []*kong.Flag) (map[string]string, error) {
	text, notText := textenc.Decode(saved)
	var err error
	if notText != nil {
		// TOML must be UTF-8. Other bytes are tolerated in comments, and refused below if they
		// are in a name or a value.
		text, err = textenc.Decode(bytes.ToValidUTF8(saved, []byte(string(utf8.RuneError))))
	}
	if err != nil {
		return nil, err
	}
	var document map[string]any // TOML's values are typed by the file
	if err := toml.Unmarshal(text, &document); err != nil {
		return nil, explainSyntax(text, err)
	}
	values := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(document)) {
		switch value := document[name].(type) {
		case string, int64, bool:
			values[name] = fmt.Sprint(value)
		case float64:
			values[name] = strconv.FormatFloat(value, 'f', -1, 64)
		default:
			return nil, fmt.Errorf("%q must be a string, a number, true or false; the file has no tables or lists", name)
		}
		if notText != nil && strings.ContainsRune(name+values[name], utf8.RuneError) {
			return nil, fmt.Errorf("%s: %w", name, notText)
		}
		i := slices.IndexFunc(all, func(f *kong.Flag) bool { return f.Name == name })
		if i < 0 {
			return nil, unknownSetting(name, all)
		}
		if err := check(all[i], values[name]); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// check parses one setting alone, as if it were a flag.
func check(f *kong.Flag, value string) error {
	scanner := kong.ScanFromTokens(kong.Token{Type: kong.FlagValueToken, Value: value})
	if err := f.Mapper.Decode(&kong.DecodeContext{Value: f.Value, Scan: scanner}, f.Target); err != nil {
		return fmt.Errorf("%s: %w", f.Name, err)
	}
	if f.Enum != "" && !f.EnumMap()[f.Target.String()] {
		return fmt.Errorf("%s: %q is not one of %s", f.Name, value, f.Enum)
	}
	return nil
}

func unknownSetting(name string, all []*kong.Flag) error {
	var names []string
	for _, f := range all {
		names = append(names, f.Name)
	}
	meant := strings.TrimPrefix(strings.TrimLeft(name, "-"), variablePrefix)
	return fmt.Errorf("there is no setting %q%s", name, cmp.Or(near.Hint(meant, names), `; "pubgit serve --help" lists them`))
}

const variablePrefix = "PUBGIT_"

func variableOf(f *kong.Flag) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(f.Name, "-", "_"))
}

// Misspelt returns a warning for each variable that nearly names a setting. Others may be
// meant for something else: Kubernetes makes PUBGIT_PORT for a service called pubgit.
func Misspelt(environ []string) (warnings []string) {
	var names []string
	for _, f := range flags() {
		names = append(names, variableOf(f))
	}
	for _, entry := range environ {
		name, _, _ := strings.Cut(entry, "=")
		if !strings.HasPrefix(strings.ToUpper(name), variablePrefix) || slices.Contains(names, name) {
			continue
		}
		if hint := near.Hint(name, names); hint != "" {
			warnings = append(warnings, "the variable "+name+" sets nothing"+hint)
		}
	}
	return warnings
}

// Template returns a settings file with every setting at its default, commented out.
func Template() []byte {
	var b bytes.Buffer
	b.WriteString("# pubgit's settings. Each key is a flag of \"pubgit serve\", and is shown at its default.\n# A relative path starts from this folder. Changes apply at the next start.\n")
	for _, f := range flags() {
		value := strconv.Quote(f.Default)
		if f.IsBool() {
			value = strconv.FormatBool(f.Default == "true")
		} else if _, err := strconv.ParseFloat(f.Default, 64); err == nil && f.Target.Kind() != reflect.String {
			value = f.Default
		}
		fmt.Fprintf(&b, "\n# %s\n#%s = %s\n", f.Help, f.Name, value)
	}
	return b.Bytes()
}

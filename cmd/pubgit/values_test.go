package main

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/journal"
)

// eachValue visits every flag and argument of every command.
func eachValue(t *testing.T, visit func(where string, v *kong.Value)) {
	err := kong.Visit(newParser(new(globals), commands()).Model, func(visited kong.Visitable, next kong.Next) error {
		if n, ok := visited.(*kong.Node); ok {
			values := slices.Clone(n.Positional)
			for _, f := range n.Flags {
				values = append(values, f.Value)
			}
			for _, v := range values {
				visit(n.FullPath()+" "+v.ShortSummary(), v)
			}
		}
		return next(nil)
	})
	if err != nil {
		t.Fatal(err)
	}
}

// decode returns what a flag makes of a text, with every number as a float64.
func decode(v *kong.Value, text string) (float64, error) {
	target := reflect.New(v.Target.Type()).Elem()
	if err := v.Parse(kong.ScanAsType(kong.FlagValueToken, text), target); err != nil {
		return 0, err
	}
	return reflect.Indirect(target).Convert(reflect.TypeFor[float64]()).Float(), nil
}

// A flag's kind shows in its type, its name, its placeholder or its help. So a new flag
// that has the wrong type for its kind fails here.
func TestEveryFlagTakesItsKindOfValue(t *testing.T) {
	seen := map[string]int{}
	eachValue(t, func(where string, v *kong.Value) {
		kind := v.Target.Type()
		if kind.Kind() == reflect.Pointer {
			kind = kind.Elem()
		}
		says := func(words ...string) bool {
			about := strings.ToLower(v.Name + " " + v.Tag.PlaceHolder)
			return slices.ContainsFunc(strings.FieldsFunc(about, func(r rune) bool { return r == ' ' || r == '-' }), func(w string) bool { return slices.Contains(words, w) })
		}
		takes := func(name string, values map[string]float64) {
			seen[name]++
			for text, want := range values {
				if kind.Kind() == reflect.String {
					t.Errorf("%s is a %s, and is kept as text", where, name)
				} else if got, err := decode(v, text); err != nil || got != want {
					t.Errorf("%s reads the %s %q as %v, %v", where, name, text, got, err)
				}
			}
		}
		is := func(name string, types ...reflect.Type) {
			seen[name]++
			if !slices.Contains(types, kind) {
				t.Errorf("%s is a %s, but has the type %v", where, name, kind)
			}
		}
		switch {
		case v.IsBool():
		case kind == reflect.TypeFor[settings.Size]() || says("bytes", "size") || strings.Contains(v.Help, "bytes"):
			takes("size", map[string]float64{"20MB": 20e6, "1.5 KiB": 1536, "8,000,000": 8e6, "512": 512})
		case kind == reflect.TypeFor[time.Duration]() || says("duration", "interval", "timeout", "age"):
			takes("duration", map[string]float64{"1d": float64(24 * time.Hour), "2 hours": float64(2 * time.Hour), "1m30s": float64(90 * time.Second)})
		case says("share", "loss"):
			takes("share", map[string]float64{"15%": 0.15, "0.15": 0.15})
		case kind.Kind() == reflect.Float64:
			takes("rate", map[string]float64{"30/min": 0.5, "0.5": 0.5})
		case kind.ConvertibleTo(reflect.TypeFor[float64]()):
			takes("count", map[string]float64{"10,000": 1e4, "10k": 1e4, "0x10": 16})
		case says("rev") || strings.Contains(v.Help, "revision to"):
			is("revision", reflect.TypeFor[revision](), reflect.TypeFor[revisionRange]())
		case says("time", "since", "until"):
			is("time", reflect.TypeFor[moment]())
		case v.Name == "publisher":
			is("handle", reflect.TypeFor[journal.Handle]())
		case v.Name == "repo":
			is("clone", reflect.TypeFor[clonePath]())
		case v.Name == "tls-ca" || v.Name == "ca-file":
			seen["roots"]++
			if names := append(v.Flag.Aliases, v.Name); !slices.Contains(names, "tls-ca") || !slices.Contains(names, "ca-file") {
				t.Errorf("%s lacks its other name", where)
			}
		}
	})
	if len(seen) != 10 {
		t.Errorf("some kind was never met: %v", seen)
	}
}

func TestAPublishersLimitOnBytesKeepsItsOldSpellings(t *testing.T) {
	for text, want := range map[string]int64{"0x400": 1024, "010": 8, "1_000": 1000, "0": 0} {
		var c publisherCmd
		_, err := newParser(new(globals), []command{{name: "publisher", grammar: &c}}).Parse([]string{"publisher", "update", "north", "--max-bytes", text})
		if err != nil || *c.Update.MaxBytes != want {
			t.Errorf("%q: %v, %v", text, c.Update.MaxBytes, err)
		}
	}
}

func TestARevisionsTimeIsSentInUTC(t *testing.T) {
	for typed, want := range map[revisionRange]string{
		"Sat Jan 31 13:00:05 CET 2026~1^": "2026-01-31T12:00:05Z~1^",
		"2026-01-31..HEAD~2":              "2026-01-31T00:00:00Z..HEAD~2",
		"20260131":                        "20260131",
		"serial:12:10":                    "serial:12:10",
		"..main":                          "..main",
		"":                                "",
	} {
		if got := typed.portable(); got != want {
			t.Errorf("%q is sent as %q", typed, got)
		}
	}
}

func TestACheckpointIsReadAsItWasSigned(t *testing.T) {
	const signed = "log\n3\nAAAA\n\n— log BBBB\n"
	saved := "\ufeff" + strings.TrimSpace(strings.ReplaceAll(signed, "\n", "\r\n"))
	if got, err := readSavedCheckpoint(&env{stdin: strings.NewReader(saved)}, "-"); err != nil || string(got) != signed {
		t.Errorf("%q, %v", got, err)
	}
}

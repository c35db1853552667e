package settings

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"example.org/pubgit/publish"
	"example.org/pubgit/rrdp"
)

func load(t *testing.T, text string) (Settings, error) {
	dir := t.TempDir()
	if err := os.WriteFile(Path(dir), []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(dir)
}

func TestDefaultsAreThoseOfThePackages(t *testing.T) {
	s := Default()
	if s.Limits() != publish.DefaultLimits() || s.RRDPInterval != rrdp.DefaultInterval || s.RRDPSnapshotBytes != rrdp.DefaultSnapshotBytes {
		t.Errorf("%+v", s)
	}
}

func TestTheTemplateShowsTheDefaults(t *testing.T) {
	text := regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(string(Template()), "$1")
	if s, err := load(t, text); err != nil || s != Default() || !strings.Contains(text, "\nmax-pdus = 300000\n") {
		t.Errorf("%+v, %v from\n%s", s, err, text)
	}
}

func TestAnyEditorsFileReadsTheSame(t *testing.T) {
	const text = "# é\nrrdp-interval = \"5s\" # soon\nmax-object-bytes = 1_000\nmax-request-bytes = '2MiB'\nrsync = false\npublisher-rate = 0.5\n"
	want := Default()
	want.RRDPInterval, want.MaxObjectBytes, want.MaxRequestBytes, want.Rsync, want.PublisherRate = 5*time.Second, 1000, 2<<20, false, 0.5
	variants := map[string]string{
		"plain": text, "BOM": "\ufeff" + text, "CRLF": strings.ReplaceAll(text, "\n", "\r\n"), "a Latin-1 comment": strings.ReplaceAll(text, "é", "\xe9"),
	}
	variants["UTF-16LE"], _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(variants["CRLF"])
	variants["UTF-16BE"], _ = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(text)
	for name, variant := range variants {
		if got, err := load(t, variant); err != nil || got != want {
			t.Errorf("%s: %+v, %v", name, got, err)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		`rrdp-intervall = "1s"`:          `no setting "rrdp-intervall"; did you mean "rrdp-interval"?`,
		`rrdp_interval = "1s"`:           `did you mean "rrdp-interval"?`,
		`colour = 1`:                     `no setting "colour"`,
		`rrdp-interval = 60`:             `rrdp-interval: "60" has no unit`,
		`check = "sometimes"`:            `check: "sometimes" is not one of`,
		`max-object-bytes = "1,5GB"`:     `is not a size`,
		"[server]\nlisten = ':1'":        `no tables`,
		"\nlisten = :8181":               `line 2: the value needs quotes: listen = ":8181"`,
		"rrdp-interval = 5s # soon":      `the value needs quotes: rrdp-interval = "5s"`,
		"check = “off”":                  `line 1: it has curly quotes`,
		"check = \"off”":                 `curly quotes`,
		"check\u00a0= 'off'":             `invisible character U+00A0`,
		"check: off":                     `such as check = "off"`,
		"check =":                        `the value is missing`,
		"check = \"off":                  `not closed`,
		"; check = 'off'":                `starts with #`,
		`tls-key = "C:\keys\a.pem"`:      `use single quotes`,
		"max-pdus = 1\nmax-pdus = 2":     `already`,
		"PUBGIT_CHECK = 'off'":           `did you mean "check"?`,
		"publisher-share = 25":           `write 25%`,
		`tls-cert = "cert.pem"`:          `go together`,
		"tls-key = \"caf\xe9.pem\"":      `UTF-8`,
		`<publisher_request version="1"`: `line 1`,
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %s", text, err, want)
		}
	}
}

func TestEnvironmentBeatsTheFileAndPathsStartFromIt(t *testing.T) {
	t.Setenv("PUBGIT_CHECK", "off")
	s, err := load(t, "check = 'reject'\ntls-cert = 'tls/cert.pem'\ntls-key = '/key.pem'")
	if err != nil || s.Check != "off" || s.TLSKey != "/key.pem" || !strings.HasPrefix(s.TLSCert, filepath.Dir(t.TempDir())) {
		t.Errorf("%+v, %v", s, err)
	}
	t.Setenv("PUBGIT_MAX_PDUS", "many")
	if _, err := load(t, ""); err == nil || !strings.Contains(err.Error(), "PUBGIT_MAX_PDUS") {
		t.Error(err)
	}
}

func TestValuesAreReadAsPeopleWriteThem(t *testing.T) {
	t.Setenv("PUBGIT_RRDP_RETAIN", "1 day")
	want := Default()
	want.RRDPRetain, want.SilentAfter, want.MaxPDUs, want.PublisherShare = 24*time.Hour, 48*time.Hour, 100_000, 0.15
	want.PublisherRate, want.Rsync, want.LogLevel = 0.5, false, "warn"
	got, err := load(t, "silent-after = '2d'\nmax-pdus = '100,000'\npublisher-share = '15%'\npublisher-rate = '30/min'\nrsync = 'off'\nlog-level = 'WARN'")
	if err != nil || got != want {
		t.Errorf("%+v, %v", got, err)
	}
}

func TestAMisspeltVariableIsNamed(t *testing.T) {
	got := Misspelt([]string{"PUBGIT_RRDP_INTERVALL=1s", "PUBGIT_CHECK=off", "PUBGIT_DATA=/d", "PUBGIT_OPERATOR=a", "PUBGIT_PORT=80", "HOME=/"})
	if len(got) != 1 || !strings.HasSuffix(got[0], `did you mean "PUBGIT_RRDP_INTERVAL"?`) {
		t.Errorf("%q", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte("check = 'off'\nmax-pdus = 5\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		values, _ := parse(text, flags())
		for name := range values {
			if !strings.Contains(string(Template()), "\n#"+name+" = ") {
				t.Errorf("accepted the unknown setting %q", name)
			}
		}
	})
}

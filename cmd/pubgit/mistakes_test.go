package main

import (
	"bufio"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/test/kit/must"
)

// runHere runs a command line in this process, and returns all that it wrote. Words are
// apart by spaces, and _ stands for a space within one.
func runHere(t *testing.T, line string, names map[string]string) (output string, status int) {
	var args []string
	for word := range strings.FieldsSeq(line) {
		args = append(args, os.Expand(strings.ReplaceAll(word, "_", " "), func(name string) string { return names[name] }))
	}
	var out strings.Builder
	e := &env{ctx: t.Context(), stdin: strings.NewReader(""), stdout: bufio.NewWriter(&out), stderr: &out}
	status = e.run(args)
	return out.String(), status
}

func TestWhatNewUsersType(t *testing.T) {
	t.Chdir(t.TempDir())
	data := must.Get(filepath.Abs("data"))
	names := makeIncident(t, data)
	t.Setenv("PUBGIT_DATA", data)
	must.Succeed(t, os.WriteFile("file", []byte("hello\n"), 0o600))
	must.Succeed(t, os.WriteFile("utf16.xml", []byte("\xff\xfe<\x00n\x00"), 0o600))
	must.Succeed(t, os.Mkdir("folder", 0o700))
	newest, _ := runHere(t, "log -n 1", nil)
	names["DAY"], names["ROA"] = strings.Fields(newest)[1][:len(time.DateOnly)], names["SECOND_ROA"][:12]
	inAthens := time.Now().In(time.FixedZone("", 2*3600))
	names["ATHENS"], names["GITLOG"] = inAthens.Add(-5*time.Minute).Format(time.DateTime), inAthens.Format("Mon Jan 2 15:04:05 2006 -0700")
	const bases = " --rsync-base rsync://h.example/r --rrdp-base https://h.example --service-base https://h.example"

	for _, c := range []struct {
		line   string
		status int
		want   string
	}{
		{"help", 0, "Run a server"},
		{"help publisher add", 0, "Usage: pubgit publisher add"},
		{"key rotate help", 0, "Usage: pubgit key rotate"},
		{"help nonesuch", 2, "nonesuch"},
		{"publisher show help", 1, `no such publisher: "help"`},
		{"version", 0, "pubgit " + version()},
		{"rollback north", 2, `See "pubgit rollback --help"`},

		{"rollback --all --to $ATHENS", 2, "is in the future: it has no zone, so it was read as UTC"},
		{"rollback --all --to $ATHENS~1", 2, "is in the future"},
		{"rollback --all --dry-run --to $GITLOG", 0, "Roll back all publishers"},
		{"ls --at $ATHENS", 0, "warning: "},
		{"log --since $ATHENS", 0, "is in the future"},
		{"log HEAD~1..$ATHENS", 0, "is in the future"},
		{"show $ATHENS", 0, "is in the future"},
		{"log --since $DAY --until $DAY", 0, "south: publish note.txt"},
		{"log --since now --until 1h_ago", 0, "is after the end"},
		{"log --since 01/02/2026", 2, "the day or the month"},
		{"log HEAD..HEAD~2", 0, "runs backwards"},
		{"log --asn AS_64497", 0, "AS64497 gained"},
		{"show 2", 1, "write serial:2"},
		{"show north", 1, "a publisher's handle"},
		{"archive --before 90d --to folder", 1, `write "90d ago"`},
		{"diff serial_1..serial_2", 0, "gained 203.0.113.0/24"},

		{"log --hash $ROA", 0, names["SECOND"]},
		{"show $ROA", 0, names["SECOND_ROA"]},
		{"cat $ROA --decode", 0, "203.0.113.0/24"},
		{"show 0123456789ab", 1, "no SHA-256 here starts with"},
		{"verify --pin-commit 0123456789ab", 1, "short enough to be forged"},

		{"log --publisher NORTH --json", 0, `did you mean "north"?`},
		{"ls --publisher NORTH", 1, `did you mean "north"?`},
		{"diff HEAD~1 --publisher nroth", 1, `did you mean "north"?`},
		{"rollback --to HEAD~1 --publisher North", 1, `did you mean "north"?`},
		{"publisher show nort", 1, `did you mean "north"?`},
		{"publisher response NORTH", 1, `did you mean "north"?`},
		{"publisher update NORTH --max-bytes 20MB", 1, `did you mean "north"?`},
		{"publisher freeze NORTH", 1, `did you mean "north"?`},
		{"publisher thaw NORTH", 1, `did you mean "north"?`},
		{"publisher remove NORTH", 1, `did you mean "north"?`},
		{"key move NORTH --as n2", 1, `did you mean "north"?`},
		{"key move NORTH --in-place --yes", 1, `did you mean "north"?`},
		{"verify --pin-publisher NORTH=" + names["FIRST_ROA"], 1, `did you mean "north"?`},
		{"ls " + strings.Replace(names["NORTH"], "north", "NORTH", 1), 0, `did you mean "north"?`},
		{"log --uri rsync://elsewhere.example/repo/", 0, "this repository's URIs start with"},
		{"cat ${SOUTH}Note.txt", 1, `did you mean "note.txt"?`},
		{"cat $SOUTH", 1, "is a directory"},
		{"ls --publisher south --at HEAD~5", 1, "at that revision"},

		{"verify --repo http://127.0.0.1:1/journal.git", 2, `run "git clone http://127.0.0.1:1/journal.git`},
		{"log --repo data", 1, "a data directory goes in --data"},
		{"log --repo file", 1, "is a file, and a folder is needed"},
		{"status --data file", 1, "is a file, and a folder is needed"},
		{"status --data data/journal.git", 1, "the folder above it"},
		{"init --data s3://bucket/prefix" + bases, 2, "a bucket goes in --store"},
		{"init --data file/below" + bases, 1, "file is a file"},
		{"backup missing/b.tar", 1, "the folder missing does not exist"},
		{"backup s3://bucket/b.tar", 1, "is a URL"},
		{"restore --data new folder", 1, "is a folder, and a file is needed"},
		{"publisher add file", 1, "text without a whole publisher_request"},
		{"import rrdp --data watch --init --observe utf16.xml", 1, "UTF-16"},
		{"verify --served data/rrdp --tls-ca file", 1, "file: it holds no certificate"},
		{"serve --listen 8181", 1, "write 127.0.0.1:8181"},
		{"serve --tls-cert https://127.0.0.1:1/cert.pem", 2, "is a URL"},

		{"publisher remove south --adopt", 1, "nobody can adopt them; give --withdraw to"},
		{"publisher remove south --withdraw", 0, "Remove publisher south"},
		{"publisher show south", 1, "it was removed in commit"},
	} {
		if output, status := runHere(t, c.line, names); status != c.status || !strings.Contains(output, c.want) {
			t.Errorf("pubgit %s: status %d, want %d and %q in\n%s", c.line, status, c.status, c.want, output)
		}
	}
	if output, _ := runHere(t, "log --publisher south --kind import", nil); output != "No commit matches.\n" {
		t.Errorf("a publisher that was removed is no slip: %s", output)
	}
}

func TestTheDemoUsesOnlyADirectoryThatIsMeantForIt(t *testing.T) {
	real, earlier := t.TempDir(), t.TempDir()
	must.Succeed(t, os.MkdirAll(filepath.Join(earlier, "demo", "ca.json"), 0o700))
	for _, c := range []struct {
		variable, want string
		flags          []string
	}{{real, "", nil}, {real, real, []string{"--data", real}}, {earlier, earlier, nil}} {
		t.Setenv("PUBGIT_DATA", c.variable)
		var g globals
		if _, err := newParser(&g, commandsFor([]string{"demo"})).Parse(append([]string{"demo"}, c.flags...)); err != nil || g.Data != c.want {
			t.Errorf("%+v: it uses %q, %v", c, g.Data, err)
		}
	}
}

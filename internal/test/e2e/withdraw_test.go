package e2e

import (
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	. "example.org/pubgit/internal/test/kit/pubgittest"
)

func TestAnOperatorWithdrawsObjects(t *testing.T) {
	t.Parallel()
	const module = "rsync://example.net/repo/"
	site := NewSite(t).Init(module)
	site.Serve()
	data := []byte(strings.Repeat("x", 200))
	north, south := site.AddPublisher("north"), site.AddPublisher("south")
	must.Return(north.Sync(t.Context(), map[string][]byte{"a.txt": data, "b.txt": data, "old/c.txt": data}))(t)
	must.Return(south.Sync(t.Context(), map[string][]byte{"d.txt": data}))(t)
	says := func(text, want string) {
		t.Helper()
		if !strings.Contains(text, want) {
			t.Errorf("%q is not in:\n%s", want, text)
		}
	}

	for target, want := range map[string]string{
		module + "north/old": "add a final slash", module + "nobody/": "nothing is published", module: "give --yes", module + "../": "starts with a dot",
	} {
		_, messages, _ := site.Try(nil, "withdraw", target)
		says(messages, want)
	}
	says(site.Run("withdraw", module, "--dry-run"), "4 objects of 2 publishers")
	says(site.Git("show", "main:pubgit.json"), `"format": 1`)

	site.Run("withdraw", "--yes", "rsync://Example.NET/repo/north/a.txt", "--reason", "a stray")
	site.Run("withdraw", "--yes", module+"north/old/")
	left := Content{module + "north/b.txt": string(data), module + "south/d.txt": string(data)}
	site.AwaitRRDP(left)
	says(site.Git("show", "main:pubgit.json"), `"format": 3`)

	site.Pipe([]byte("y\n"), "withdraw", module)
	site.AwaitRRDP(Content{})
	says(site.Run("log", "--kind", "withdrawal", "--publisher", "south"), "Withdraw 2 objects at "+module)
	site.Run("rollback", "--all", "--to", "HEAD~1", "--yes")
	site.AwaitRRDP(left)
	says(site.Run("verify"), "Withdraw 1 object at "+module+"north/a.txt")
}

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	. "example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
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
	preview := site.Run("withdraw", module, "--dry-run")
	says(preview, "4 objects of 2 publishers")
	says(preview, "format 3")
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

func TestALargeWithdrawalIsHeld(t *testing.T) {
	t.Parallel()
	site := NewSite(t).Init(apiModule)
	site.Serve(append(site.APIFlags(), "--hold-loss", "15%")...)
	files, want := map[string][]byte{}, Content{}
	for i := range 1000 {
		name := fmt.Sprint(i, ".txt")
		files[name] = []byte(strings.Repeat(name, 40))
		want[apiModule+"north/"+name] = string(files[name])
	}
	must.Return(site.AddPublisher("north").Sync(t.Context(), files))(t)
	served := site.AwaitRRDP(want)

	wantReply(t, site.API("POST", pubd+"/delete", `{"base_uri":"`+apiModule+`"}`), 200)
	testenv.Eventually(t, "a hold", func() bool { return site.Run("log", "--kind", "hold", "--json") != "" })
	if site.Notification().Serial != served.Serial {
		t.Error("validators saw the withdrawal")
	}
	site.Run("rollback", "--held", "--yes")
	if restored := strings.Count(site.Run("ls", "--json"), "\n"); restored != len(files) {
		t.Errorf("the rollback restored %d objects", restored)
	}
}

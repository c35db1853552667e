package e2e

import (
	"bytes"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	. "example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/publish/setup"
)

func TestMoreModulesAndOtherAddresses(t *testing.T) {
	t.Parallel()
	site := NewSite(t)
	site.NotificationName = "notify.xml"
	host := "rsync://" + site.IP.String() + ":8873/"
	site.Init(host+"repo/", "--rsync-base", host+"members/", "--service-base", site.URL+"/first/").Serve()
	site.Run("address", "add-rsync", "--yes", host+"later")
	data, want := strings.Repeat("x", 200), Content{}
	publishers := map[string]*Publisher{}
	for _, module := range []string{"repo", "members", "later"} {
		publishers[module] = site.AddPublisher(module, "--base", host+module+"/ca/")
		site.Run("address", "set-service", "--yes", site.URL+"/after-"+module+"/")
	}
	for module, p := range publishers {
		must.Return(p.Sync(t.Context(), map[string][]byte{module + ".txt": []byte(data)}))(t)
		want[host+module+"/ca/"+module+".txt"] = data
	}
	if r := publishers["later"].Response; r.NotificationURI != site.URL+"/rrdp/notify.xml" || r.ServiceURI != site.URL+"/after-members/rfc8181/later/" {
		t.Errorf("the response is %+v", r)
	}
	notification := site.AwaitRRDP(want)
	testenv.Eventually(t, "another web server to find the notification", func() bool {
		onDisk, _ := os.ReadFile(filepath.Join(site.Dir, "rrdp", "notify.xml"))
		return bytes.Equal(onDisk, notification.Raw)
	})

	site.Rsyncd(site.IP.String(), "8873")
	for module := range publishers {
		testenv.Eventually(t, "the module "+module+" to have its own object alone", func() bool {
			copied := t.TempDir()
			_ = exec.Command("rsync", "-rt", host+module+"/", copied).Run() // there may be no tree yet
			return maps.Equal(must.Return(ReadTree(copied, ""))(t), Content{"ca/" + module + ".txt": data})
		})
	}
	site.Run("verify", "--served", site.URL+"/rrdp/", "--served", host+"members/", "--ca-file", site.Root)

	site.Run("key", "rotate", "bpki", "--yes")
	if response := site.Run("key", "move", "members", "--as", "next"); !strings.Contains(response, host+"members/next/") {
		t.Errorf("the successor has left its module: %s", response)
	}

	site.Run("rrdp", "hold")
	site.Run("publisher", "remove", "later", "--withdraw")
	if _, messages, status := site.Try(nil, "address", "remove-rsync", "--yes", host+"later/"); status == 0 || !strings.Contains(messages, "still has objects") {
		t.Errorf("removing a module that is held: status %d: %s", status, messages)
	}
	site.Run("rrdp", "release", "--yes")
	delete(want, host+"later/ca/later.txt")
	site.AwaitRRDP(want)
	site.Run("address", "remove-rsync", "--yes", host+"later/")
	testenv.Eventually(t, "the module's trees to go", func() bool {
		return len(must.Return(filepath.Glob(filepath.Join(site.Dir, "rsync", "modules", "*", "*")))(t)) == 1
	})
}

func TestOthersCanReachTheFilesWhateverTheUmask(t *testing.T) {
	t.Parallel()
	site := NewSite(t)
	above := filepath.Join(filepath.Dir(site.Dir), "made")
	site.Dir = filepath.Join(above, "data")
	strictly := func(args ...string) *exec.Cmd {
		cmd := site.Command(args...)
		cmd.Path, cmd.Args = testenv.Program(t, "sh"), append([]string{"sh", "-c", `umask 077; exec "$@"`, "sh"}, cmd.Args...)
		return cmd
	}
	must.Succeed(t, strictly("init", "--rsync-base", "rsync://example.net/repo/", "--rrdp-base", site.URL, "--service-base", site.URL).Run())
	Start(t, strictly("serve", "--listen", site.IP.String()+":8181", "--audit-listen", "off")).Until("the first serial", func() bool {
		_, err := os.Stat(filepath.Join(site.Dir, "rrdp", "notification.xml"))
		return err == nil
	})
	for path, want := range map[string]os.FileMode{"": 0o1, "data": 0o1, "data/rrdp": 0o5, "data/rrdp/notification.xml": 0o4, "data/keys": 0, "data/pubgit.toml": 0} {
		if got := must.Return(os.Stat(filepath.Join(above, path)))(t).Mode().Perm() & 0o7; got != want {
			t.Errorf("others have the rights %o to %q, and should have %o", got, path, want)
		}
	}
}

func TestAnImportWarnsOfADirectoryThatOthersCannotEnter(t *testing.T) {
	t.Parallel()
	site := NewSite(t)
	must.Succeed(t, os.MkdirAll(site.Dir, 0o700), os.Chmod(site.Dir, 0o700))
	if _, messages, status := site.Try(nil, "import", "krill", must.Return(filepath.Abs("../../../testdata/krill/data"))(t), "--service-base", site.URL); status != 0 || !strings.Contains(messages, "chmod o+x") {
		t.Errorf("status %d: %s", status, messages)
	}
}

func TestAHandleThatCannotBeUsedIsReplaced(t *testing.T) {
	t.Parallel()
	site := NewSite(t).Init("rsync://example.net/repo/")
	_, request := NewPublisher(t, "HANDLE")
	for i, handle := range []string{"Société Modèle (prod).2", strings.Repeat("long", 300), "a//b/", `a\b`} {
		odd := bytes.Replace(must.Return(request.Marshal())(t), []byte("HANDLE"), []byte(handle), 1)
		if _, messages, status := site.Try(odd, "publisher", "add", "-"); status == 0 || !strings.Contains(messages, "--handle") {
			t.Errorf("%q: status %d: %s", handle, status, messages)
		}
		chosen := "chosen" + strings.Repeat("-too", i)
		response := must.Return(setup.ParseRepositoryResponse([]byte(site.Pipe(odd, "publisher", "add", "-", "--handle", chosen))))(t)
		if response.Handle != chosen {
			t.Errorf("%q became %q", handle, response.Handle)
		}
		site.Run("publisher", "update", chosen, "--request", writeFile(t, odd))
	}
}

func writeFile(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	must.Succeed(t, os.WriteFile(path, content, 0o600))
	return path
}

package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
)

// pack packs a binary under a umask, and returns the tarball and the .deb.
func pack(t *testing.T, binary, umask string) (tarball, deb string) {
	t.Helper()
	testenv.Program(t, "dpkg-deb")
	dir := t.TempDir()
	testenv.Run(t, "sh", "-c", "umask "+umask+`; SOURCE_DATE_EPOCH=1700000000 ./pack "$@"`, "sh", binary, "1.2.0-rc1", runtime.GOARCH, dir)
	return filepath.Join(dir, "pubgit-1.2.0-rc1-linux-"+runtime.GOARCH+".tar.gz"), filepath.Join(dir, "pubgit_1.2.0~rc1_"+runtime.GOARCH+".deb")
}

// TestPackage packs the binary that tests share, because a release's own build
// starts from an empty cache. The script installtest covers that one.
func TestPackage(t *testing.T) {
	testenv.OnlyInCI(t)
	t.Parallel()
	testenv.Program(t, "curl")
	_, deb := pack(t, pubgittest.Binary(t), "022")
	root := t.TempDir()
	testenv.Run(t, "dpkg-deb", "--extract", deb, root)
	binary := filepath.Join(root, "usr/bin/pubgit")
	testenv.Run(t, "./rundemo", binary)

	for path, want := range map[string]string{
		"bash-completion/completions/pubgit":    testenv.Run(t, binary, "completion", "bash"),
		"zsh/vendor-completions/_pubgit":        testenv.Run(t, binary, "completion", "zsh"),
		"fish/vendor_completions.d/pubgit.fish": testenv.Run(t, binary, "completion", "fish"),
		"pubgit/alerts.yml":                     read(t, "alerts.yml"),
		"doc/pubgit/docs/monitoring.md":         read(t, manual),
		"doc/pubgit/copyright":                  "Apache License",
	} {
		if !strings.Contains(read(t, filepath.Join(root, "usr/share", path)), want) {
			t.Errorf("%s is not as it should be", path)
		}
	}
	if testenv.Run(t, "gzip", "-dc", filepath.Join(root, "usr/share/man/man1/pubgit.1.gz")) != testenv.Run(t, binary, "manpage", "--date", "1700000000") {
		t.Error("pubgit(1) is not the binary's own")
	}
	// What dpkg does not know of, it does not purge.
	if listing := testenv.Run(t, "dpkg-deb", "--contents", deb); strings.Contains(listing, "./var/") {
		t.Errorf("the package owns the data directory:\n%s", listing)
	}

	unit := filepath.Join(root, "usr/lib/systemd/system/pubgit.service")
	testenv.Run(t, "systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
	must.Succeed(t, os.WriteFile(unit, []byte(strings.Replace(read(t, unit), "/usr/bin/pubgit", binary, 1)), 0o644))
	// It has status 0 even for a setting that it does not know.
	if out := testenv.Run(t, "systemd-analyze", "verify", "--man=no", unit); strings.Contains(out, "pubgit") {
		t.Errorf("systemd-analyze verify: %s", out)
	}
}

func TestPackingIsReproducible(t *testing.T) {
	testenv.OnlyInCI(t)
	t.Parallel()
	small := testenv.Program(t, "true")
	tarball, deb := pack(t, small, "022")
	tarballAgain, debAgain := pack(t, small, "077")
	if read(t, tarball) != read(t, tarballAgain) || read(t, deb) != read(t, debAgain) {
		t.Error("two runs give different bytes")
	}
	image := func(tarball string) string { return read(t, strings.TrimSuffix(tarball, ".tar.gz")+".oci.tar") }
	if image(tarball) != image(tarballAgain) {
		t.Error("two runs give different images")
	}
	if listing := testenv.Run(t, "tar", "-tf", tarball); !strings.Contains(listing, "-linux-"+runtime.GOARCH+"/pubgit\n") {
		t.Errorf("the tarball has:\n%s", listing)
	}
	testenv.Run(t, "tar", "-tf", tarball, "--wildcards", "*/pubgit.1")
}

func TestReleaseUsage(t *testing.T) {
	t.Parallel()
	for _, args := range [][]string{{"sparc"}, {"-v", "one point two"}, {"-x"}} {
		cmd := exec.Command("../release", args...)
		if out, _ := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != 2 || len(out) == 0 {
			t.Errorf("release %v: %v: %s", args, cmd.ProcessState, out)
		}
	}
}

func TestTheMacOSTarballSaysThatItWasNotRun(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	testenv.Run(t, "env", "SOURCE_DATE_EPOCH=1700000000", "./pack", testenv.Program(t, "true"), "1.2.0", "arm64", dir, "darwin")
	listing := testenv.Run(t, "tar", "-tf", filepath.Join(dir, "pubgit-1.2.0-darwin-arm64.tar.gz"))
	if files := must.Return(os.ReadDir(dir))(t); len(files) != 1 || !strings.Contains(listing, "/NOT-RUN-ON-MACOS.txt\n") || strings.Contains(listing, ".service") {
		t.Errorf("%v, with:\n%s", files, listing)
	}
}

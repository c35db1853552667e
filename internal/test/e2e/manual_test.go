package e2e

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
)

func TestTheThreatModelNamesTestsThatExist(t *testing.T) {
	t.Parallel()
	root := os.DirFS(testenv.Root(t))
	var tests strings.Builder
	must.Succeed(t, fs.WalkDir(root, ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			tests.Write(must.Return(fs.ReadFile(root, path))(t))
		}
		return err
	}))
	page := string(must.Return(fs.ReadFile(root, "docs/security.md"))(t))
	rows := regexp.MustCompile(`(?m)^\| .* \|$`).FindAllString(page, -1)
	if len(rows) == 0 {
		t.Fatal("the threat model has no table")
	}
	for _, row := range rows {
		names := regexp.MustCompile(`\bTest[A-Z]\w*`).FindAllString(row, -1)
		if len(names) == 0 && !strings.HasSuffix(row, " | Tests |") {
			t.Errorf("no test holds %s", row)
		}
		for _, name := range names {
			if !strings.Contains(tests.String(), "func "+name+"(") {
				t.Errorf("there is no %s", name)
			}
		}
	}
}

package released

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
)

// The parts of a product's surface. Each returns its entries, which start with its name.
var parts = []struct {
	name    string
	entries func(product, *testing.T) []string
}{
	{"go", product.goAPI},
	{"command", product.commands},
	{"grammar", product.grammar},
	{"json", product.jsonFields},
	{"route", product.routes},
	{"metric", product.metrics},
	{"stored", product.storedFields},
}

// TestSurface fails for each entry of a release that today's product lacks. New
// entries are fine. So that a new method of an interface is not, an interface is
// one entry with all of its methods.
func TestSurface(t *testing.T) {
	t.Parallel()
	for _, part := range parts {
		t.Run(part.name, func(t *testing.T) {
			t.Parallel()
			offered := part.entries(today(t), t)
			forEachFolder(t, func(t *testing.T, folder string) {
				recorded := strings.Split(string(must.Return(os.ReadFile(filepath.Join(folder, "surface.txt")))(t)), "\n")
				recorded = slices.DeleteFunc(recorded, func(entry string) bool { return !strings.HasPrefix(entry, part.name+" ") })
				if len(recorded) == 0 {
					t.Fatal("nothing is recorded")
				}
				for _, entry := range recorded {
					if !isOffered(offered, entry) {
						t.Errorf("gone or changed: %s", entry)
					}
				}
			})
		})
	}
}

// isOffered lets a JSON field that could be absent be always there, and a flag that was
// required be optional.
func isOffered(offered []string, entry string) bool {
	if slices.Contains(offered, entry) || slices.Contains(offered, strings.TrimSuffix(entry, optional)) {
		return true
	}
	command, usage, _ := strings.Cut(entry, ": usage ")
	for _, word := range strings.Fields(usage) {
		if strings.HasPrefix(word, "--") && isOffered(offered, command+": usage "+strings.Replace(usage, " "+word, "", 1)) {
			return true
		}
	}
	return false
}

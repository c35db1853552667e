package failover

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/testenv"
)

func TestAStandbyConfiguresAnAddedModule(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.create("--store", store).serve()
	standby := f.joinStandby().serve()
	standby.Run("address", "add-rsync", "--yes", "rsync://rpki.example/members/")
	testenv.Eventually(t, "the standby's rsyncd.conf to have the module", func() bool {
		conf, _ := os.ReadFile(filepath.Join(standby.Dir, "rsyncd.conf"))
		return strings.Contains(string(conf), "[members]")
	})
}

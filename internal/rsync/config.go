package rsync

import (
	"fmt"
	"path"
	"path/filepath"
	"strings"

	"example.org/pubgit/journal"
)

// Config returns an rsyncd.conf that serves the trees in dir as base's module.
func Config(dir string, base journal.Base) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	// Rsync expands %NAME%, and has no way to quote a line's end.
	if strings.ContainsFunc(dir, func(c rune) bool { return c < ' ' || c == '%' }) {
		return "", fmt.Errorf("rsyncd.conf cannot name the directory %q: move it to a path without %% and control characters", dir)
	}
	return fmt.Sprintf(`# Run as root: rsync --daemon --config=THIS-FILE
# The daemon then enters the tree with chroot and reads it as "nobody".
reverse lookup = no
timeout = 300
max connections = 200
lock file = %s

[%s]
	path = %s
	comment = RPKI repository
	read only = yes
`, filepath.Join(dir, "rsyncd.lock"), path.Base(string(moduleOf(base))), filepath.Join(dir, Current)), nil
}

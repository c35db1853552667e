package rsync

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"regexp"
	"strings"

	"example.org/pubgit/journal"
)

const (
	configHead = `# Run as root: rsync --daemon --config=THIS-FILE
# The daemon then enters the tree with chroot and reads it as "nobody".
reverse lookup = no
timeout = 300
max connections = 200
lock file = %s
`
	configSection = `
[%s]
	path = %s
	comment = RPKI repository
	read only = yes
`
)

// Config returns an rsyncd.conf that serves the trees in dir, with a section for each module.
func Config(dir string, c journal.Config) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	// Rsync expands %NAME%, and has no way to quote a line's end.
	if strings.ContainsFunc(dir, func(c rune) bool { return c < ' ' || c == '%' }) {
		return "", fmt.Errorf("rsyncd.conf cannot name the directory %q: move it to a path without %% and control characters", dir)
	}
	var text strings.Builder
	fmt.Fprintf(&text, configHead, filepath.Join(dir, "rsyncd.lock"))
	for i, module := range modulesOf(c) {
		trees := dir
		if i > 0 {
			trees = filepath.Join(dir, folderOf(module))
		}
		fmt.Fprintf(&text, configSection, path.Base(string(module)), filepath.Join(trees, Current))
	}
	return text.String(), nil
}

// IsUnedited reports whether text is what [Config] has returned for dir, with any modules.
func IsUnedited(text, dir string) bool {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return false
	}
	head := regexp.QuoteMeta(fmt.Sprintf(configHead, filepath.Join(dir, "rsyncd.lock")))
	section := fmt.Sprintf(regexp.QuoteMeta(configSection), `\S+`, regexp.QuoteMeta(dir)+`(/`+modulesFolder+`/\S+)?/`+Current)
	unedited, err := regexp.MatchString(`^`+head+`(`+section+`)+$`, text)
	return err == nil && unedited
}

// CheckSections fails if an operator's own rsyncd.conf lacks a module after the first.
func CheckSections(text, dir string, c journal.Config) error {
	dir, err := filepath.Abs(dir)
	for _, module := range modulesOf(c)[1:] {
		if name := path.Base(string(module)); !strings.Contains(text, "["+name+"]") {
			err = errors.Join(err, fmt.Errorf("rsyncd.conf has been edited, so add the module [%s] yourself, with path = %s", name, filepath.Join(dir, folderOf(module), Current)))
		}
	}
	return err
}

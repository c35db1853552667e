// Package paths says what is wrong with a path that a person gave, in terms of that path
// and not of some file below it that the program went on to open.
package paths

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
)

// remote matches a URL, and ssh's USER@HOST:PATH.
var remote = regexp.MustCompile(`^(?:[A-Za-z][\w+.-]*://|[\w.-]+@[\w.-]+:)`)

// ErrRemote says that a URL was given for a path.
var ErrRemote = errors.New("is a URL, and a path on this machine is needed")

// Local returns [ErrRemote] for a URL, unless it happens to name a file.
func Local(path string) error {
	if !remote.MatchString(path) {
		return nil
	}
	if _, err := os.Lstat(path); err == nil {
		return nil
	}
	return fmt.Errorf("%.300s %w", path, ErrRemote)
}

// Folder fails unless path is a folder. If nothing is there, the error is [fs.ErrNotExist].
func Folder(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return noFolder(path)
	case errors.Is(err, syscall.ENOTDIR):
		return Folder(filepath.Dir(filepath.Clean(path)))
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%s is a file, and a folder is needed", path)
	}
	return nil
}

type noFolder string

func (n noFolder) Error() string { return "the folder " + string(n) + " does not exist" }

func (noFolder) Unwrap() error { return fs.ErrNotExist }

// Open is [os.Open] for a file that a person named.
func Open(path string) (*os.File, error) {
	if err := Local(path); err != nil {
		return nil, err
	}
	if Folder(path) == nil {
		return nil, fmt.Errorf("%s is a folder, and a file is needed", path)
	}
	return os.Open(path)
}

// Whose says who was refused and whose the path is, if err is a lack of permission for
// something of another user's. Otherwise it returns "".
func Whose(err error) string {
	refusal, ok := errors.AsType[*fs.PathError](err)
	if !ok || !errors.Is(refusal, fs.ErrPermission) {
		return ""
	}
	for path, _ := filepath.Abs(refusal.Path); ; path = filepath.Dir(path) {
		info, err := os.Stat(path)
		if err != nil && path != filepath.Dir(path) {
			continue
		}
		if err != nil {
			return ""
		}
		owner := int(info.Sys().(*syscall.Stat_t).Uid)
		if owner == os.Geteuid() {
			return ""
		}
		return fmt.Sprintf("this ran as the user %s, and %s belongs to %s", userName(os.Geteuid()), path, userName(owner))
	}
}

func userName(id int) string {
	u, err := user.LookupId(strconv.Itoa(id))
	if err != nil {
		return strconv.Itoa(id)
	}
	return u.Username
}

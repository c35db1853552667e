package durable

import (
	"io/fs"
	"os"
	"path/filepath"
)

// OpChmod is a change of permissions.
const OpChmod OpKind = "chmod"

// Chmod sets the permissions of path, which the umask cannot narrow.
func Chmod(path string, perm fs.FileMode) error {
	return do(Op{Kind: OpChmod, Path: path}, func() error { return os.Chmod(path, perm) })
}

// MkdirPublic durably makes dir, which is root or lies below it, and lets other
// users read every directory that it makes from root down.
func MkdirPublic(root, dir string) error {
	if dir != root && dir != filepath.Dir(dir) {
		if err := MkdirPublic(root, filepath.Dir(dir)); err != nil {
			return err
		}
	}
	if info, err := os.Stat(dir); err == nil && info.IsDir() && (dir == root || info.Mode().Perm()&0o055 == 0o055) {
		return nil
	}
	if err := MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return Chmod(dir, 0o755)
}

// MkdirPassable durably makes dir and the directories above it, so that other users can
// pass through those that it makes, to a public directory below.
func MkdirPassable(dir string) error {
	if _, err := os.Stat(dir); err == nil || dir == filepath.Dir(dir) {
		return nil
	}
	if err := MkdirPassable(filepath.Dir(filepath.Clean(dir))); err != nil {
		return err
	}
	if err := MkdirAll(dir, 0o755); err != nil {
		return err
	}
	info, err := os.Stat(dir)
	if err != nil || info.Mode().Perm()&0o011 == 0o011 {
		return err
	}
	return Chmod(dir, info.Mode()|0o011)
}

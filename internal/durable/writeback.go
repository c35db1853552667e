package durable

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// writeBack starts writing [from, to) to disk and waits for what came before.
func writeBack(f *os.File, from, to int64) error {
	fd := int(f.Fd())
	err := unix.SyncFileRange(fd, from, to-from, unix.SYNC_FILE_RANGE_WRITE)
	if err == nil && from > 0 {
		// This wait consumes a write error that a later fsync would have
		// reported, so it must not be dropped.
		err = unix.SyncFileRange(fd, 0, from, unix.SYNC_FILE_RANGE_WAIT_BEFORE)
	}
	if err == nil || errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return &os.PathError{Op: "write back", Path: f.Name(), Err: err}
}

func syncFS(f *os.File) error {
	if err := unix.Syncfs(int(f.Fd())); err != nil {
		return &os.PathError{Op: "syncfs", Path: f.Name(), Err: err}
	}
	return nil
}

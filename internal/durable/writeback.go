package durable

import (
	"errors"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A commit is a few syncs in a row, each of which waits behind whatever the disk
// was given first. So the writer of a large file lets them pass.
var (
	syncing  atomic.Int32
	lastSync atomic.Pointer[time.Time]
)

const (
	// syncGap is the longest pause between the syncs of one commit.
	syncGap = 300 * time.Microsecond
	// maxGiveWay keeps a large file moving while commits never stop.
	maxGiveWay = 4 * time.Millisecond
)

func syncFile(f *os.File) error {
	syncing.Add(1)
	defer syncing.Add(-1)
	defer func() { lastSync.Store(new(time.Now())) }()
	return f.Sync()
}

func giveWay() {
	for start := time.Now(); time.Since(start) < maxGiveWay; time.Sleep(syncGap) {
		if last := lastSync.Load(); syncing.Load() == 0 && (last == nil || time.Since(*last) > syncGap) {
			return
		}
	}
}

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

// freeStep is how much of a large file is freed at a time.
const freeStep = 8 << 20

// removeGently frees a large file in steps. Freeing a snapshot at once, on a disk
// that discards, holds up every sync for a tenth of a second or more.
func removeGently(path string) error {
	var f *os.File
	info, err := os.Lstat(path)
	if err == nil && info.Mode().IsRegular() && info.Size() > 4*freeStep {
		f, _ = os.OpenFile(path, os.O_WRONLY, 0)
	}
	if err := os.Remove(path); err != nil || f == nil {
		_ = f.Close()
		return err
	}
	defer f.Close()
	// Someone may still be reading it, or have another name for it. The kernel
	// grants this lease only to a file's sole user.
	var stat unix.Stat_t
	if unix.Fstat(int(f.Fd()), &stat) != nil || stat.Nlink != 0 {
		return nil
	}
	if _, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_WRLCK); err != nil {
		return nil
	}
	_, _ = unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_UNLCK)
	for size := stat.Size - freeStep; size > 0 && f.Truncate(size) == nil; size -= freeStep {
		giveWay()
	}
	return nil
}

package served

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// A tree has the hash of each file that an rsync server gave, by its URI in the journal.
type tree map[string]objstore.Hash

// These stand for the hashes of entries that are never downloaded.
var (
	notRegular = objstore.Hash{31: 1}
	tooLarge   = objstore.Hash{31: 2}
)

// rsyncPattern admits no user, and nothing that rsync or its server would expand.
var rsyncPattern = regexp.MustCompile(`^rsync://(?:\w[-\w.]*|\[[0-9a-fA-F:.]+\])(?::\d+)?/(\w[-\w.]*)/((?:[-\w+=~][-\w.+=~]*/)*)$`)

// rsyncBase returns the directory of the journal that a URI, with its final slash, is a copy
// of. A mirror may have any host, and the first module under any name.
func rsyncBase(j *journal.Journal, where string) (journal.Base, error) {
	match := rsyncPattern.FindStringSubmatch(where)
	if match == nil {
		return "", errors.New("write an rsync URI as rsync://HOST[:PORT]/MODULE/, with any directories after it")
	}
	config := j.Head().Config()
	module := config.RsyncBase.Module()
	for _, base := range config.MoreRsyncBases {
		if path.Base(string(base.Module())) == match[1] {
			module = base.Module()
		}
	}
	return module + journal.Base(match[2]), nil
}

// An allowance is how many more entries and bytes a server may send.
type allowance struct{ entries, bytes int64 }

// download runs rsync into a private folder, which it removes again. Rsync is asked
// for no links, devices, owners or modes.
func download(ctx context.Context, where string, base journal.Base, left allowance, opts Options) (_ tree, err error) {
	dir, err := os.MkdirTemp("", "pubgit-served-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	dir, err = filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	ctx, cancel := opts.withTimeout(ctx)
	defer cancel()
	cmd := exec.CommandContext(ctx, "rsync", "--recursive", "--no-motd", "--chmod=D700,F600", "--contimeout=30", "--timeout=60",
		fmt.Sprint("--max-size=", maxObjectBytes), "--info=skip1", "--out-format=entry %l", "--", where, dir+"/tree/")
	cmd.Env = append(os.Environ(), "LC_ALL=C", "RSYNC_PASSWORD=none") // so that it never asks
	// Rsync ends its own child on SIGTERM, and could not on SIGKILL.
	cmd.Cancel, cmd.WaitDelay = func() error { return cmd.Process.Signal(syscall.SIGTERM) }, 5*time.Second
	var messages firstBytes
	cmd.Stderr = &messages
	progress, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	files := tree{}
	if err := errors.Join(files.readProgress(progress, base, left), context.Cause(ctx)); err != nil {
		cancel()
		_ = cmd.Wait() // it reports only the signal
		return nil, fmt.Errorf("rsync: %w", err)
	}
	const filesVanished = 24
	if err := cmd.Wait(); err != nil && cmd.ProcessState.ExitCode() != filesVanished {
		return nil, fmt.Errorf("rsync: %w: %s", err, strings.Join(strings.Fields(string(messages)), " "))
	}
	return files, files.readFolder(dir+"/tree", base)
}

// readProgress notes the entries that rsync skips, and fails once the allowance is used up.
func (t tree) readProgress(progress io.Reader, base journal.Base, left allowance) error {
	lines := bufio.NewScanner(progress)
	for lines.Scan() {
		line := lines.Text()
		left.entries--
		left.bytes -= int64(len(line))
		if name, ok := strings.CutPrefix(line, `skipping non-regular file "`); ok {
			t[string(base)+strings.TrimSuffix(name, `"`)] = notRegular
		} else if name, ok := strings.CutSuffix(line, " is over max-size"); ok {
			t[string(base)+name] = tooLarge
		} else if size, err := strconv.ParseUint(strings.TrimPrefix(line, "entry "), 10, 32); err == nil {
			left.bytes -= int64(size)
		}
		if left.entries < 0 || left.bytes < 0 {
			return errors.New("the tree is far larger than the journal's")
		}
	}
	return lines.Err()
}

func (t tree) readFolder(dir string, base journal.Base) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		uri := string(base) + strings.TrimPrefix(path, dir+"/")
		if !entry.Type().IsRegular() {
			t[uri] = notRegular
			return nil
		}
		t[uri], err = hashFile(path)
		return err
	})
}

func hashFile(path string) (objstore.Hash, error) {
	file, err := os.Open(path)
	if err != nil {
		return objstore.Hash{}, err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return objstore.Hash(hash.Sum(nil)), err
}

// firstBytes keeps the start of what is written to it.
type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), 600-len(*b))]...)
	return len(p), nil
}

// Package tokens reads the file of the admin API's bearer tokens.
//
// The file is read at every use, so a token works for exactly as long as the file has it. No
// earlier version is ever fallen back on, and no token is ever in an error or the log.
package tokens

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
)

const maxFileBytes = 64 << 10

// A File is a token file that may change at any time.
type File struct {
	path string
	log  *slog.Logger

	mu sync.Mutex
	// version is the hash of the contents, or the error, that tokens came from.
	version string
	tokens  []token
}

// Open fails unless the file can be read, and every line is sound. It may have no token: that
// is how all are revoked, and no reason to keep the server down.
func Open(path string, log *slog.Logger) (*File, error) {
	data, err := read(path)
	if err != nil {
		return nil, err
	}
	if _, problems := parse(data); problems != nil {
		return nil, fmt.Errorf("%s: %w", path, problems[0])
	}
	if info, err := os.Stat(path); err == nil && info.Mode().Perm()&0o006 != 0 {
		log.Warn("the API's token file is open to other users; give it mode 600 or 640", "file", path)
	}
	f := &File{path: path, log: log}
	f.current()
	return f, nil
}

func read(path string) ([]byte, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, errors.New(path + " is not a plain file, which could be read again when it changes")
	case info.Size() > maxFileBytes:
		return nil, fmt.Errorf("%s is over %d bytes, too large to be the right file", path, maxFileBytes)
	}
	return os.ReadFile(path)
}

// current returns the tokens that the file has now, and logs once what a change did.
func (f *File) current() []token {
	f.mu.Lock()
	defer f.mu.Unlock()
	data, err := read(f.path)
	version := fmt.Sprint(sha256.Sum256(data), err)
	if version == f.version {
		return f.tokens
	}
	tokens, problems := parse(data)
	f.version, f.tokens = version, tokens
	if err != nil {
		f.log.Error("the API refuses every token until its token file can be read", "error", err)
		return nil
	}
	if problems != nil {
		f.log.Error("ignoring lines of the API's token file", "file", f.path, "lines", len(problems), "first", problems[0])
	}
	if tokens == nil {
		f.log.Warn("the API refuses every token, as its token file has none", "file", f.path)
		return nil
	}
	var names []string
	for _, t := range tokens {
		names = append(names, t.name)
	}
	f.log.Info("read the API's tokens", "names", names)
	return tokens
}

// Count returns how many tokens are accepted now.
func (f *File) Count() int { return len(f.current()) }

// The refusals of [File.NameOf].
var (
	ErrUnknown = errors.New("the bearer token is not one that this server accepts")
	ErrNone    = errors.New("the server has no usable token at the moment; its log says why")
)

// NameOf returns the name of a token. The time that it takes says nothing of any token's
// content or length.
func (f *File) NameOf(secret string) (name string, err error) {
	tokens := f.current()
	if tokens == nil {
		return "", ErrNone
	}
	hash := sha256.Sum256([]byte(secret))
	for _, t := range tokens {
		if subtle.ConstantTimeCompare(t.hash[:], hash[:]) == 1 {
			name = t.name
		}
	}
	if name == "" {
		return "", ErrUnknown
	}
	return name, nil
}

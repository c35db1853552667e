// Package compat knows what makes a validator drop a whole repository, and so
// what one publisher must not do to the others.
//
// The figures are from the source of rpki-client 8.2 and FORT 1.5.4, which
// Debian 12 ships. The rules apply to what is published anew: whatever is stored
// can be read, replaced and withdrawn.
package compat

import (
	"errors"
	"fmt"
	"iter"
	"path"
	"strings"

	"example.org/pubgit/journal"
)

const (
	// MinObjectBytes is the least that recent versions of rpki-client take, and
	// MaxObjectBytes the most that 8.2 does.
	MinObjectBytes = 100
	MaxObjectBytes = 3_999_999
	// MaxURILength leaves room for a cache's own directories within the 1,024
	// bytes that a path has on OpenBSD and macOS.
	MaxURILength = 900

	// FORTMaxFileBytes and RPKIClientMaxFileBytes are the largest snapshots that
	// those validators download. Only FORT's can be changed.
	FORTMaxFileBytes       = 1_000_000_000
	RPKIClientMaxFileBytes = 2 << 30
)

// The ways to break the [Rules].
var (
	ErrTooSmall = errors.New("the object is too small")
	ErrTooLarge = errors.New("the object is too large")
	ErrTooLong  = errors.New("the URI is too long")
	ErrName     = errors.New("validators could stumble over the name")
)

// Rules are the bounds on one object.
type Rules struct {
	MinObjectBytes, MaxObjectBytes int64
	MaxURILength                   int
	// AnyNames turns off the rules on the names of files and directories.
	AnyNames bool
}

// Defaults returns the rules that are safe for every known validator.
func Defaults() Rules {
	return Rules{MinObjectBytes: MinObjectBytes, MaxObjectBytes: MaxObjectBytes, MaxURILength: MaxURILength}
}

// isFileName divides all names into those for files, which end in an extension
// that starts with a letter, and those for directories.
//
// Validators keep objects as files, and fail when a name in their cache turns
// from one into the other. No order of queries, serials or rollbacks can do that
// to a name that only ever fits one. It also gives each URI the dot without
// which FORT crashes.
func isFileName(name string) bool {
	extension := strings.TrimPrefix(path.Ext(name), ".")
	if extension == "" || !isLetter(rune(extension[0])) {
		return false
	}
	return !strings.ContainsFunc(extension, func(c rune) bool { return !isLetter(c) && (c < '0' || c > '9') })
}

func isLetter(c rune) bool { return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' }

// directoriesOf returns the directories above uri and below base, each as a URI
// without its final slash. An empty base stands for the rsync module.
func directoriesOf(uri journal.URI, base journal.Base) iter.Seq[journal.URI] {
	const slashesInModule = len("//") + 2
	return func(yield func(journal.URI) bool) {
		slashes := 0
		for i := range len(uri) {
			if uri[i] != '/' {
				continue
			}
			slashes++
			if slashes > slashesInModule && i >= len(base) && !yield(uri[:i]) {
				return
			}
		}
	}
}

func (r Rules) checkSize(size int64) error {
	const text = "%w: it has %d bytes, and an object must have from %d to %d"
	switch {
	case size < r.MinObjectBytes:
		return fmt.Errorf(text, ErrTooSmall, size, r.MinObjectBytes, r.MaxObjectBytes)
	case size > r.MaxObjectBytes:
		return fmt.Errorf(text, ErrTooLarge, size, r.MinObjectBytes, r.MaxObjectBytes)
	}
	return nil
}

// checkURI checks a URI below base. It lets a directory that exists be misnamed.
func (r Rules) checkURI(uri journal.URI, base journal.Base, exists func(dir journal.URI) bool) error {
	if len(uri) > r.MaxURILength {
		return fmt.Errorf("%w: it has %d characters, and the limit is %d", ErrTooLong, len(uri), r.MaxURILength)
	}
	if r.AnyNames {
		return nil
	}
	if !isFileName(uri.Name()) {
		return fmt.Errorf("%w: a file's name must end in an extension, such as .roa", ErrName)
	}
	for dir := range directoriesOf(uri, base) {
		if isFileName(dir.Name()) && !exists(dir) {
			return fmt.Errorf("%w: the directory %q must not end in an extension, as files do", ErrName, dir.Name())
		}
	}
	return nil
}

// fault returns the rule that a stored object below base breaks, or nil.
func (r Rules) fault(uri journal.URI, base journal.Base, size int64) error {
	if err := r.checkSize(size); err != nil {
		return err
	}
	return r.checkURI(uri, base, func(journal.URI) bool { return false })
}

// CheckSize checks an object that would replace whatever s has at uri. A stored
// object that is out of bounds may be replaced by an object that is no further out,
// because a manifest that could not be replaced would expire.
func (r Rules) CheckSize(s *journal.State, uri journal.URI, size int64) error {
	fault := r.checkSize(size)
	if fault == nil {
		return nil
	}
	old, ok, err := s.Lookup(uri)
	if err != nil {
		return err
	}
	if !ok {
		return fault
	}
	_, oldSize, err := old.Stat()
	if err != nil {
		return err
	}
	if oldSize == 0 && isLost(old) {
		return fault
	}
	if size < min(oldSize, r.MinObjectBytes) || size > max(oldSize, r.MaxObjectBytes) {
		return fault
	}
	return nil
}

// CheckBase refuses a new base with a directory that could have been, or come to
// be, a file of the publisher above it.
func (r Rules) CheckBase(s *journal.State, base journal.Base) error {
	if r.AnyNames {
		return nil
	}
	top, _ := s.Config().RsyncBaseOf(journal.URI(base)) // the journal refuses a base without one
	for dir := range directoriesOf(journal.URI(base), top) {
		if !isFileName(dir.Name()) || isDirectory(s, dir) {
			continue
		}
		owner, err := s.Owner(dir)
		if err != nil {
			return err
		}
		if owner != "" {
			return fmt.Errorf("%w: %q could be a file of the publisher %s, so choose a base without an extension", ErrName, dir.Name(), owner)
		}
	}
	return nil
}

// isDirectory is false for a directory that cannot be read, so that a doubt leads
// to a refusal.
func isDirectory(s *journal.State, dir journal.URI) bool {
	for _, err := range s.Objects(journal.Base(dir) + "/") {
		return err == nil
	}
	return false
}

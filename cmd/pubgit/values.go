package main

import (
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"example.org/pubgit/internal/audit/history"
	"example.org/pubgit/internal/text/amount"
	"example.org/pubgit/internal/text/phrase"
	"example.org/pubgit/internal/text/when"
)

// This file has the kinds of value that only commands take. The settings package has the
// rest, and TestEveryFlagTakesItsKindOfValue holds each flag to its kind.

// A doubter is a value that may not mean what its user thinks.
type doubter interface{ doubts() []string }

// warnOfDoubts says how the values on a command line were read, where that could surprise.
func (e *env) warnOfDoubts(parsed *kong.Context) {
	for _, given := range parsed.Path {
		value := given.Positional
		if given.Flag != nil {
			value = given.Flag.Value
		}
		if value == nil {
			continue
		}
		if d, ok := value.Target.Interface().(doubter); ok {
			e.warn(d.doubts()...)
		}
	}
}

// A moment is a time as it was typed, or "" for none.
type moment string

func (m *moment) UnmarshalText(text []byte) error {
	*m = moment(text)
	if *m == "" {
		return nil
	}
	_, err := when.Read(string(text), time.Now())
	return err
}

// reading is zero unless m is a time.
func (m moment) reading() when.Reading {
	r, _ := when.Read(string(m), time.Now())
	return r
}

func (m moment) doubts() []string {
	if doubt := m.reading().Doubt(); doubt != "" {
		return []string{doubt}
	}
	return nil
}

// A revision names a commit, as it was typed.
type revision string

var (
	revisionSteps = regexp.MustCompile(`(~\d*|\^)*\s*$`)
	commitPrefix  = regexp.MustCompile(`^\s*[0-9a-fA-F]+$`)
)

// moment returns the time in a revision, if it has one, and the steps back that follow.
func (r revision) moment() (m moment, steps string) {
	steps = revisionSteps.FindString(string(r))
	name := strings.TrimSuffix(string(r), steps)
	if commitPrefix.MatchString(name) {
		return "", steps // 20260131 may be either
	}
	return moment(name), steps
}

// portable returns the revision with any time in UTC, since a server may be in another zone.
func (r revision) portable() string {
	m, steps := r.moment()
	if t := m.reading().Time; !t.IsZero() {
		return phrase.Stamp(t) + steps
	}
	return string(r)
}

func (r revision) doubts() []string {
	m, _ := r.moment()
	return m.doubts()
}

// A revisionRange is a revision, or A..B.
type revisionRange string

func (r revisionRange) ends() (from, to revision, isRange bool) {
	a, b, isRange := strings.Cut(string(r), "..")
	return revision(a), revision(b), isRange
}

func (r revisionRange) portable() string {
	from, to, isRange := r.ends()
	if !isRange {
		return from.portable()
	}
	return from.portable() + ".." + to.portable()
}

func (r revisionRange) doubts() []string {
	from, to, _ := r.ends()
	return append(from.doubts(), to.doubts()...)
}

// An objectHash is an object's SHA-256, or the start of it.
type objectHash string

func (h *objectHash) UnmarshalText(text []byte) error {
	*h = objectHash(strings.TrimSpace(string(text)))
	if !history.StartsHash(string(*h)) {
		return fmt.Errorf("%.80q is not a SHA-256 of 64 hex digits, or its first 8 or more", text)
	}
	return nil
}

// An rsyncName is the rsync URI of an object, a directory or a whole host.
type rsyncName string

func (n *rsyncName) UnmarshalText(text []byte) error {
	*n = rsyncName(strings.TrimSpace(string(text)))
	if !history.IsURI(string(*n)) {
		return fmt.Errorf("%.200q is not an rsync URI, such as rsync://rpki.example/repo/north/", text)
	}
	return nil
}

// decodeOwnSize reads a publisher's own limit on bytes. That was once a plain number,
// so it is read as one first: 0x400 and 010 keep their meaning.
func decodeOwnSize(ctx *kong.DecodeContext, target reflect.Value) error {
	var text string
	if err := ctx.Scan.PopValueInto("size", &text); err != nil {
		return err
	}
	n, err := amount.Count(text)
	if err != nil {
		n, err = amount.Size(text)
	}
	target.Set(reflect.ValueOf(&n))
	return err
}

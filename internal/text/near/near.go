// Package near finds the name that a mistyped one was meant for.
package near

import (
	"slices"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

const mostShown = 5

// Misses returns the names that are nearest to an unknown one, in order. Those are the
// ones that differ only in case or in - for _ or, failing that, those that start with it
// or are a slip of the finger away.
func Misses[Name ~string](unknown Name, names []Name) []Name {
	typed := fold(string(unknown))
	// In a short name, two slips make another name.
	mostSlips := min(len(typed)/3, 2)
	var same, like []Name
	for _, name := range names {
		folded := fold(string(name))
		switch {
		case folded == typed:
			same = append(same, name)
		case typed != "" && strings.HasPrefix(folded, typed), strings.HasSuffix(folded, "/"+typed), within(mostSlips, typed, folded):
			like = append(like, name)
		}
	}
	if len(same) > 0 {
		like = same
	}
	slices.Sort(like)
	return like
}

func fold(name string) string { return strings.ReplaceAll(strings.ToLower(name), "_", "-") }

// within counts two swapped letters as one slip.
func within(slips int, a, b string) bool {
	if len(a) > len(b)+slips || len(b) > len(a)+slips {
		return false
	}
	for i := 1; slips > 0 && len(a) == len(b) && i < len(a); i++ {
		if a[i-1] != b[i-1] {
			if a[i-1] == b[i] && a[i] == b[i-1] && a[i+1:] == b[i+1:] {
				return true
			}
			break
		}
	}
	return levenshtein.ComputeDistance(a, b) <= slips
}

// Hint returns `; did you mean "west"?`, to end an error with, or "" if no name is near.
func Hint[Name ~string](unknown Name, names []Name) string {
	misses := Misses(unknown, names)
	var quoted []string
	for _, name := range misses[:min(len(misses), mostShown)] {
		quoted = append(quoted, strconv.Quote(string(name)))
	}
	switch {
	case len(misses) == 0:
		return ""
	case len(misses) == 1:
		return "; did you mean " + quoted[0] + "?"
	case len(misses) > mostShown:
		quoted = append(quoted, "or "+strconv.Itoa(len(misses)-mostShown)+" more")
	}
	return "; did you mean one of " + strings.Join(quoted, ", ") + "?"
}

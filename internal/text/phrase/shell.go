package phrase

import (
	"regexp"
	"strings"
)

var plainWord = regexp.MustCompile(`^[-\w./]+$`)

// ShellWord quotes a word of a command, if a shell needs that.
func ShellWord(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

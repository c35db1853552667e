package bucket

import (
	"fmt"
	"regexp"
	"strings"
)

// A URL names a folder of a bucket: s3://BUCKET or s3://BUCKET/PREFIX.
type URL struct {
	bucket string
	prefix string // empty, or ending in a slash
}

// longestName bounds a bucket's name, a part of a prefix, and a note's name. In a
// pattern, such a count would be compiled at the start of every command.
const longestName = 255

var (
	bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]+$`)
	prefixPart = regexp.MustCompile(`^[A-Za-z0-9_=+-][A-Za-z0-9._=+-]*$`)
)

// ParseURL reads a URL, whose final slash is optional.
func ParseURL(s string) (URL, error) {
	rest, ok := strings.CutPrefix(s, "s3://")
	parts := strings.Split(strings.TrimSuffix(rest, "/"), "/")
	if !ok || len(parts[0]) > longestName || !bucketName.MatchString(parts[0]) {
		return URL{}, fmt.Errorf("%q is not of the form s3://BUCKET/PREFIX; the endpoint and the credentials come from the AWS_* variables", s)
	}
	u := URL{bucket: parts[0]}
	for _, part := range parts[1:] {
		if len(part) > longestName || !prefixPart.MatchString(part) {
			return URL{}, fmt.Errorf("%q: each part of the prefix must be of letters, digits and ._=+- and not start with a dot", s)
		}
		u.prefix += part + "/"
	}
	return u, nil
}

func (u URL) String() string { return strings.TrimSuffix("s3://"+u.bucket+"/"+u.prefix, "/") }

// contains reports whether v is the folder u, or lies inside it.
func (u URL) contains(v URL) bool {
	return u.bucket == v.bucket && strings.HasPrefix(v.prefix, u.prefix)
}

// MarshalText implements [encoding.TextMarshaler].
func (u URL) MarshalText() ([]byte, error) { return []byte(u.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (u *URL) UnmarshalText(text []byte) (err error) {
	*u, err = ParseURL(string(text))
	return err
}

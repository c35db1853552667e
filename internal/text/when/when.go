// Package when reads the times that people type, or paste from date, git log and the like.
// A time without a zone is UTC, so that it means the same to the server and to everyone
// who asks.
package when

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"example.org/pubgit/internal/text/amount"
	"example.org/pubgit/internal/text/phrase"
)

// A Reading is what a text was taken to mean.
type Reading struct {
	// Time is in UTC. For a day without a time of day, it is the day's first second,
	// and Last is its last. Otherwise the two are equal.
	Time, Last time.Time

	text string
	now  time.Time
	// zoneless says that UTC was assumed.
	zoneless bool
	// capitalM says that M was taken for minutes, as it has been in every release.
	capitalM bool
}

// ErrUnclear is wrapped by the refusal of what is a time, but leaves open which.
var ErrUnclear = errors.New("is unclear")

var errNoTime = errors.New(`is not a time such as 2026-01-31T12:00Z, "2h ago" or "last tuesday 14:00 +02:00"`)

// Parse returns the [Reading.Time] of a text.
func Parse(text string, now time.Time) (time.Time, error) {
	r, err := Read(text, now)
	return r.Time, err
}

// Read reads a time. The zone of now is the one that "local" means.
func Read(text string, now time.Time) (Reading, error) {
	s := strings.Join(strings.Fields(text), " ")
	r := Reading{text: s, now: now}
	s, remark := cutRemark(label.ReplaceAllString(s, ""), now)
	if t, ok := instant(strings.ToLower(s), now.UTC()); ok {
		r.Time, r.Last, r.capitalM = t, t, amount.HasCapitalM(s)
		return r, nil
	}
	if _, isLength := amount.ParseSpan(s); isLength {
		return Reading{}, fmt.Errorf("%.80q is a length of time; write %.90q", text, s+" ago")
	}
	if err := r.readCalendar(s); err != nil {
		return Reading{}, fmt.Errorf("%.80q %w", text, err)
	}
	if r.zoneless && remark != "" && !strings.HasSuffix(remark, " ago") {
		return Reading{}, fmt.Errorf("%.80q %w: %.60q is not a known zone; write an offset, such as +02:00", text, ErrUnclear, remark)
	}
	return r, nil
}

// cutRemark takes off a remark such as "(3 minutes ago)". A zone in brackets stays, without them.
func cutRemark(s string, now time.Time) (rest, remark string) {
	m := remarked.FindStringSubmatch(s)
	if m == nil {
		return s, ""
	}
	if isZone(m[2], now) {
		return m[1] + " " + m[2], ""
	}
	return m[1], m[2]
}

var (
	// label is git log's.
	label    = regexp.MustCompile(`^(?i:author|commit)?(?i:date): ?`)
	remarked = regexp.MustCompile(`^(.*) \(([^()]*)\)$`)
	// unixTime is as "date +%s" or git's raw format has it.
	unixTime = regexp.MustCompile(`^(?:@(\d+)|([1-9]\d{9}))(?:\.\d+)?(?: [+-]\d{4})?$`)
)

// instant reads the times that need no zone.
func instant(s string, now time.Time) (time.Time, bool) {
	if s == "now" {
		return now, true
	}
	if m := unixTime.FindStringSubmatch(s); m != nil {
		seconds, err := strconv.ParseInt(cmp.Or(m[1], m[2]), 10, 36)
		return time.Unix(seconds, 0).UTC(), err == nil
	}
	length, isAgo := strings.CutSuffix(s, " ago")
	span, ok := amount.ParseSpan(length)
	return now.AddDate(0, -span.Months, 0).Add(-span.Fixed), isAgo && ok
}

// Future reports whether the time is yet to come.
func (r Reading) Future() bool { return r.Time.After(r.now) }

// Doubt says how the text was read if that may not be what was meant, and is otherwise "".
func (r Reading) Doubt() string {
	_, localOffset := r.Time.In(r.now.Location()).Zone()
	advice := "for another zone, add it, such as +02:00"
	if localOffset != 0 {
		advice = fmt.Sprintf("for this machine's time, write %.90q", r.text+" local")
	}
	read, now := phrase.Stamp(r.Time), phrase.Stamp(r.now)
	switch {
	case r.capitalM:
		return fmt.Sprintf("%.80q was read in minutes, as %s; for months, write mo", r.text, read)
	case r.Future() && r.zoneless:
		return fmt.Sprintf("%.80q is in the future: it has no zone, so it was read as UTC, %s, and it is now %s; %s", r.text, read, now, advice)
	case r.Future():
		return fmt.Sprintf("%.80q is in the future: it was read as %s, and it is now %s", r.text, read, now)
	case r.zoneless && localOffset != 0 && r.Time.Equal(r.Last):
		return fmt.Sprintf("%.80q has no zone, so it was read as UTC, %s; %s", r.text, read, advice)
	}
	return ""
}

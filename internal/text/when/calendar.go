package when

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// respellings make each of the date, the time of day and the zone a word of its own.
var respellings = []struct {
	pattern *regexp.Regexp
	with    string
}{
	{regexp.MustCompile(`(:\d\d),(\d)`), "$1.$2"},                                       // date -Ins
	{regexp.MustCompile(`^(\d{8})[Tt](\d\d)(\d\d)(\d\d)`), "$1 $2:$3:$4"},               // ISO 8601's basic form
	{regexp.MustCompile(`(\d)[Tt_](\d)`), "$1 $2"},                                      // RFC 3339
	{regexp.MustCompile(`(/\d{4}):`), "$1 "},                                            // a web server's log
	{regexp.MustCompile(`(?i)(\d) ?([ap])\.?m\b\.?`), "${1}${2}m"},                      // 2:30 p.m.
	{regexp.MustCompile(`(?i)(:\d\d(?:\.\d+)?)(z\b|utc\b|[+-]\d)`), "$1 $2"},            // 12:00Z
	{regexp.MustCompile(`(?i)\b(\d\d?)(?:st|nd|rd|th)\b|[,\[\]]|\b(?:at|on)\b`), "$1 "}, // what adds nothing
}

// readCalendar reads a date, a time of day and a zone, in any order. One of the first two is needed.
func (r *Reading) readCalendar(s string) error {
	for _, respelling := range respellings {
		s = respelling.pattern.ReplaceAllString(s, respelling.with)
	}
	var dateWords, zoneWords []string
	var clocks []time.Time
	for word := range strings.FieldsSeq(s) {
		if clock, ok := parseAny(clockLayouts, strings.ToUpper(word)); ok {
			clocks = append(clocks, clock)
		} else if isZone(word, r.now) {
			zoneWords = append(zoneWords, word)
		} else {
			dateWords = append(dateWords, strings.ToLower(word))
		}
	}
	if len(clocks) > 1 || len(clocks)+len(dateWords) == 0 {
		return errNoTime
	}
	zone, err := zoneOf(zoneWords, r.now)
	if err != nil {
		return err
	}
	date, err := dateOf(dateWords, r.now.In(zone))
	if err != nil {
		return err
	}
	r.zoneless = len(zoneWords) == 0
	year, month, day := date.Date()
	if len(clocks) == 0 {
		r.Time = time.Date(year, month, day, 0, 0, 0, 0, zone).UTC()
		r.Last = time.Date(year, month, day+1, 0, 0, -1, 0, zone).UTC()
		return nil
	}
	hour, minute, second := clocks[0].Clock()
	r.Time, err = inZone(time.Date(year, month, day, hour, minute, second, clocks[0].Nanosecond(), time.UTC), zone)
	r.Last = r.Time
	return err
}

// inZone returns the time, in UTC, at which a zone's clocks show what wall does. When they are
// changed there is none, or there are two, and [time.Date] would choose without a word.
func inZone(wall time.Time, zone *time.Location) (time.Time, error) {
	var found []time.Time
	for _, days := range []int{-2, 2} {
		_, nearby := wall.AddDate(0, 0, days).In(zone).Zone()
		t := wall.Add(-time.Duration(nearby) * time.Second)
		if _, actual := t.In(zone).Zone(); actual == nearby {
			found = append(found, t)
		}
	}
	if len(found) == 0 {
		return wall, fmt.Errorf("%w: the clocks were put forward over that time; write an offset, such as +02:00", ErrUnclear)
	}
	if first, last := found[0].In(zone), found[len(found)-1].In(zone); !first.Equal(last) {
		return wall, fmt.Errorf("%w: the clocks were put back, and showed it twice; write %s or %s", ErrUnclear, first.Format("15:04 -07:00"), last.Format("15:04 -07:00"))
	}
	return found[0], nil
}

var (
	clockLayouts = []string{"15:04:05", "15:04", "3:04:05PM", "3:04PM", "3PM"}
	dateLayouts  = []string{
		"2006-1-2", "2006/1/2", "20060102", "2.1.2006", "2/Jan/2006", "2-Jan-2006",
		"Jan 2 2006", "2 Jan 2006", "January 2 2006", "2 January 2006",
	}
	dayOrMonthFirst = regexp.MustCompile(`^\d\d?[/-]\d\d?([/-]\d+)?$`)
)

func parseAny(layouts []string, s string) (time.Time, bool) {
	for _, layout := range layouts {
		if t, err := time.Parse(layout, s); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}

// dateOf returns a time whose year, month and day are those that the words name.
func dateOf(words []string, today time.Time) (time.Time, error) {
	name := strings.Join(words, " ")
	if days, ok := map[string]int{"": 0, "today": 0, "yesterday": -1, "tomorrow": 1}[name]; ok {
		return today.AddDate(0, 0, days), nil
	}
	if weekday, ok := weekdayOf(strings.TrimPrefix(name, "last ")); ok {
		return today.AddDate(0, 0, -1-int(today.Weekday()-weekday+6)%7), nil
	}
	i := slices.IndexFunc(words, func(word string) bool {
		_, isWeekday := weekdayOf(word)
		return isWeekday
	})
	if i < 0 {
		return parseDate(name, today)
	}
	weekday, _ := weekdayOf(words[i])
	date, err := parseDate(strings.Join(slices.Delete(words, i, i+1), " "), today)
	if err == nil && date.Weekday() != weekday {
		return today, fmt.Errorf("%w: %s is a %s", ErrUnclear, date.Format(time.DateOnly), date.Weekday())
	}
	return date, err
}

func parseDate(name string, today time.Time) (time.Time, error) {
	if date, ok := parseAny(dateLayouts, name); ok {
		return date, nil
	}
	// Syslog leaves out the year. A day ahead is more likely another zone's than last year's.
	for year := today.Year(); year >= today.Year()-1; year-- {
		if date, ok := parseAny(dateLayouts, fmt.Sprint(name, " ", year)); ok && date.Before(today.AddDate(0, 0, 2)) {
			return date, nil
		}
	}
	if dayOrMonthFirst.MatchString(name) {
		return today, fmt.Errorf("%w: the day or the month may come first; write it as 2026-01-31", ErrUnclear)
	}
	return today, errNoTime
}

func weekdayOf(word string) (time.Weekday, bool) {
	for day := time.Sunday; day <= time.Saturday; day++ {
		if name := strings.ToLower(day.String()); word == name || word == name[:3] {
			return day, true
		}
	}
	return 0, false
}

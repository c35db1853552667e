package amount

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strings"
	"time"
)

const day = 24 * time.Hour

// A Span is a length of time. Its months are apart, since their length depends on the date.
type Span struct {
	Months int
	Fixed  time.Duration
}

var units = map[string]Span{
	"ms": {Fixed: time.Millisecond}, "msec": {Fixed: time.Millisecond}, "millisecond": {Fixed: time.Millisecond},
	"s": {Fixed: time.Second}, "sec": {Fixed: time.Second}, "second": {Fixed: time.Second},
	"m": {Fixed: time.Minute}, "min": {Fixed: time.Minute}, "minute": {Fixed: time.Minute},
	"h": {Fixed: time.Hour}, "hr": {Fixed: time.Hour}, "hour": {Fixed: time.Hour},
	"d": {Fixed: day}, "day": {Fixed: day},
	"w": {Fixed: 7 * day}, "wk": {Fixed: 7 * day}, "week": {Fixed: 7 * day},
	"mo": {Months: 1}, "month": {Months: 1},
	"y": {Months: 12}, "yr": {Months: 12}, "year": {Months: 12},
}

// spanPart is a number with its unit, and what may join it to the next.
var spanPart = regexp.MustCompile(`^(?:(\d+(?:\.\d+)?) ?|an? )([a-z]+)(?:,? and |, | )?`)

const mostMonths = 12 * 290 // a time.Duration holds no more

// ParseSpan reads "90s", "1d12h", "1.5 hours", "an hour" or "1 year, 2 months", in any case.
func ParseSpan(text string) (total Span, ok bool) {
	s := strings.ToLower(tidy(text))
	fixed, months := new(big.Rat), new(big.Rat)
	for first := true; first || s != ""; first = false {
		m := spanPart.FindStringSubmatch(s)
		if m == nil {
			return total, false
		}
		unit, known := units[m[2]]
		if !known && len(m[2]) > 2 {
			unit, known = units[strings.TrimSuffix(m[2], "s")]
		}
		if !known {
			return total, false
		}
		n, isNumber := new(big.Rat).SetString(m[1])
		if !isNumber {
			n = big.NewRat(1, 1)
		}
		fixed.Add(fixed, new(big.Rat).Mul(n, big.NewRat(int64(unit.Fixed), 1)))
		months.Add(months, n.Mul(n, big.NewRat(int64(unit.Months), 1)))
		s = s[len(m[0]):]
	}
	nanoseconds := new(big.Int).Quo(fixed.Num(), fixed.Denom())
	if !nanoseconds.IsInt64() || !months.IsInt() || months.Cmp(big.NewRat(mostMonths, 1)) > 0 {
		return total, false
	}
	return Span{int(months.Num().Int64()), time.Duration(nanoseconds.Int64())}, true
}

var capitalM = regexp.MustCompile(`\d ?M\b`)

// HasCapitalM reports whether a length of time has the unit that some read as minutes, and others as months.
func HasCapitalM(text string) bool { return capitalM.MatchString(text) }

// Duration reads Go's durations, and all that [ParseSpan] does. A month is 30 days, and a year 365.
func Duration(text string) (time.Duration, error) {
	s := tidy(text)
	if d, err := time.ParseDuration(s); err == nil {
		return d, nil
	}
	if _, err := time.ParseDuration(s + "s"); err == nil && strings.Trim(s, "0123456789.") == "" {
		return 0, fmt.Errorf("%.80q has no unit; write %[2]ss, %[2]sm, %[2]sh or %[2]sd", text, s)
	}
	if HasCapitalM(s) {
		return 0, fmt.Errorf("%.80q could be minutes or months; write m or mo", text)
	}
	span, ok := ParseSpan(s)
	months := time.Duration(span.Months/12*365+span.Months%12*30) * day
	if !ok || span.Fixed > math.MaxInt64-months {
		return 0, refuse(text, "a duration such as 30s, 10m, 1h30m or 7d")
	}
	return months + span.Fixed, nil
}

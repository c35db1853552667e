// Package amount reads the sizes, counts, rates, shares and durations that people
// type. There is one parser for each, for flags, variables, settings and forms alike.
//
// Each first tries the spelling that releases have always taken, so that it keeps its
// meaning. What could mean two things, such as 1,5GB, is refused.
package amount

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// grouped matches a number whose thousands are set apart, and whatever follows it.
var grouped = regexp.MustCompile(`^([1-9]\d?\d?(?:[, _'’]\d\d\d)+)(\D.*)?$`)

// tidy trims a value, and makes every kind of space a plain one.
func tidy(text string) string { return strings.Join(strings.Fields(text), " ") }

// ungroup turns 1,000,000 into 1000000. A single comma before a unit stays, to be
// refused: 1,500GB is a fraction in much of the world.
func ungroup(s string) string {
	m := grouped.FindStringSubmatch(s)
	if m == nil || strings.Count(m[1], ",") == 1 && m[2] != "" {
		return s
	}
	return strings.NewReplacer(",", "", " ", "", "_", "", "'", "", "’", "").Replace(m[1]) + m[2]
}

// refuse says what was expected, and names a comma, which is hard to see as the cause.
func refuse(text, expected string) error {
	if strings.Contains(text, ",") {
		return fmt.Errorf("%.80q is not %s; write a fraction with a point, not a comma", text, expected)
	}
	return fmt.Errorf("%.80q is not %s", text, expected)
}

var byteWords = strings.NewReplacer("kilobytes", "kb", "megabytes", "mb", "gigabytes", "gb", "terabytes", "tb",
	"kilobyte", "kb", "megabyte", "mb", "gigabyte", "gb", "terabyte", "tb", "bytes", "b", "byte", "b")

// Size reads a number of bytes: 8000000, 8,000,000, 8MB, "1.5 GiB" or, for a rate, 16MiB/s.
func Size(text string) (int64, error) {
	if strings.HasSuffix(tidy(text), "b/s") {
		return 0, fmt.Errorf("%.80q could be bits or bytes; write bytes, with a capital B", text)
	}
	s := ungroup(byteWords.Replace(strings.TrimSuffix(strings.ToLower(tidy(text)), "/s")))
	// The library drops commas, which would make 1,5GB ten times too much.
	n, err := humanize.ParseBytes(s)
	if err != nil || n > math.MaxInt64 || strings.Contains(s, ",") {
		return 0, refuse(text, "a size such as 8000000, 8MB or 256MiB")
	}
	return int64(n), nil
}

var (
	scaled = regexp.MustCompile(`^(\d+(?:\.\d+)?)(e\+?\d\d?| ?[kKM])$`)
	scales = strings.NewReplacer("k", "e3", "K", "e3", "M", "e6", " ", "")
)

// Count reads a whole number: 300000, 300,000, 300k, 1.5M or 1e6.
func Count(text string) (int64, error) {
	s := ungroup(tidy(text))
	if n, err := strconv.ParseInt(s, 0, 64); err == nil {
		return n, nil
	}
	if scaled.MatchString(s) {
		if n, ok := new(big.Rat).SetString(scales.Replace(s)); ok && n.IsInt() && n.Num().IsInt64() {
			return n.Num().Int64(), nil
		}
	}
	return 0, fmt.Errorf("%.80q is not a whole number such as 5000 or 300k", text)
}

// Rate reads a number of things a second: 0.5, 5k, 100/s or 30/min.
func Rate(text string) (float64, error) {
	number, period, hasPeriod := strings.Cut(tidy(text), "/")
	n, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err != nil {
		var whole int64
		whole, err = Count(number)
		n = float64(whole)
	}
	unit := units[strings.TrimSpace(period)].Fixed
	if err != nil || math.IsNaN(n) || hasPeriod && unit == 0 {
		return 0, refuse(text, "a rate such as 100, 0.5 or 30/min")
	}
	if hasPeriod {
		n /= unit.Seconds()
	}
	return n, nil
}

// Share reads a part of a whole, as 15% or 0.15, and returns a number from 0 to 1.
func Share(text string) (float64, error) {
	s := strings.Replace(strings.ToLower(tidy(text)), "percent", "%", 1)
	if percent, ok := strings.CutSuffix(s, "%"); ok {
		s = strings.TrimSpace(percent) + "e-2" // dividing would round twice
	}
	n, err := strconv.ParseFloat(s, 64)
	if err == nil && n > 1 && n <= 100 && !strings.HasSuffix(s, "e-2") {
		return 0, fmt.Errorf("%.80q is more than the whole; for a percentage, write %s%%", text, s)
	}
	if err != nil || !(n >= 0 && n <= 1) {
		return 0, refuse(text, "a share from 0% to 100%, such as 15% or 0.15")
	}
	return n, nil
}

// Switch reads true, yes, on or 1, and their opposites.
func Switch(text string) (bool, error) {
	switch strings.ToLower(tidy(text)) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%.80q is neither true nor false", text)
}

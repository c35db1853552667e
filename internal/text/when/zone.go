package when

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// abbreviations are those that date prints, in hours east of Greenwich. Go's parser
// would take any that is not the machine's own for UTC.
var abbreviations = map[string]float64{
	"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MET": 1, "MEST": 2, "EET": 2, "EEST": 3, "MSK": 3,
	"WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "IDT": 3, "PKT": 5, "WIB": 7, "WITA": 8, "WIT": 9, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9,
	"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13,
	"NST": -3.5, "NDT": -2.5, "BRT": -3, "ADT": -3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
	"AKST": -9, "AKDT": -8, "HST": -10,
}

// shared are the abbreviations of several zones, such as China's and Chicago's.
var shared = []string{"AST", "CST", "IST"}

var (
	offset   = regexp.MustCompile(`^(?i:UTC|GMT)?([+-])([01]?\d|2[0-4])(?::?([0-5]\d))?$`)
	zoneName = regexp.MustCompile(`^[A-Z][A-Za-z]+(/[A-Z][-\w]+)+$`)
)

func isZone(word string, now time.Time) bool {
	upper := strings.ToUpper(word)
	_, known := abbreviations[upper]
	return known || upper == "LOCAL" || slices.Contains(shared, upper) || ownZone(upper, now) != nil ||
		offset.MatchString(word) || zoneName.MatchString(word)
}

// zoneOf goes by an offset if there is one, as in "+0100 CET" or "UTC +2".
func zoneOf(words []string, now time.Time) (*time.Location, error) {
	if slices.ContainsFunc(words, offset.MatchString) {
		words = slices.DeleteFunc(slices.Clone(words), func(word string) bool { return !offset.MatchString(word) })
	}
	zone := time.UTC
	for i, word := range words {
		named, err := zoneNamed(word, now)
		if err != nil {
			return nil, err
		}
		if i > 0 && now.In(named).Format("-0700") != now.In(zone).Format("-0700") {
			return nil, fmt.Errorf("%w: it has two zones", ErrUnclear)
		}
		zone = named
	}
	return zone, nil
}

func zoneNamed(word string, now time.Time) (*time.Location, error) {
	if m := offset.FindStringSubmatch(word); m != nil {
		hours, _ := strconv.Atoi(m[1] + m[2])
		minutes, _ := strconv.Atoi(m[1] + "0" + m[3])
		return time.FixedZone(word, hours*3600+minutes*60), nil
	}
	upper := strings.ToUpper(word)
	if upper == "LOCAL" {
		return now.Location(), nil
	}
	if own := ownZone(upper, now); own != nil {
		return own, nil
	}
	if hours, ok := abbreviations[upper]; ok {
		return time.FixedZone(upper, int(hours*3600)), nil
	}
	if slices.Contains(shared, upper) {
		return nil, fmt.Errorf("%w: several zones are called %s; write its offset, such as +08:00", ErrUnclear, upper)
	}
	zone, err := time.LoadLocation(word)
	if err != nil {
		return nil, fmt.Errorf("%w: this machine does not know the zone %.60s; write its offset, such as +02:00", ErrUnclear, word)
	}
	return zone, nil
}

// ownZone returns the machine's winter or summer time if that has the abbreviation, or else nil.
func ownZone(abbreviation string, now time.Time) *time.Location {
	for _, t := range []time.Time{now, now.AddDate(0, -4, 0), now.AddDate(0, -8, 0)} {
		if name, seconds := t.Zone(); name == abbreviation {
			return time.FixedZone(name, seconds)
		}
	}
	return nil
}

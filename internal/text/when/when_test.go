package when

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata" // for a machine without any
)

var sunday = time.Date(2026, 2, 1, 10, 30, 0, 0, time.UTC)

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		"2026-01-31T12:00Z":            "2026-01-31 12:00:00",
		"2026-01-31T12:00:05+02:00":    "2026-01-31 10:00:05",
		"2026-01-31 12:00":             "2026-01-31 12:00:00",
		"2026-01-31":                   "2026-01-31 00:00:00",
		"now":                          "2026-02-01 10:30:00",
		"2h ago":                       "2026-02-01 08:30:00",
		"1h30m ago":                    "2026-02-01 09:00:00",
		"1 day  3 hours ago":           "2026-01-31 07:30:00",
		"09:15":                        "2026-02-01 09:15:00",
		"yesterday 14:00":              "2026-01-31 14:00:00",
		"14:00 last Tuesday":           "2026-01-27 14:00:00",
		"last sunday at 08:00 UTC":     "2026-01-25 08:00:00",
		"":                             "",
		"2 fortnights ago":             "",
		"an hour ago":                  "2026-02-01 09:30:00",
		"1.5d ago":                     "2026-01-30 22:30:00",
		"3 months ago":                 "2025-11-01 10:30:00",
		"yesterday 2:30 p.m. UTC+2":    "2026-01-31 12:30:00",
		"today 01:00 -11":              "2026-01-31 12:00:00",
		"Dec 31 23:00:00":              "2025-12-31 23:00:00",
		"31st January 2026":            "2026-01-31 00:00:00",
		"2025-03-30 03:00 Europe/Rome": "2025-03-30 01:00:00",
		"2025-10-26 01:59 Europe/Rome": "2025-10-25 23:59:00",
		"2026-02-30":                   "",
		"2h":                           "",
		"UTC":                          "",
		"12:00 XYZT":                   "",
		"999999999 weeks ago":          "",
		"01/02/2026":                   "",
		"yesterday 14:00 and at 15:00": "",
	} {
		got, err := Parse(text, sunday)
		if (want == "") != (err != nil) || (err == nil && got.Format(time.DateTime) != want) {
			t.Errorf("Parse(%q) = %v, %v; want %q", text, got, err, want)
		}
	}
}

func TestPastedTimes(t *testing.T) {
	want := time.Date(2026, 1, 31, 12, 0, 5, 0, time.UTC)
	for _, text := range []string{
		"Sat Jan 31 13:00:05 CET 2026", "Sat Jan 31 01:00:05 PM CET 2026", "Sat 31 Jan 2026 07:00:05 AM EST", "Sat 31 Jan 09:00:05 -03 2026", // date
		"Sat, 31 Jan 2026 17:30:05 +0530", "2026-01-31T13:00:05,000000000+01:00", "2026-01-31 13:00:05+01:00", "1769860805", "@1769860805", // its flags
		"Date:   Sat Jan 31 08:30:05 2026 -0330", "2026-01-31 13:00:05 +0100", "1769860805 +0100", "Sat Jan 31 12:00:05 2026", // git log
		"Jan 31 12:00:05 2026 GMT", "[31/Jan/2026:13:00:05 +0100]", "Jan 31 12:00:05", "Sat 2026-01-31 21:00:05 JST", // openssl, nginx, syslog, systemd
		"2026-01-31 13:00:05 +0100 CET", "Sat Jan 31 2026 13:00:05 GMT+0100 (Central European Standard Time)", "20260131T120005Z",
		"2026-01-31T12:00:05Z (22 hours ago)", "2026/01/31 12:00:05", "31.01.2026 13:00:05 cet", "2026-01-31t12:00:05z",
		"2026-01-31 13:00:05 (CET)", "2026-01-31 14:00:05 (UTC+2)", "2026-01-31 12:00:05 (22 hours ago)",
	} {
		if got, err := Parse(text, sunday); err != nil || !got.Equal(want) {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
}

func TestZonesOfTheMachineAndByName(t *testing.T) {
	inChina := sunday.In(time.FixedZone("CST", 8*3600))
	for _, text := range []string{"Sun Feb  1 18:00:00 CST 2026", "18:00 local", "05:00 America/New_York"} {
		if got, err := Parse(text, inChina); err != nil || !got.Equal(sunday.Add(-30*time.Minute)) {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		"18:00 CST": "several zones", "01/02/2026": "the day or the month", "12:00 CET EST": "two zones", "12:00 Mars/Olympus": "does not know",
		"2h": `write "2h ago"`, "03/04": "the day or the month", "12:00 (Berlin time)": "not a known zone", "Mon Jan 31 2026": "is a Saturday",
		"2025-03-30 02:30 Europe/Berlin": "put forward", "2025-10-26 02:30 Europe/Berlin": "write 02:30 +02:00 or 02:30 +01:00",
	} {
		if _, err := Parse(text, sunday); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func TestADayLastsUntilItsLastSecond(t *testing.T) {
	for text, want := range map[string]string{
		"2026-01-31": "2026-01-31 23:59:59", "yesterday +02:00": "2026-01-31 21:59:59", "2026-01-31 00:00": "2026-01-31 00:00:00",
	} {
		if r, err := Read(text, sunday); err != nil || r.Last.Format(time.DateTime) != want {
			t.Errorf("%q lasts until %v, %v", text, r.Last, err)
		}
	}
}

func TestDoubts(t *testing.T) {
	for _, c := range []struct {
		hoursEast  int
		text, want string
	}{
		{2, "12:25", `in the future: it has no zone, so it was read as UTC, 2026-02-01T12:25:00Z, and it is now 2026-02-01T10:30:00Z; for this machine's time, write "12:25 local"`},
		{0, "12:25", "add it, such as +02:00"},
		{0, "12:25 +01:00", "in the future: it was read as 2026-02-01T11:25:00Z"},
		{-5, "05:25", "has no zone, so it was read as UTC"},
		{0, "3M ago", "read in minutes, as 2026-02-01T10:27:00Z"},
		{0, "05:25", ""}, {2, "12:25 local", ""}, {2, "5m ago", ""}, {2, "now", ""}, {2, "today", ""},
	} {
		r, err := Read(c.text, sunday.In(time.FixedZone("", c.hoursEast*3600)))
		if got := r.Doubt(); err != nil || !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%+v: %q, %v", c, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("1 day 3 hours ago")
	f.Add("2026-01-31T12:00Z")
	f.Add("last tuesday 14:00")
	f.Fuzz(func(t *testing.T, text string) {
		if got, err := Parse(text, sunday); err == nil && got.Location() != time.UTC {
			t.Errorf("%q gave %v, which is not UTC", text, got)
		}
	})
}

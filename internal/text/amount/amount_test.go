package amount

import (
	"strings"
	"testing"
	"time"
)

// try holds a parser to what it must read, and to the cause that it must give for the rest.
func try[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || got != want {
			t.Errorf("%q gave %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, %v; want the error %q", text, got, err, want)
		}
	}
}

func TestSize(t *testing.T) {
	try(t, Size, map[string]int64{
		"0": 0, "010": 10, "20MB": 20e6, "20 mb": 20e6, "20M": 20e6, " 20\u00a0MB\r": 20e6, "1.5GiB": 3 << 29, "16MiB/s": 16 << 20,
		"8,000": 8000, "8,000,000": 8e6, "8 000 000": 8e6, "8_000": 8000, "1 500 MB": 15e8, "100 bytes": 100, "2 Gigabytes": 2e9,
	}, map[string]string{
		"1,5GB": "not a comma", "1,500GB": "not a comma", "0,500": "not a comma", "": "not a size", "-1": "not a size", "20Mbit": "not a size", "100Mb/s": "bits or bytes", "9EiB": "not a size",
	})
}

func TestCount(t *testing.T) {
	try(t, Count, map[string]int64{
		"5": 5, "-5": -5, "0x10": 16, "010": 8, "1_000": 1000, "300,000": 3e5, "1 000 000": 1e6, "1'000": 1000, "300k": 3e5, "1.5M": 15e5, "1e6": 1e6, " 7 ": 7,
	}, map[string]string{
		"1.000": "whole number", "1,5": "whole number", "1,500k": "whole number", "5m": "whole number", "1.0001k": "whole number", "1e99": "whole number", "20MB": "whole number",
	})
}

func TestRate(t *testing.T) {
	try(t, Rate, map[string]float64{"0.5": 0.5, "1e3": 1000, "5k": 5000, "5,000": 5000, "100/s": 100, "30 / min": 0.5, "7200/h": 2},
		map[string]string{"0,5": "not a comma", "1/2": "not a rate", "NaN": "not a rate", "": "not a rate"})
}

func TestShare(t *testing.T) {
	try(t, Share, map[string]float64{"0.25": 0.25, ".5": 0.5, "1": 1, "0": 0, "15%": 0.15, "15 %": 0.15, "0.7%": 0.007, "100 percent": 1},
		map[string]string{"15": "write 15%", "150%": "not a share", "-1%": "not a share", "0,25": "not a comma", "NaN": "not a share", "%": "not a share"})
}

func TestSwitch(t *testing.T) {
	try(t, Switch, map[string]bool{"TRUE": true, "on": true, "1": true, "No": false, "off": false}, map[string]string{"": "neither", "2": "neither"})
}

func TestDuration(t *testing.T) {
	try(t, Duration, map[string]time.Duration{
		"0": 0, "500ms": time.Second / 2, "-1s": -time.Second, "1h30m": 90 * time.Minute, "1h 30m": 90 * time.Minute, "1H": time.Hour,
		"1d": day, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour, "2w": 14 * day, "90 days": 90 * day, "10 mins": 10 * time.Minute,
		"an hour": time.Hour, "1 hour and 30 minutes": 90 * time.Minute, "6 months": 180 * day, "1y": 365 * day, "1.5 years": 545 * day,
	}, map[string]string{
		"60": "no unit; write 60s", "1M": "minutes or months", "1,5h": "not a comma", "1h30": "not a duration", "": "not a duration",
		"1 fortnight": "not a duration", "999999d": "not a duration", "200y 50000d": "not a duration", "1.5mo": "not a duration",
	})
}

func FuzzDuration(f *testing.F) {
	f.Add("1 year, 2 months and 1.5d")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := Duration(text)
		if old, oldErr := time.ParseDuration(text); oldErr == nil && (err != nil || got != old) {
			t.Errorf("%q was %v, and is %v, %v", text, old, got, err)
		}
		if got < 0 && !strings.Contains(text, "-") {
			t.Errorf("%q overflowed to %v", text, got)
		}
	})
}

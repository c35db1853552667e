package near

import "testing"

func TestHint(t *testing.T) {
	names := []string{"west", "west-2", "east", "nir/north", "ca1", "ca2", "ca3", "ca4", "ca5", "ca6", "ca7"}
	for typed, want := range map[string]string{
		"WEST":   `; did you mean "west"?`,
		"west_2": `; did you mean "west-2"?`,
		"wset":   `; did you mean "west"?`,
		"eastt":  `; did you mean "east"?`,
		"North":  `; did you mean "nir/north"?`,
		"we":     `; did you mean one of "west", "west-2"?`,
		"ca":     `; did you mean one of "ca1", "ca2", "ca3", "ca4", "ca5", or 2 more?`,
		"south":  "",
		"":       "",
	} {
		if got := Hint(typed, names); got != want {
			t.Errorf("%q: got %q, want %q", typed, got, want)
		}
	}
}

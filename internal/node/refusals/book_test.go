package refusals

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/publish"
)

var (
	list   = publish.Outcome{Publisher: "ca", Authentic: true, Original: true, Status: http.StatusOK, List: true}
	change = publish.Outcome{Publisher: "ca", Authentic: true, Original: true, Status: http.StatusOK}
)

func refused(o publish.Outcome, text string) publish.Outcome {
	o.Code, o.Err, o.Text = publish.PermissionFailure, errors.New("a cause that names files"), text
	return o
}

func copyOf(o publish.Outcome) publish.Outcome {
	o.Original = false
	return o
}

func note(b *Book, outcomes ...publish.Outcome) *Book {
	for _, o := range outcomes {
		b.Note(o, time.Now())
	}
	return b
}

func TestWhatEndsARow(t *testing.T) {
	bad := refused(change, "bad")
	lapsed := bad
	lapsed.Authentic = false
	for name, c := range map[string]struct {
		outcomes []publish.Outcome
		want     int
	}{
		"a CA that lists before each change": {[]publish.Outcome{list, bad, list, bad, list, bad, list}, 3},
		"an accepted change":                 {[]publish.Outcome{bad, bad, change, bad}, 1},
		"a CA that has no more to send":      {[]publish.Outcome{bad, bad, list, list}, 0},
		"a CRL that is renewed":              {[]publish.Outcome{lapsed, lapsed, list}, 0},
		"copies of its lists":                {[]publish.Outcome{bad, bad, copyOf(list), copyOf(list)}, 2},
		"copies of its refused queries":      {[]publish.Outcome{bad, copyOf(bad), copyOf(bad)}, 1},
	} {
		if got := note(New(), c.outcomes...).Of("ca", time.Now()).InARow; got != c.want {
			t.Errorf("%s: %d in a row, want %d", name, got, c.want)
		}
	}
}

func TestAnyQueryOfItsOwnEndsARowOfUnverifiedOnes(t *testing.T) {
	newKey, junk := copyOf(refused(list, "not certified")), copyOf(refused(list, "junk"))
	newKey.Code = publish.BadCMSSignature
	for name, c := range map[string]struct {
		outcomes []publish.Outcome
		want     int
	}{
		"a CA with a new key":   {[]publish.Outcome{list, newKey, junk, newKey, copyOf(list), newKey}, 3},
		"a CA that still lists": {[]publish.Outcome{newKey, newKey, list, newKey}, 1},
		"a CA that is refused":  {[]publish.Outcome{newKey, newKey, refused(change, "bad")}, 0},
	} {
		if got := note(New(), c.outcomes...).Of("ca", time.Now()).Unverified; got != c.want {
			t.Errorf("%s: %d unverified, want %d", name, got, c.want)
		}
	}
}

func TestStrangersDoNotCrowdOutThePublishersOwn(t *testing.T) {
	b := note(New(), refused(change, "first"), refused(change, "second"), refused(change, "first"))
	for i := range 1000 {
		forged := copyOf(refused(change, strings.Repeat("\x1b", 5000)))
		forged.Status = 400 + i%50
		note(b, forged)
		forged.Publisher = ""
		note(b, forged)
	}
	got := b.Of("ca", time.Now())
	if len(got.Own) != 2 || got.Own[0].Cause != "first" || got.Own[0].Count != 2 || got.InARow != 3 {
		t.Errorf("its own are %+v, and %d in a row", got.Own, got.InARow)
	}
	if cause := got.Unproven[0].Cause; len(b.pages) != 1 || len(got.Unproven) != keptUnproven || len(cause) > causeBytes+3 || strings.Contains(cause, "\x1b") {
		t.Errorf("%d pages, with %+v", len(b.pages), got.Unproven)
	}
	for i := range 100 {
		note(b, refused(change, fmt.Sprint(i)))
	}
	if own := b.Of("ca", time.Now()).Own; len(own) != keptOwn || own[0].Cause != "99" {
		t.Errorf("its own are %+v", own)
	}
	later := time.Now().Add(memory + time.Minute)
	b.forget(later)
	if got := b.Of("ca", later); got != nil || len(b.pages) != 0 {
		t.Errorf("after a week: %+v", got)
	}
}

func TestOwnRefusalsOutlastARestart(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, fileName)
	ended, end := context.WithCancel(t.Context())
	end()
	b := note(Load(dir), copyOf(refused(change, "forged")))
	b.Keep(ended, dir)
	if _, err := os.Stat(path); err == nil {
		t.Error("a stranger caused a write")
	}
	note(b, refused(change, "bad")).Keep(ended, dir)
	want := *b.Of("ca", time.Now())
	want.Unproven = nil
	if got := Load(dir).Of("ca", time.Now()); !reflect.DeepEqual(got, &want) {
		t.Errorf("loaded %+v, want %+v", got, want)
	}
	if err := os.WriteFile(path, []byte(`{"ca": 1`), 0o600); err != nil || Load(dir).Of("ca", time.Now()) != nil {
		t.Errorf("a damaged file gave refusals: %v", err)
	}
}

func TestAStandbyFollowsEachWriter(t *testing.T) {
	first, second := note(New(), refused(change, "bad"), refused(change, "bad")), New()
	follow := func(follower, writer *Book, pages int) {
		t.Helper()
		e := writer.Since(follower.Copied())
		follower.Copy(e)
		if got, want := follower.Of("ca", time.Now()), writer.Of("ca", time.Now()); !reflect.DeepEqual(got, want) || len(e.Pages) != pages {
			t.Errorf("after %d pages it has %+v, want %+v", len(e.Pages), got, want)
		}
	}
	follow(second, first, 1)
	follow(second, first, 0)
	if !note(second, refused(change, "bad")).Of("ca", time.Now()).IsFailing() {
		t.Error("the row did not go on after the takeover")
	}
	follow(first, second, 1)
	follow(second, note(first, change), 1)
	follow(second, New(), 0)
}

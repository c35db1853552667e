package check

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/journal"
)

type files = map[string][]byte

// A desk sends the queries of the publisher "a" through a checker.
type desk struct {
	*journaltest.Repo
	t       testing.TB
	checker *Checker
}

func newDesk(t testing.TB, mode Mode) *desk {
	r := journaltest.New(t)
	r.Add("a")
	return &desk{r, t, New(mode, r.Now)}
}

func (d *desk) query(changes files) journal.Query {
	p, err := d.Head().Publisher("a")
	if err != nil {
		d.t.Fatal(err)
	}
	q := d.NewQuery("a", changes)
	q.Check = d.checker.For(p, q.PDUs)
	return q
}

func (d *desk) want(changes files, codes ...string) []journal.Flag {
	d.t.Helper()
	c, err := d.Apply(d.t.Context(), d.query(changes))
	if err != nil {
		d.t.Fatal(err)
	}
	var got []string
	for _, f := range c.Flags {
		got = append(got, f.Code)
	}
	if !slices.Equal(got, codes) {
		d.t.Errorf("commit %d has the flags %v, want %v", c.Sequence, c.Flags, codes)
	}
	return c.Flags
}

func without(changes files, name string) files {
	delete(changes, name)
	return changes
}

func TestBadPublishes(t *testing.T) {
	filled := []*rpkitest.Point{rpkitest.NewPoint("", "key").Fill(largePublisher), rpkitest.NewPoint("", "key").Fill(wide + 1)}
	junk := bytes.Repeat([]byte("junk"), 100)
	for name, c := range map[string]struct {
		damage func(p *rpkitest.Point) files
		codes  []string
	}{
		"nothing wrong": {func(p *rpkitest.Point) files { return p.PutROA("new.roa", 1, "192.0.2.0/24").Put("1.roa", nil).Seal() }, nil},
		"file not sent": {func(p *rpkitest.Point) files {
			return without(p.PutROA("new.roa", 1, "192.0.2.0/24").Seal(), "new.roa")
		}, []string{MissingFile}},
		"old file kept":      {func(p *rpkitest.Point) files { return without(p.PutROA("1.roa", 1, "192.0.2.0/24").Seal(), "1.roa") }, []string{HashMismatch}},
		"delisted only":      {func(p *rpkitest.Point) files { return without(p.Put("1.roa", nil).Seal(), "1.roa") }, []string{UnlistedFile}},
		"withdrawn alone":    {func(p *rpkitest.Point) files { return p.Put("1.roa", nil).Changes() }, []string{MissingFile}},
		"replaced alone":     {func(p *rpkitest.Point) files { return p.PutROA("1.roa", 1, "192.0.2.0/24").Changes() }, []string{HashMismatch}},
		"added alone":        {func(p *rpkitest.Point) files { return p.PutROA("new.roa", 1, "192.0.2.0/24").Changes() }, []string{UnlistedFile}},
		"manifest withdrawn": {func(p *rpkitest.Point) files { return files{p.Manifest(): nil} }, []string{ManifestWithdrawn, UnlistedFile}},
		"manifest garbled":   {func(p *rpkitest.Point) files { return files{p.Manifest(): junk} }, []string{Unparsable}},
		"number falls":       {func(p *rpkitest.Point) files { p.Number = 8; return p.Seal() }, []string{ManifestNumber}},
		"number stays":       {func(p *rpkitest.Point) files { p.Number--; return p.Seal() }, []string{ManifestNumber}},
		"expired":            {func(p *rpkitest.Point) files { p.Lifetime = -time.Minute; return p.Seal() }, []string{ManifestExpired}},
		"junk":               {func(p *rpkitest.Point) files { return p.Put("1.roa", junk).Seal() }, []string{Unparsable}},
		"small junk":         {func(p *rpkitest.Point) files { return p.Put("1.roa", junk[:299]).Seal() }, []string{Unparsable, TooSmall}},
		"misnamed":           {func(p *rpkitest.Point) files { return p.PutROA("1.cer", 1, "192.0.2.0/24").Seal() }, []string{Unparsable}},
		"wipe":               {func(p *rpkitest.Point) files { return p.Wipe() }, []string{MassWithdrawal}},
		"most withdrawn": {func(p *rpkitest.Point) files {
			for i := range int(p.Terms().Serial) * 2 / 3 {
				p.Put(fmt.Sprint(i, ".roa"), nil)
			}
			return p.Seal()
		}, []string{MassWithdrawal}},
	} {
		for i, size := range []string{"small", "wide"} {
			t.Run(name+"/"+size, func(t *testing.T) {
				d, p := newDesk(t, Warn), filled[i].Clone()
				p.Number = 9
				d.want(p.Seal())
				d.want(c.damage(p), c.codes...)
			})
		}
	}
}

func TestFlagsNameTheEvent(t *testing.T) {
	filled := rpkitest.NewPoint("", "key").Fill(2)
	first := filled.Seal()
	change := func(p *rpkitest.Point, name string) *rpkitest.Point { return p.PutROA(name, 1, "192.0.2.0/24") }
	for want, damage := range map[string]func(p *rpkitest.Point) files{
		"MFT was withdrawn, leaving 2 files behind":                func(p *rpkitest.Point) files { return files{p.Manifest(): nil, "0.roa": nil} },
		"0.roa was withdrawn, but MFT still lists it":              func(p *rpkitest.Point) files { return files{"0.roa": nil} },
		"0.roa was withdrawn, but the new manifest lists it":       func(p *rpkitest.Point) files { return rpkitest.Merge(p.Seal(), files{"0.roa": nil}) },
		"0.roa was published, but MFT still lists another version": func(p *rpkitest.Point) files { return change(p, "0.roa").Changes() },
		"0.roa was published, but the new manifest lists another version": func(p *rpkitest.Point) files {
			return rpkitest.Merge(p.Seal(), change(p, "0.roa").Changes())
		},
		"2.roa was published, but no manifest lists it":                        func(p *rpkitest.Point) files { return change(p, "2.roa").Changes() },
		"0.roa is no longer on a manifest":                                     func(p *rpkitest.Point) files { return without(p.Put("0.roa", nil).Seal(), "0.roa") },
		"the new manifest MFT lists 2.roa, which was not published":            func(p *rpkitest.Point) files { return without(change(p, "2.roa").Seal(), "2.roa") },
		"the new manifest MFT lists a version of 0.roa that was not published": func(p *rpkitest.Point) files { return without(change(p, "0.roa").Seal(), "0.roa") },
	} {
		d := newDesk(t, Warn)
		d.want(first)
		c, err := d.Apply(t.Context(), d.query(damage(filled.Clone())))
		if err != nil || len(c.Flags) == 0 {
			t.Fatal(want, err)
		}
		if got := strings.NewReplacer(string(journaltest.Base)+"a/", "", filled.Manifest(), "MFT").Replace(c.Flags[0].Text); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestOrdinaryWork(t *testing.T) {
	for _, size := range []int{largePublisher, wide + 1} {
		d := newDesk(t, Warn)
		old, fresh := rpkitest.NewPoint("0/", "old").Fill(size), rpkitest.NewPoint("0/", "fresh")
		d.want(old.Seal())

		// A rollover as Krill does it: stage a key, move the objects, retire the old key.
		d.want(fresh.Seal())
		d.want(fresh.Seal())
		for i := range size {
			old.Put(fmt.Sprint(i, ".roa"), nil)
		}
		d.want(rpkitest.Merge(old.Seal(), fresh.Fill(size).Seal()))
		d.want(old.Wipe())

		// One that moves everything to other URIs at once.
		moved := rpkitest.NewPoint("1/", "moved").Fill(size)
		d.want(rpkitest.Merge(fresh.Wipe(), moved.Seal()))

		// A child below, the end of the large resource class, and of the small CA.
		child := rpkitest.NewPoint("1/child/", "child").Fill(3)
		d.want(child.Seal())
		d.want(moved.Wipe())
		d.want(child.Wipe())
	}
}

func TestLosingManyPointsIsFlagged(t *testing.T) {
	d := newDesk(t, Warn)
	a, b, c := rpkitest.NewPoint("a/", "a").Fill(20), rpkitest.NewPoint("b/", "b").Fill(20), rpkitest.NewPoint("c/", "c").Fill(20)
	d.want(rpkitest.Merge(a.Seal(), b.Seal(), c.Seal()))
	if flags := d.want(rpkitest.Merge(a.Wipe(), b.Wipe()), MassWithdrawal); flags[0].Text != "a goes from 66 objects to 22" {
		t.Error(flags)
	}
}

func TestRealRepositories(t *testing.T) {
	d := newDesk(t, Warn)
	h, err := democa.New(democa.Config{Base: string(journaltest.Base) + "a/"})
	if err != nil {
		t.Fatal(err)
	}
	for _, ca := range h.CAs() {
		changes := files{}
		for name, data := range ca.Files() {
			changes[ca.Name()+"/"+name] = data
		}
		d.want(changes)
	}
	// A trust anchor's certificate may lie beside its manifest, unlisted.
	d.want(files{"anchor/issued/ta.cer": h.Certificate()})

	d.checker = New(Warn, func() time.Time { return time.Unix(0, 0) })
	for _, name := range []string{"2653-snapshot", "2654-delta", "2655-delta", "2656-delta", "2657-delta", "2658-delta"} {
		changes := files{}
		for uri, data := range rpkitest.Sample(t, name+".xml") {
			changes[strings.TrimPrefix(uri, "rsync://")] = data
		}
		d.want(changes)
	}
}

func TestManyManifestsInOneDirectory(t *testing.T) {
	d := newDesk(t, Warn)
	var points []*rpkitest.Point
	for i := range 8 {
		points = append(points, rpkitest.NewPoint("", fmt.Sprint(i)).PutROA(fmt.Sprint(i, ".roa"), 1, "192.0.2.0/24"))
		d.want(points[i].Seal())
	}
	d.want(points[2].PutROA("2.roa", 2, "192.0.2.0/24").Seal())
	d.want(points[3].PutROA("3.roa", 2, "192.0.2.0/24").Changes(), HashMismatch)
	d.want(files{"4.roa": nil}, MissingFile)
	// That damage is not this CA's to repair.
	d.want(points[5].Seal())
}

// What the checker remembers of a wide directory must survive commits that it
// does not see, and queries that it refuses.
func TestWideDirectoryChangedBehindItsBack(t *testing.T) {
	d := newDesk(t, Reject)
	big, small := rpkitest.NewPoint("", "big").Fill(wide+1), rpkitest.NewPoint("", "small")
	d.want(big.Seal())
	d.Publish("a", small.PutROA("small.roa", 1, "192.0.2.0/24").Seal())
	for _, changes := range []files{{big.Manifest(): nil}, {"small.roa": nil}, {"1.roa": nil}} {
		if _, err := d.Apply(t.Context(), d.query(changes)); !errors.Is(err, ErrInconsistent) {
			t.Errorf("withdrawing %v: %v", changes, err)
		}
	}
	d.want(small.Seal())
}

// The sums that stand for a wide directory must follow every kind of commit.
func TestWideDirectoryDamagedAndRepaired(t *testing.T) {
	d, p := newDesk(t, Warn), rpkitest.NewPoint("", "key").Fill(wide+1)
	d.want(p.Seal())
	d.want(p.PutROA("new.roa", 1, "192.0.2.0/24").Put("1.roa", nil).Seal())
	for _, mode := range []Mode{Off, "unseen"} {
		name := string(mode) + ".roa"
		changes := p.PutROA(name, 1, "192.0.2.0/24").Seal()
		d.want(changes)
		if d.checker.mode = mode; mode == Off {
			d.want(files{name: nil})
		} else {
			d.Publish("a", files{name: nil})
		}
		d.checker.mode = Warn
		d.want(p.Seal(), MissingFile)
		d.want(files{name: changes[name]})
		d.want(p.Seal())
	}
}

func TestModes(t *testing.T) {
	for _, c := range []struct {
		server, own Mode
		flags       int
		refused     bool
	}{{Off, "", 0, false}, {"", "", 2, false}, {Reject, "", 0, true}, {Reject, Warn, 2, false}, {Reject, Off, 0, false}, {Off, Reject, 0, true}} {
		d := newDesk(t, c.server)
		edit := journal.Update{Edit: func(p *journal.Publisher) { p.Check, p.Burst = string(c.own), 1 }}
		if _, err := d.UpdatePublisher(t.Context(), "a", edit, journaltest.Operator); err != nil {
			t.Fatal(err)
		}
		before := d.Head()
		commit, err := d.Apply(t.Context(), d.query(files{"a.roa": []byte("a"), "b.roa": []byte("b")}))
		if c.refused {
			if !errors.Is(err, ErrInconsistent) || !strings.Contains(err.Error(), "a/a.roa: not ASN.1 (and 1 more)") || d.Head() != before {
				t.Errorf("%+v: %v", c, err)
			}
		} else if err != nil || len(commit.Flags) != c.flags {
			t.Errorf("%+v: %v, %v", c, commit, err)
		}
	}
}

func TestEarliest(t *testing.T) {
	d := newDesk(t, Off)
	if e, err := d.checker.Earliest(d.Head(), "a"); err != nil || e != (Expiry{}) {
		t.Errorf("with no manifest: %v, %v", e, err)
	}
	day, hour := rpkitest.NewPoint("0/", "day"), rpkitest.NewPoint("1/", "hour")
	d.want(rpkitest.Merge(day.Seal(), files{"junk.mft": []byte("junk")}))
	for lifetime, first := range map[time.Duration]*rpkitest.Point{time.Hour: hour, 48 * time.Hour: day} {
		hour.Lifetime = lifetime
		d.want(hour.Seal())
		e, err := d.checker.Earliest(d.Head(), "a")
		if err != nil || !strings.HasSuffix(string(e.URI), first.Manifest()) || (first.Lifetime-time.Until(e.Time)).Abs() > 30*time.Minute {
			t.Errorf("got %v, %v; want %s", e, err, first.Manifest())
		}
	}
}

// BenchmarkSequencer gives the median of what a query's check costs in the sequencer.
func BenchmarkSequencer(b *testing.B) {
	for _, size := range []int{25, 49000} {
		d, p := newDesk(b, Warn), rpkitest.NewPoint("", "key").Fill(size)
		d.want(p.Seal())
		for name, next := range map[string]func() files{
			"manifest": p.Seal,
			"lone ROA": func() files { return p.PutROA("1.roa", 1, "192.0.2.0/24").Changes() },
		} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				var spent []time.Duration
				for b.Loop() {
					q := d.query(next())
					check := q.Check
					q.Check = func(before, after *journal.State, changes []journal.Change) ([]journal.Flag, error) {
						defer func(start time.Time) { spent = append(spent, time.Since(start)) }(time.Now())
						return check(before, after, changes)
					}
					if _, err := d.Apply(b.Context(), q); err != nil {
						b.Fatal(err)
					}
				}
				slices.Sort(spent)
				b.ReportMetric(float64(spent[len(spent)/2]), "ns/op")
			})
		}
	}
}

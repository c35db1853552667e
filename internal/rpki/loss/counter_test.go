package loss_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/journal"
)

type files = map[string][]byte

// A ledger is a journal with a counter that has followed it from the start.
type ledger struct {
	*journaltest.Repo
	t       *testing.T
	counter *loss.Counter
	limit   float64
}

func newLedger(t *testing.T, publishers ...journal.Handle) *ledger {
	t.Parallel()
	l := &ledger{Repo: journaltest.New(t), t: t}
	for _, h := range publishers {
		l.Add(h)
	}
	l.counter = loss.NewCounter(l.Journal)
	l.serve()
	return l
}

func (l *ledger) serve() {
	last := l.LastSerial()
	next := journal.Serial{Session: "session", Number: 1, Commit: l.Head().Commit().ID, Time: l.Now(), Snapshot: &journal.SerialFile{Path: "snapshot.xml"}}
	if last != nil {
		next.Number += last.Number
	}
	must.Return(l.RecordSerial(l.t.Context(), last, next, nil))(l.t)
}

// measure also checks that a new counter, as after a restart, finds the same.
func (l *ledger) measure() loss.Loss {
	l.t.Helper()
	terms := loss.Terms{End: l.Now(), Limit: l.limit}
	got := must.Return(l.counter.Measure(l.t.Context(), l.Head(), terms))(l.t)
	if afresh := must.Return(loss.NewCounter(l.Journal).Measure(l.t.Context(), l.Head(), terms))(l.t); got != afresh {
		l.t.Fatalf("a counter that followed has %v, and a new one %v", got, afresh)
	}
	return got
}

func (l *ledger) expect(want string) {
	l.t.Helper()
	if got := l.measure().String(); got != want {
		l.t.Fatalf("the loss is %s, want %s", got, want)
	}
}

// publishWithoutLoss makes a serial of some changes, which must lose nothing.
func (l *ledger) publishWithoutLoss(h journal.Handle, changes files) {
	l.t.Helper()
	l.Publish(h, changes)
	if got := l.measure(); !got.Lost.IsZero() {
		l.t.Fatalf("serial %d would lose %v", l.LastSerial().Number+1, got)
	}
	l.serve()
}

func TestLossesAddUpForAnHour(t *testing.T) {
	l := newLedger(t, "north")
	p := rpkitest.NewPoint("", "key").Fill(18)
	l.publishWithoutLoss("north", p.Seal())
	l.Skip(3 * time.Hour)
	l.Publish("north", p.Put("0.roa", nil).Seal())
	l.expect("1 of 20 objects (5%) and 1 of 18 ROA payloads (5.5%)")
	l.serve()
	l.Skip(40 * time.Minute)
	l.Publish("north", p.Put("1.roa", nil).PutROA("2.roa", 64497, "192.0.2.0/24").Seal())
	l.expect("2 of 20 objects (10%) and 3 of 18 ROA payloads (16.6%)")
	l.serve()
	l.expect("2 of 20 objects (10%) and 3 of 19 ROA payloads (15.7%)")
	l.Skip(21 * time.Minute)
	l.expect("1 of 19 objects (5.2%) and 2 of 18 ROA payloads (11.1%)")
	l.Publish("north", p.PutROA("back.roa", 64496, "2001:db8:1::/48").Seal())
	l.expect("0 of 19 objects (0%) and 1 of 18 ROA payloads (5.5%)")
}

func TestWhatNoSerialHadIsNoLoss(t *testing.T) {
	l := newLedger(t, "north")
	p := rpkitest.NewPoint("", "key").Fill(50)
	l.Publish("north", p.Seal())
	l.measure()
	l.publishWithoutLoss("north", p.Wipe())
}

func TestASerialThatReachedTheLimitStartsTheHourAgain(t *testing.T) {
	l := newLedger(t, "north")
	l.limit = 20
	p := rpkitest.NewPoint("", "key").Fill(10)
	l.publishWithoutLoss("north", p.Seal())
	l.Publish("north", p.Put("0.roa", nil).Put("1.roa", nil).Seal())
	if !l.measure().Reaches(20) || l.measure().Reaches(20.1) || l.measure().Reaches(0) {
		t.Fatal(l.measure())
	}
	l.serve()
	l.expect("0 of 10 objects (0%) and 0 of 8 ROA payloads (0%)")
}

func TestKeyRolloversLoseNothing(t *testing.T) {
	l := newLedger(t, "parent", "child")
	parent, old := rpkitest.NewPoint("", "parent"), rpkitest.NewPoint("", "key 0")
	resources := democa.Resources{AS: []rpki.ASRange{{Min: 64496, Max: 64511}}, IP: []netip.Prefix{netip.MustParsePrefix("2001:db8::/32")}}
	certify := func(name string, p *rpkitest.Point) files {
		return parent.Put(name+".cer", parent.Certificate(&p.Issuer, resources, parent.Terms())).Seal()
	}
	issue := func(prefix string, p *rpkitest.Point) files {
		p.Put(prefix+".asa", p.ASPA(prefix+".asa", 64496, []rpki.ASN{64497}, p.Terms()))
		p.Put(prefix+".gbr", p.Ghostbusters(prefix+".gbr", "Operations", "noc@example.net", p.Terms()))
		return p.PutROA(prefix+"-4.roa", 64496, "192.0.2.0/24").PutROA(prefix+"-6.roa", 64496, "2001:db8::/48").Seal()
	}
	l.publishWithoutLoss("parent", certify("0", old))
	l.publishWithoutLoss("child", issue("0", old))
	for round, overlaps := range []bool{false, true} {
		name := fmt.Sprint(round + 1)
		next := rpkitest.NewPoint("", "key "+name)
		l.publishWithoutLoss("parent", certify(name, next))
		l.publishWithoutLoss("child", next.Seal())
		if overlaps {
			l.publishWithoutLoss("child", issue(name, next))
			l.publishWithoutLoss("child", old.Wipe())
		} else {
			l.publishWithoutLoss("child", rpkitest.Merge(issue(name, next), old.Wipe()))
		}
		l.publishWithoutLoss("parent", parent.Put(fmt.Sprint(round, ".cer"), nil).Seal())
		old = next
	}
	l.Publish("child", old.Wipe())
	l.expect("6 of 9 objects (66.6%) and 2 of 2 ROA payloads (100%)")
}

func TestReissuingTakesNothing(t *testing.T) {
	l := newLedger(t, "north")
	p := rpkitest.NewPoint("", "key").Fill(2)
	l.Publish("north", p.Seal())
	before := l.Head()
	l.Publish("north", p.Fill(3).Seal())
	if !loss.TakesNothing(before, l.Head()) || loss.TakesNothing(l.Head(), before) {
		t.Error("only the way back takes a ROA")
	}
}

func TestReissuingUnderNewNamesLosesNothing(t *testing.T) {
	l := newLedger(t, "north")
	p := rpkitest.NewPoint("", "key")
	l.publishWithoutLoss("north", p.PutROA("old.roa", 64496, "192.0.2.0/24").Seal())
	l.publishWithoutLoss("north", p.PutROA("new.roa", 64496, "192.0.2.0/24").Seal())
	l.publishWithoutLoss("north", p.Put("old.roa", nil).Seal())
}

func TestEqualROAsCountOnceAndOtherFilesByName(t *testing.T) {
	l := newLedger(t, "north")
	roa := rpkitest.NewPoint("", "key").Fill(1).Changes()["0.roa"]
	l.publishWithoutLoss("north", files{"a.roa": roa, "b.roa": roa, "c.roa": []byte("junk"), "d.roa": []byte("junk"), "e.txt": roa})
	l.Publish("north", files{"a.roa": nil, "c.roa": nil, "e.txt": nil})
	l.expect("2 of 4 objects (50%) and 0 of 1 ROA payload (0%)")
}

func TestTheSampleRepositoryLosesNextToNothing(t *testing.T) {
	l := newLedger(t, "sample")
	for _, name := range []string{"2653-snapshot", "2654-delta", "2655-delta", "2656-delta", "2657-delta", "2658-delta"} {
		changes := files{}
		for uri, data := range rpkitest.Sample(t, name+".xml") {
			changes[strings.TrimPrefix(uri, "rsync://")] = data
		}
		l.Publish("sample", changes)
		if got := l.measure(); got.Reaches(1) {
			t.Errorf("%s loses %v", name, got)
		}
		l.serve()
	}
	if got := l.measure(); got.Of.Objects < 400 || got.Of.Payloads == 0 {
		t.Errorf("the sample was counted as %v", got.Of)
	}
}

func TestPartsSayWhoLostWhat(t *testing.T) {
	l := newLedger(t, "north", "south", "west")
	north, south := rpkitest.NewPoint("a/", "north").Fill(6), rpkitest.NewPoint("", "south").PutROA("a.roa", 64500, "192.0.2.0/25", "192.0.2.128/25")
	l.publishWithoutLoss("north", north.Seal())
	l.publishWithoutLoss("south", south.Seal())
	l.Publish("north", north.Put("0.roa", nil).Seal())
	l.serve()
	served := l.Head()
	l.Publish("north", north.Put("1.roa", nil).Put("2.roa", nil).Seal())
	l.Publish("south", south.PutROA("a.roa", 64500, "192.0.2.0/25").Seal())
	l.Publish("west", files{"new.txt": []byte("new")})
	before := l.measure()

	var undo []journal.Difference
	for d, err := range journal.Diff(l.Head(), served) {
		must.Succeed(t, err)
		undo = append(undo, d)
	}
	if got := must.Return(l.counter.After(undo))(t); got.Lost != (loss.Amount{Objects: 1, Payloads: 1}) || l.measure() != before {
		t.Errorf("undone, the loss would be %v; and it is %v after %v", got, l.measure(), before)
	}
	amount := func(objects, payloads int) loss.Amount { return loss.Amount{Objects: objects, Payloads: payloads} }
	want := []loss.Part{
		{Publisher: "north", Lost: amount(3, 3), Waiting: amount(2, 2), Left: amount(5, 3)},
		{Publisher: "south", Lost: amount(0, 1), Waiting: amount(0, 1), Left: amount(3, 1)},
	}
	if got := must.Return(l.counter.Parts())(t); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// The model keeps every serial's payloads, and follows the rule to the letter.
func TestAgainstAModel(t *testing.T) {
	l := newLedger(t, "north")
	type serial struct {
		until time.Time
		roas  [12]int
	}
	random, p := rand.New(rand.NewPCG(1, 2)), rpkitest.NewPoint("", "key")
	serials := []serial{{}}
	var roas [12]int
	tally := func(roas [12]int, payloads map[int]bool) (objects int) {
		for i, payload := range roas {
			if payload > 0 && slices.Index(roas[:], payload) == i {
				objects, payloads[payload] = objects+1, true
			}
		}
		return objects
	}
	for range 80 {
		i := random.IntN(len(roas))
		name := fmt.Sprint(i, ".roa")
		if roas[i] > 0 && random.IntN(2) == 0 {
			roas[i] = 0
			p.Put(name, nil)
		} else {
			roas[i] = 1 + random.IntN(15)
			p.PutROA(name, rpki.ASN(roas[i]), "192.0.2.0/24")
		}
		before := l.measure()
		c := l.Publish("north", p.Changes())
		if loss.TakesNothing(must.Return(l.At(c.Parent))(t), l.Head()) && l.measure().Percent() > before.Percent() {
			t.Fatalf("a change that takes nothing raised the loss from %v to %v", before, l.measure())
		}
		l.Skip(time.Duration(random.IntN(3)) * 7 * time.Minute)

		var want loss.Loss
		published, left := map[int]bool{}, map[int]bool{}
		for _, s := range serials {
			if s.until.IsZero() || l.Now().Sub(s.until) < time.Hour {
				want.Of.Objects = max(want.Of.Objects, tally(s.roas, published))
			}
		}
		want.Of.Payloads, want.Lost.Objects = len(published), max(want.Of.Objects-tally(roas, left), 0)
		for payload := range published {
			if !left[payload] {
				want.Lost.Payloads++
			}
		}
		l.expect(want.String())
		if random.IntN(2) == 0 {
			l.serve()
			serials[len(serials)-1].until = l.Now()
			serials = append(serials, serial{roas: roas})
		}
	}
}

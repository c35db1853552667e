package loss_test

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"example.org/pubgit/internal/demo/democa"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/rpki/check"
	"example.org/pubgit/internal/rpki/loss"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/journal"
)

// A desk sends queries through a checker that has a tracker, as a server does.
type desk struct {
	*journaltest.Repo
	t       *testing.T
	checker *check.Checker
	stop    func()
	start   time.Time
}

// now moves only with Skip, so that no loss expires between two counts.
func (d *desk) now() time.Time { return d.start.Add(time.Until(d.Now()).Round(time.Minute)) }

func newDesk(t *testing.T) *desk {
	t.Parallel()
	d := &desk{Repo: journaltest.New(t), t: t, stop: func() {}, start: time.Now()}
	d.restart(check.Warn)
	t.Cleanup(func() { d.stop() })
	return d
}

func (d *desk) restart(mode check.Mode) {
	d.stop()
	d.Reopen()
	// Manifests are dated by the real clock.
	d.checker = check.New(mode, nil)
	d.checker.Losses = loss.NewTracker(d.Journal, d.now)
	ctx, cancel := context.WithCancel(context.Background())
	var following sync.WaitGroup
	following.Go(func() { d.checker.Losses.Follow(ctx, slog.Default()) })
	d.stop = func() { cancel(); following.Wait() }
}

// send returns the text of the query's flag for mass withdrawal, if it gets one.
func (d *desk) send(h journal.Handle, changes files) string {
	d.t.Helper()
	q := d.NewQuery(h, changes)
	q.Check = d.checker.For(must.Return(d.Head().Publisher(h))(d.t), q.PDUs)
	for _, f := range must.Return(d.Apply(d.t.Context(), q))(d.t).Flags {
		if f.Code == check.MassWithdrawal {
			return f.Text
		}
	}
	return ""
}

func (d *desk) want(h journal.Handle, changes files, flag string) {
	d.t.Helper()
	if got := d.send(h, changes); got != flag {
		d.t.Fatalf("commit %d has the flag %q, want %q", d.Head().Commit().Sequence, got, flag)
	}
}

// withdrawals also checks that a new tracker, as on another node, finds the same.
func (d *desk) withdrawals() string {
	d.t.Helper()
	got := must.Return(d.checker.Losses.Withdrawals(d.t.Context()))(d.t)
	if afresh := must.Return(loss.NewTracker(d.Journal, d.now).Withdrawals(d.t.Context()))(d.t); !slices.Equal(got, afresh) {
		d.t.Fatalf("a tracker that followed has %v, and a new one %v", got, afresh)
	}
	return strings.Trim(fmt.Sprint(got), "[]")
}

func (d *desk) wantWithdrawals(want string) {
	d.t.Helper()
	if got := d.withdrawals(); got != want {
		d.t.Fatalf("the mass withdrawals are %q, want %q", got, want)
	}
}

func handle(i int) journal.Handle { return journal.Handle(fmt.Sprint("ca", i)) }

// fill adds publishers with some ROAs each. All have the same payloads.
func (d *desk) fill(publishers, roas int) (points []*rpkitest.Point) {
	for i := range publishers {
		d.Add(handle(i))
		points = append(points, rpkitest.NewPoint("", fmt.Sprint(i)).Fill(roas))
		d.want(handle(i), points[i].Seal(), "")
	}
	return points
}

func withoutROAs(p *rpkitest.Point, from, to int) files {
	for i := from; i < to; i++ {
		p.Put(fmt.Sprint(i, ".roa"), nil)
	}
	return p.Seal()
}

func prefixes(n int) (list []string) {
	for i := range n {
		list = append(list, fmt.Sprintf("2001:db8:%x::/48", i))
	}
	return list
}

func (d *desk) rollBack(to *journal.Commit) {
	plan := must.Return(d.PlanRollback(to.ID, ""))(d.t)
	must.Return(d.Rollback(d.t.Context(), journal.Rollback{To: to.ID, Digest: plan.Digest}, journaltest.Operator))(d.t)
}

func TestManySmallPublishersLoseTheirROAs(t *testing.T) {
	d := newDesk(t)
	points := d.fill(12, 5)
	good := d.Head().Commit()
	for i := range 5 {
		d.want(handle(i), withoutROAs(points[i], 0, 5), "")
	}
	d.wantWithdrawals("")
	// What the others did is no ground to refuse a query.
	d.restart(check.Reject)
	const flag = "the repository has lost 30 of 84 objects (35.7%) and 30 of 60 ROA payloads (50%) within an hour, across 6 publishers"
	d.want(handle(5), withoutROAs(points[5], 0, 5), flag)
	d.wantWithdrawals(flag)
	d.want(handle(6), points[6].Fill(6).Seal(), "")

	d.rollBack(good)
	d.wantWithdrawals("")
	d.want(handle(7), withoutROAs(points[7], 0, 5), "")
}

func TestAWipeInSmallQueries(t *testing.T) {
	d := newDesk(t)
	p := d.fill(1, 60)[0]
	d.Skip(2 * time.Hour)
	d.want("ca0", withoutROAs(p, 0, 20), "")
	d.Skip(50 * time.Minute)
	d.want("ca0", withoutROAs(p, 20, 29), "")
	d.restart(check.Warn)
	const flag = "ca0 has lost 30 of 62 objects (48.3%) and 30 of 60 ROA payloads (50%) within an hour"
	d.want("ca0", withoutROAs(p, 29, 30), flag)
	d.wantWithdrawals(flag)
	d.Skip(15 * time.Minute)
	d.wantWithdrawals("")
	d.want("ca0", withoutROAs(p, 30, 31), "")
}

func TestPayloadsGoAndTheFilesStay(t *testing.T) {
	d := newDesk(t)
	p := d.fill(1, 0)[0]
	d.want("ca0", p.PutROA("all.roa", 64496, prefixes(40)...).Seal(), "")
	good := d.Head().Commit()
	d.want("ca0", p.PutROA("all.roa", 64496, prefixes(2)...).Seal(), "ca0 has lost 0 of 3 objects (0%) and 38 of 40 ROA payloads (95%) within an hour")
	d.want("ca0", p.PutROA("all.roa", 64496, prefixes(39)...).Seal(), "")
	d.want("ca0", p.PutROA("all.roa", 64511, prefixes(40)...).Seal(), "ca0 has lost 0 of 3 objects (0%) and 40 of 80 ROA payloads (50%) within an hour")
	// The repair takes the wrong payloads away, which is no loss.
	d.rollBack(good)
	d.wantWithdrawals("")
}

func TestObjectsWithoutPayloadsGo(t *testing.T) {
	d := newDesk(t)
	points := d.fill(14, 0)
	for i := range 13 {
		d.want(handle(i), points[i].Wipe(), "")
	}
	d.want(handle(13), points[13].Wipe(), "the repository has lost 28 of 28 objects (100%) and 0 of 0 ROA payloads (0%) within an hour, across 14 publishers")
}

func TestOnePublisherCannotHaveOthersFlagged(t *testing.T) {
	d := newDesk(t)
	points := d.fill(2, 3)
	d.want("ca0", points[0].PutROA("many.roa", 64511, prefixes(1000)...).Seal(), "")
	if d.send("ca0", points[0].Put("many.roa", nil).Seal()) == "" {
		t.Error("its own query is not flagged")
	}
	d.want("ca1", withoutROAs(points[1], 0, 3), "")
}

func TestEveryCARollsItsKeyUnflagged(t *testing.T) {
	d := newDesk(t)
	d.Add("parent")
	parent, old := rpkitest.NewPoint("", "parent"), d.fill(28, 2)
	resources := democa.Resources{AS: []rpki.ASRange{{Min: 64496, Max: 64511}}, IP: []netip.Prefix{netip.MustParsePrefix("2001:db8::/32")}}
	for i, p := range old {
		next := rpkitest.NewPoint("", fmt.Sprint("next", i))
		for name, key := range map[string]*rpkitest.Point{"old": p, "next": next} {
			issuer := key.Issuer
			issuer.Repository += string(handle(i)) + "/"
			parent.Put(fmt.Sprint(name, i, ".cer"), parent.Certificate(&issuer, resources, parent.Terms()))
		}
		d.want(handle(i), next.Seal(), "")
		// The new key has its ROAs beside the old one's, and in one file.
		d.want(handle(i), next.PutROA("both.roa", 64496, prefixes(2)...).Seal(), "")
	}
	d.want("parent", parent.Seal(), "")
	for i, p := range old {
		d.want(handle(i), p.Wipe(), "")
		d.want("parent", parent.Put(fmt.Sprint("old", i, ".cer"), nil).Seal(), "")
	}
	d.wantWithdrawals("")
}

func TestTheSampleRepositoryIsNotFlagged(t *testing.T) {
	d := newDesk(t)
	d.Add("sample")
	for _, name := range []string{"2653-snapshot", "2654-delta", "2655-delta", "2656-delta", "2657-delta", "2658-delta"} {
		changes := files{}
		for uri, data := range rpkitest.Sample(t, name+".xml") {
			changes[strings.TrimPrefix(uri, "rsync://")] = data
		}
		d.want("sample", changes, "")
	}
}

func TestWhatAnOperatorMovesOrRemovesIsNoLoss(t *testing.T) {
	d := newDesk(t)
	d.fill(3, 30)
	p := rpkitest.NewPoint("child/", "child")
	d.want("ca0", p.PutROA("a.roa", 64511, prefixes(40)...).Seal(), "")
	child := journal.Publisher{Handle: "child", Base: journaltest.Base + "ca0/child/", Certificate: []byte("child")}
	must.Return(d.AddPublisher(t.Context(), child, journal.AdoptMoved, journaltest.Operator))(t)
	for _, h := range []journal.Handle{"ca1", "ca2"} {
		must.Return(d.RemovePublisher(t.Context(), h, journal.WithdrawMoved, journaltest.Operator))(t)
	}
	d.wantWithdrawals("")
	d.want("child", files{"a.roa": nil}, "child has lost 1 of 3 objects (33.3%) and 40 of 40 ROA payloads (100%) within an hour")
}

// What a flag foretells is what the count comes to, whenever the count began.
func TestFlagsAgreeWithTheCount(t *testing.T) {
	d, random := newDesk(t), rand.New(rand.NewPCG(1, 2))
	d.fill(4, 0)
	issuer, flagged := rpkitest.NewPoint("", "key"), 0
	for range 80 {
		h, name := handle(random.IntN(4)), fmt.Sprint(random.IntN(3), ".roa")
		changes := issuer.PutROA(name, rpki.ASN(64496+random.IntN(2)), prefixes(1+random.IntN(40))...).Changes()
		if _, exists, _ := d.Head().Lookup(journal.URI(journaltest.Base) + journal.URI(h) + "/" + journal.URI(name)); exists && random.IntN(2) == 0 {
			changes[name] = nil
		}
		d.Skip(time.Duration(random.IntN(4)) * time.Minute)
		before := d.withdrawals()
		flag := d.send(h, changes)
		if after := d.withdrawals(); !strings.Contains(after, flag) {
			t.Fatalf("flagged as %q, but the count went from %q to %q", flag, before, after)
		}
		if flag != "" {
			flagged++
		}
	}
	if flagged < 10 {
		t.Errorf("only %d queries were flagged", flagged)
	}
}

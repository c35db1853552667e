package hold_test

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/audit/status"
	"example.org/pubgit/internal/node/hold"
	"example.org/pubgit/internal/rpki"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/journal"
	"example.org/pubgit/rrdp"
)

// A registry has ten publishers, "ca0" to "ca9", with ten ROAs each, all in a serial.
type registry struct {
	*journaltest.Repo
	t       *testing.T
	percent float64
	points  []*rpkitest.Point
	keeper  *hold.Keeper
	writer  *rrdp.Writer
}

const holdMax = 3 * time.Hour

func handle(ca int) journal.Handle { return journal.Handle(fmt.Sprint("ca", ca)) }

func newRegistry(t *testing.T, percent float64) *registry {
	t.Parallel()
	r := &registry{Repo: journaltest.New(t), t: t, percent: percent}
	for ca := range 10 {
		r.Add(handle(ca))
		r.points = append(r.points, rpkitest.NewPoint("", string(handle(ca))))
		r.points[ca].Lifetime = 48 * time.Hour
		r.fill(ca)
	}
	r.start()
	r.goesOut()
	return r
}

func (r *registry) start() {
	log := slog.New(slog.DiscardHandler)
	r.keeper = hold.New(r.Journal, hold.Options{Percent: r.percent, Max: holdMax, Log: log, Now: r.Now})
	r.writer = must.Return(rrdp.Open(r.Journal, filepath.Join(r.Dir, "rrdp"), rrdp.Options{Gate: r.keeper.Gate, Logger: log, Now: r.Now}))(r.t)
}

func (r *registry) restart() {
	r.Reopen()
	r.start()
}

func (r *registry) fill(ca int) {
	for i := range 10 {
		r.points[ca].PutROA(fmt.Sprint(i, ".roa"), rpki.ASN(64496+ca), fmt.Sprintf("2001:db8:%x::/48", i))
	}
	r.reissue(ca)
}

func (r *registry) reissue(ca int) { r.Publish(handle(ca), r.points[ca].Seal()) }

// lose has a CA issue a sound manifest without its ROAs from first up to end.
func (r *registry) lose(ca, first, end int) {
	for i := first; i < end; i++ {
		r.points[ca].Put(fmt.Sprint(i, ".roa"), nil)
	}
	r.reissue(ca)
}

func (r *registry) status() *status.Hold { return must.Return(r.keeper.Status(r.t.Context()))(r.t) }

func (r *registry) goesOut() {
	r.t.Helper()
	must.Succeed(r.t, r.writer.Update(r.t.Context()))
	for d, err := range journal.Diff(must.Return(r.At(r.LastSerial().Commit))(r.t), r.Head()) {
		must.Succeed(r.t, err)
		r.t.Fatalf("the change of %s is in no serial; the hold is %+v", d.URI, r.status())
	}
	if h := r.status(); h != nil {
		r.t.Fatalf("a hold lasts: %+v", h)
	}
}

func (r *registry) isHeld() *status.Hold {
	r.t.Helper()
	before := r.LastSerial().Record
	must.Succeed(r.t, r.writer.Update(r.t.Context()))
	h := r.status()
	if h == nil || r.LastSerial().Record != before {
		r.t.Fatalf("the hold is %+v, and the serial %d", h, r.LastSerial().Number)
	}
	return h
}

func (r *registry) endedBy(cause string) {
	r.t.Helper()
	r.goesOut()
	if got := must.Return(r.Head().Hold())(r.t).Release.Cause; got != cause {
		r.t.Fatalf("the hold ended by %q, want %q", got, cause)
	}
}

func (r *registry) undoing() journal.Rollback {
	h := r.status()
	rollback := journal.Rollback{To: h.Served, Freeze: true}
	rollback.UndoHeld(h.Harmed)
	return rollback
}

func (r *registry) undo() *journal.Commit {
	r.t.Helper()
	return must.Return(r.Rollback(r.t.Context(), r.undoing(), journaltest.Operator))(r.t)
}

func (r *registry) release() {
	r.t.Helper()
	must.Return(r.keeper.Release(r.t.Context(), r.Head().Commit().Sequence, journaltest.Operator))(r.t)
}

func TestLossOverManySerialsIsHeldAndUndone(t *testing.T) {
	r := newRegistry(t, 15)
	r.lose(0, 0, 10)
	r.goesOut()
	r.Skip(50 * time.Minute)
	r.lose(1, 0, 4)
	r.goesOut()
	r.restart()
	r.lose(1, 4, 5)
	r.isHeld()
	r.lose(2, 0, 10)
	r.lose(3, 0, 10)
	r.reissue(8)
	r.points[9].PutROA("new.roa", 64511, "192.0.2.0/24")
	r.reissue(9)

	// The hour in which the first losses went out has passed, and they still count.
	r.Skip(2 * time.Hour)
	r.restart()
	h := r.isHeld()
	if got, want := strings.Join(h.Losses(9), "\n"), `34 of 120 objects (28.3%) and 35 of 100 ROA payloads (35%), against the hour before the hold
ca0: 10 objects and 10 ROA payloads, which went out before the hold
ca2: 10 objects and 10 ROA payloads
ca3: 10 objects and 10 ROA payloads
ca1: 5 objects and 5 ROA payloads, of which 1 object and 1 ROA payload are held`; got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	if c := r.undo(); !slices.Equal(c.Affected, []journal.Handle{"ca1", "ca2", "ca3"}) {
		t.Errorf("%v were rolled back", c.Affected)
	}
	r.endedBy("rollback")
	if _, ok, _ := r.Head().Lookup(journal.URI(journaltest.Base) + "ca9/new.roa"); !ok {
		t.Error("an innocent publisher's commit was undone")
	}
	r.Fsck()
}

func TestAnEverydayWithdrawalIsSpared(t *testing.T) {
	r := newRegistry(t, 15)
	r.lose(0, 0, 10)
	r.lose(1, 0, 10)
	r.lose(2, 0, 1)
	if h := r.isHeld(); !slices.Equal(h.Harmed, []journal.Handle{"ca0", "ca1"}) || len(h.Publishers) != 3 {
		t.Errorf("%v are harmed, of %v", h.Harmed, h.Publishers)
	}
}

func TestEitherMeasureIsEnough(t *testing.T) {
	r := newRegistry(t, 15)
	for ca := range 2 {
		for i := range 10 {
			r.points[ca].PutROA(fmt.Sprint(i, ".roa"), 0, fmt.Sprintf("2001:db8:%x::/48", i))
		}
		r.reissue(ca)
	}
	if h := r.isHeld(); h.Loss.Lost.Objects != 0 {
		t.Fatal(h.Loss)
	}
	r.fill(0)
	r.fill(1)
	r.endedBy("recovered")
	for ca, p := range r.points {
		r.Publish(handle(ca), map[string][]byte{p.Manifest(): nil, p.CRLName(): nil})
	}
	if h := r.isHeld(); h.Loss.Lost.Payloads != 0 {
		t.Fatal(h.Loss)
	}
}

func TestSlowLossAndReissuingAreNotHeld(t *testing.T) {
	r := newRegistry(t, 15)
	for ca := range 3 {
		r.lose(ca, 0, 10)
		r.goesOut()
		r.Skip(61 * time.Minute)
	}
	for ca := 3; ca < 10; ca++ {
		r.fill(ca)
	}
	r.goesOut()
	if must.Return(r.Head().Hold())(t) != nil || !strings.Contains(r.Git("show", "main:pubgit.json"), `"format": 1`) {
		t.Error("the journal has had a hold")
	}
}

func TestNothingIsHeldUnlessSet(t *testing.T) {
	r := newRegistry(t, 0)
	for ca := range r.points {
		r.lose(ca, 0, 10)
	}
	r.goesOut()
	// Nor is what has gone out held against the next serial, once it is set.
	r.percent = 15
	r.restart()
	r.reissue(0)
	r.goesOut()
}

func TestAReleaseLetsOutWhatWasShownAndNoMore(t *testing.T) {
	r := newRegistry(t, 15)
	r.lose(0, 0, 10)
	r.lose(1, 0, 10)
	shown := r.isHeld().Newest
	r.lose(2, 0, 10)
	r.lose(3, 0, 10)
	must.Return(r.keeper.Release(t.Context(), shown, journaltest.Operator))(t)
	r.restart()
	must.Succeed(t, r.writer.Update(t.Context()))
	if got := r.LastSerial().Sequence; got != shown {
		t.Fatalf("commit %d went out, want %d", got, shown)
	}
	if h := r.isHeld(); h.Loss.Lost.Payloads != 20 || h.Loss.Of.Payloads != 80 {
		t.Fatal(h.Loss)
	}
	if _, err := r.keeper.Release(t.Context(), shown, journaltest.Operator); !errors.Is(err, journal.ErrNoChange) {
		t.Fatalf("a second release of the first hold: %v", err)
	}
	r.release()
	r.endedBy("operator")
	r.lose(4, 0, 1)
	r.goesOut()
	r.Fsck()
}

func TestAHoldByHand(t *testing.T) {
	r := newRegistry(t, 0)
	must.Return(r.keeper.Start(t.Context(), journaltest.Operator))(t)
	r.reissue(5)
	r.lose(0, 0, 10)
	first := r.isHeld()
	r.undo()
	r.Skip(holdMax - time.Minute)
	must.Return(r.keeper.Start(t.Context(), journaltest.Operator))(t)
	r.Skip(holdMax - time.Minute)
	if h := r.isHeld(); !h.Since.Equal(first.Since) || h.Undo != "" {
		t.Errorf("%+v", h)
	}
	r.Skip(time.Minute)
	r.endedBy("time")
	r.Fsck()
}

func TestAnUndoFailsOnceTheHoldHasEnded(t *testing.T) {
	r := newRegistry(t, 10)
	r.lose(0, 0, 10)
	r.isHeld()
	rollback := r.undoing()
	r.release()
	if _, err := r.Rollback(t.Context(), rollback, journaltest.Operator); !errors.Is(err, journal.ErrPlanOutdated) {
		t.Fatal(err)
	}
}

func TestANewSessionHasNothingThatIsHeld(t *testing.T) {
	r := newRegistry(t, 10)
	before := r.LastSerial()
	r.lose(0, 0, 10)
	must.Succeed(t, r.writer.Reset(t.Context()))
	r.isHeld()
	// A restore has a writer without a gate.
	plain := must.Return(rrdp.Open(r.Journal, t.TempDir(), rrdp.Options{Logger: slog.New(slog.DiscardHandler)}))(t)
	must.Succeed(t, plain.ResetOrigin(t.Context()), plain.Update(t.Context()))
	if now := r.LastSerial(); now.Session == before.Session || now.Commit != before.Commit || now.Number != 1 {
		t.Fatalf("serial %d has commit %d", now.Number, now.Sequence)
	}
	r.undo()
	r.endedBy("rollback")
	r.Fsck()
}

func TestAHoldOutlastsAnArchivingAndItsSetting(t *testing.T) {
	r := newRegistry(t, 15)
	r.lose(0, 0, 10)
	r.goesOut()
	r.lose(1, 0, 10)
	r.isHeld()
	must.Return(r.Checkpoint(t.Context(), journal.Checkpoint{Commit: r.LastSerial().Commit, Place: "/elsewhere"}, journaltest.Operator))(t)
	r.lose(2, 0, 10)
	r.percent = 0
	r.restart()
	r.isHeld()
	r.undo()
	r.endedBy("rollback")
	r.Fsck()
}

func TestALostObjectStopsNeitherSerialsNorHolds(t *testing.T) {
	r := newRegistry(t, 15)
	o, _, err := r.Head().Lookup(journal.URI(journaltest.Base) + "ca0/0.roa")
	must.Succeed(t, err)
	lost := bytes.Clone(must.Return(o.Bytes())(t))
	must.Succeed(t, r.Close())
	for _, path := range must.Return(filepath.Glob(filepath.Join(r.GitDir(), "objects/pack/*.pack")))(t) {
		pack := bytes.ReplaceAll(must.Return(os.ReadFile(path))(t), lost, make([]byte, len(lost)))
		must.Succeed(t, os.Chmod(path, 0o644), os.WriteFile(path, pack, 0o644))
	}
	r.restart()
	r.reissue(1)
	r.goesOut()
	r.lose(0, 0, 10)
	r.lose(1, 0, 10)
	if h := r.isHeld(); h.Loss.Lost.Objects != 20 || h.Loss.Lost.Payloads != 19 {
		t.Fatal(h.Loss, h.Problem)
	}
}

func TestARenewalEndsAHoldBeforeTheManifestExpires(t *testing.T) {
	r := newRegistry(t, 10)
	for ca, lifetime := range map[int]time.Duration{5: -time.Minute, 6: 10 * time.Minute, 7: 40 * time.Minute, 8: 150 * time.Minute} {
		r.points[ca].Lifetime = lifetime
		r.reissue(ca)
		r.points[ca].Lifetime = 48 * time.Hour
	}
	r.goesOut()
	r.lose(0, 0, 10)
	endsAfter := func(want time.Duration) {
		t.Helper()
		if h := r.isHeld(); (h.Ends.Sub(h.Since) - want).Abs() > time.Minute {
			t.Fatalf("the hold ends after %v, want %v: %s", h.Ends.Sub(h.Since), want, h.WhyItEnds())
		}
	}
	// One had expired already, and nothing renews the others.
	r.reissue(5)
	endsAfter(holdMax)
	r.reissue(8)
	endsAfter(90 * time.Minute)
	r.reissue(7)
	endsAfter(20 * time.Minute)
	r.restart()
	r.Skip(21 * time.Minute)
	r.endedBy("manifest")
	if c := r.Head().Commit(); !strings.HasPrefix(c.Reason, "ca7 has renewed rsync://") {
		t.Error(c.Reason)
	}
}

func TestOnlyAServedManifestOfAnActivePublisherEndsAHold(t *testing.T) {
	r := newRegistry(t, 10)
	r.points[8].Lifetime = 30 * time.Minute
	r.reissue(8)
	r.goesOut()
	r.lose(0, 0, 10)
	r.isHeld()
	for _, lifetime := range []time.Duration{2 * time.Minute, 48 * time.Hour} {
		r.points[9].Lifetime = lifetime
		r.reissue(9)
	}
	r.points[8].Lifetime = 48 * time.Hour
	r.reissue(8)
	if h := r.isHeld(); h.Renewal == nil || h.Renewal.Publisher != "ca8" {
		t.Fatal(h.WhyItEnds())
	}
	must.Return(r.Freeze(t.Context(), journaltest.Operator, "ca8"))(t)
	r.Skip(holdMax - time.Minute)
	r.isHeld()
}

func TestAPublisherCannotProvokeHoldsWithoutABreak(t *testing.T) {
	r := newRegistry(t, 9)
	provoke := func() {
		r.fill(0)
		r.goesOut()
		r.lose(0, 0, 10)
	}
	// A hold that delays nobody else counts for nothing.
	provoke()
	r.isHeld()
	r.Skip(time.Hour)
	provoke()
	r.isHeld()

	r.reissue(9)
	r.Skip(holdMax)
	r.endedBy("time")
	r.restart()
	r.Skip(holdMax - time.Minute)
	provoke()
	r.goesOut()
	r.Skip(time.Minute)

	// Nor by ending each hold itself.
	provoke()
	r.reissue(9)
	r.isHeld()
	r.Skip(time.Hour)
	r.fill(0)
	r.endedBy("recovered")
	provoke()
	r.goesOut()

	// The others are protected meanwhile.
	r.lose(1, 0, 10)
	r.isHeld()
}

func TestAPublisherThatWasRolledBackIsHeldAgain(t *testing.T) {
	r := newRegistry(t, 10)
	again := r.points[0].Clone()
	r.lose(0, 0, 10)
	r.reissue(9)
	r.isHeld()
	r.Skip(time.Hour)
	rollback := r.undoing()
	rollback.Freeze = false
	must.Return(r.Rollback(t.Context(), rollback, journaltest.Operator))(t)
	r.endedBy("rollback")
	r.points[0] = again
	r.lose(0, 0, 10)
	r.isHeld()
}

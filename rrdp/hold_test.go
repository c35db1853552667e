package rrdp

import (
	"context"
	"slices"
	"testing"
	"time"

	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/journal"
)

// A CA may withdraw in one query and publish in the next. What no serial would have is not judged.
func TestTheGateIsAskedOnlyForASerialOrDuringAHold(t *testing.T) {
	t.Parallel()
	asked := 0
	f := newFixture(t, Options{Interval: time.Hour, Gate: func(_ context.Context, last *journal.Serial, head *journal.State) (*journal.State, error) {
		asked++
		return head.Advance(last.Commit)
	}})
	first := f.change()
	f.Publish("ca", files{"a.roa": []byte("a")})
	must.Return(f.w.step(t.Context(), paced))(t)
	if asked != 0 {
		t.Fatal("the gate was asked before a serial was due")
	}
	must.Return(f.StartHold(t.Context(), journal.Hold{}))(t)
	if early := must.Return(f.w.step(t.Context(), paced))(t); asked != 1 || early != tick {
		t.Fatalf("during a hold, the gate was asked %d times, and the next step is in %v", asked, early)
	}
	if f.update() != first || must.Return(f.w.Status())(t).Pending == nil {
		t.Error("the change no longer waits")
	}
}

func TestALostObjectIsWithheldDuringAHold(t *testing.T) {
	t.Parallel()
	f, lost := newFixture(t, Options{}), []byte("these bytes will be lost")
	f.ballast(20_000)
	f.Publish("ca", files{"lost.roa": lost})
	served := f.change()
	must.Return(f.StartHold(t.Context(), journal.Hold{}))(t)
	f.Publish("ca", files{"ballast.cer": nil})
	f.lose(lost)
	if s := f.update(); s.Commit != served.Commit || !slices.Equal(s.Withheld(), []journal.URI{journal.URI(journaltest.Base) + "ca/lost.roa"}) {
		t.Fatalf("serial %d has commit %d, and withholds %v", s.Number, s.Sequence, s.Withheld())
	}
}

func TestAHoldStopsASerialThatIsBeingMade(t *testing.T) {
	t.Parallel()
	var f *fixture
	f = newFixture(t, Options{Gate: func(ctx context.Context, _ *journal.Serial, head *journal.State) (*journal.State, error) {
		_, err := f.StartHold(ctx, journal.Hold{})
		return head, err
	}})
	first := f.change()
	f.Publish("ca", files{"a.roa": []byte("a")})
	if now := f.update(); now != first {
		t.Fatalf("serial %d was made during the hold", now.Number)
	}
}

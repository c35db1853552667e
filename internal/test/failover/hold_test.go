package failover

import (
	"maps"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/pubgittest"
	"example.org/pubgit/internal/test/kit/testenv"
)

func TestAHoldOutlastsAFailover(t *testing.T) {
	t.Parallel()
	f := newFleet(t, "--hold-loss", "15%")
	first := f.create("--store", store).serve()
	p, want := first.AddPublisher("ca"), pubgittest.Content{}
	served := first.add(p, want, "first.bin")
	standby, replica := f.joinStandby().serve(), f.joinReplica().serve()
	must.Return(through(p, standby.HTTP.Transport).Sync(t.Context(), nil))(t)
	testenv.Eventually(t, "the replica to know of the hold", func() bool { return replica.status().Hold != nil })

	first.process.Kill()
	f.writer(first)
	standby.Run("rrdp", "reset", "--yes")
	if n := standby.Notification(); n.Session == served.Session || !maps.Equal(standby.Snapshot(n), want) || !standby.ready("current") {
		t.Fatalf("during the hold, the new writer serves %s", n.Raw)
	}

	standby.Run("rollback", "--held", "--yes", "--no-freeze")
	standby.add(p, want, "second.bin")
	replica.AwaitRRDP(want)
	if h := replica.status().Hold; h != nil {
		t.Errorf("the replica has the hold %+v", h)
	}
	replica.Run("verify")
}

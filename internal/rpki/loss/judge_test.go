package loss

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/rpkitest"
)

// The clock here is synctest's, which moves only while something waits.
func TestNothingWaitsForACountThatHasFailed(t *testing.T) {
	repo := journaltest.New(t)
	repo.Add("north")
	newest := repo.Publish("north", rpkitest.NewPoint("", "key").Fill(1).Seal()).Sequence
	synctest.Test(t, func(t *testing.T) {
		tracker, start := NewTracker(repo.Journal, repo.Now), time.Now()
		tracker.await(newest)
		if waited := time.Since(start); waited != patience {
			t.Errorf("the wait for a count that has not begun was %v", waited)
		}
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		if tracker.update(ended) == nil {
			t.Fatal("the count did not fail")
		}
		start = time.Now()
		tracker.await(newest)
		if waited := time.Since(start); waited != 0 {
			t.Errorf("the wait for a count that has failed was %v", waited)
		}
	})
}

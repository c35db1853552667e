package journal_test

import (
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

var (
	by  = journaltest.Operator
	one = []byte("one")
	two = []byte("two")
)

func refused(t *testing.T, r *journaltest.Repo, q journal.Query, want error) {
	t.Helper()
	before := r.Head().Commit().ID
	_, err := r.Apply(t.Context(), q)
	if wantError(t, err, want); r.Head().Commit().ID != before {
		t.Fatal("a refusal made a commit")
	}
}

func owned(t *testing.T, r *journaltest.Repo, h journal.Handle) string {
	t.Helper()
	var names []string
	for o, err := range r.Head().Owned(h) {
		names = append(names, strings.TrimPrefix(string(must.Return(o, err)(t).URI), string(journaltest.Base)))
	}
	if usage := must.Return(r.Head().Usage(h))(t); usage.Objects != int64(len(names)) {
		t.Errorf("usage %v for %v", usage, names)
	}
	return strings.Join(names, " ")
}

func TestNoQueryIsAcceptedTwice(t *testing.T) {
	r := journaltest.New(t)
	r.Add("ca")
	second := r.Now()
	publish := r.NewQuery("ca", files{"a": one})
	publish.SigningTime = second
	must.Return(r.Apply(t.Context(), publish))(t)
	withdraw := r.NewQuery("ca", files{"a": nil})
	withdraw.SigningTime = second
	must.Return(r.Apply(t.Context(), withdraw))(t)

	refused(t, r, publish, journal.ErrReplay)
	r.Reopen()
	refused(t, r, publish, journal.ErrReplay)
	if err := os.RemoveAll(r.Options.IndexDir); err != nil {
		t.Fatal(err)
	}
	r.Reopen()
	refused(t, r, publish, journal.ErrReplay)

	// Nor after its publisher comes back, under any handle.
	must.Return(r.RemovePublisher(t.Context(), "ca", journal.RefuseMoves, by))(t)
	for _, h := range []journal.Handle{"ca", "renamed"} {
		p := journal.Publisher{Handle: h, Base: journaltest.Base + "ca/", Certificate: publish.Certificate}
		must.Return(r.AddPublisher(t.Context(), p, journal.RefuseMoves, by))(t)
		r.Reopen()
		publish.Publisher = h
		refused(t, r, publish, journal.ErrReplay)
		must.Return(r.RemovePublisher(t.Context(), h, journal.RefuseMoves, by))(t)
	}
	r.Fsck()
}

func TestSigningTimeOnlyRises(t *testing.T) {
	r := journaltest.New(t)
	r.Add("ca")
	early := r.NewQuery("ca", files{"a": one})
	if err := r.NoteQuery("ca", early.SigningTime.Add(time.Second)); err != nil {
		t.Fatal(err)
	}
	refused(t, r, early, journal.ErrReplay)
	wantError(t, r.NoteQuery("ca", early.SigningTime), journal.ErrReplay)

	// A clock that ran ahead locks its publisher out until the operator helps.
	var future []journal.Query
	for i, content := range [][]byte{one, nil} {
		q := r.NewQuery("ca", files{"a": content})
		q.SigningTime = r.Now().Add(time.Duration(i+1) * time.Hour)
		must.Return(r.Apply(t.Context(), q))(t)
		future = append(future, q)
	}
	refused(t, r, r.NewQuery("ca", files{"b": one}), journal.ErrReplay)
	must.Return(r.UpdatePublisher(t.Context(), "ca", journal.Update{ResetSigningTime: true}, by))(t)
	r.Publish("ca", files{"b": one})
	r.Reopen()
	refused(t, r, future[0], journal.ErrReplay)
	r.Publish("ca", files{"b": two})
}

func TestAThawKeepsOutWhatTheFreezeRefused(t *testing.T) {
	r := journaltest.New(t)
	r.Add("ca")
	must.Return(r.Freeze(t.Context(), journal.Attribution{Operator: "o", Reason: "stolen key"}, "ca"))(t)
	_, err := r.Freeze(t.Context(), by, "ca")
	wantError(t, err, journal.ErrNoChange)
	q := r.NewQuery("ca", files{"a": one})
	if _, err := r.Apply(t.Context(), q); !errors.Is(err, journal.ErrFrozen) || !strings.Contains(err.Error(), "stolen key") {
		t.Fatal(err)
	}
	r.Skip(time.Minute)
	must.Return(r.Thaw(t.Context(), by, "ca"))(t)
	r.Reopen()
	refused(t, r, q, journal.ErrReplay)
	r.Publish("ca", files{"a": one})
}

func TestTheDeepestBaseOwns(t *testing.T) {
	r := journaltest.New(t)
	r.Add("p")
	r.Add("pq")
	r.Publish("p", files{"own": one, "x/child/a": one, "file": one})
	child := journal.Publisher{Handle: "child", Base: journaltest.Base + "p/x/child/", Certificate: one}
	_, err := r.AddPublisher(t.Context(), child, journal.RefuseMoves, by)
	wantError(t, err, journal.ErrObjectsWouldMove)
	if c := must.Return(r.AddPublisher(t.Context(), child, journal.AdoptMoved, by))(t); !slices.Equal(c.Affected, []journal.Handle{"p"}) {
		t.Errorf("affected: %v", c.Affected)
	}
	if p, c := owned(t, r, "p"), owned(t, r, "child"); p != "p/file p/own" || c != "p/x/child/a" {
		t.Errorf("parent has %q, child %q", p, c)
	}
	refused(t, r, r.NewQuery("p", files{"x/child/a": two}), journal.ErrNotOwner)
	outside := r.NewQuery("p", files{"z": one})
	outside.PDUs[0].URI = journal.URI(journaltest.Base) + "pq/z"
	refused(t, r, outside, journal.ErrNotOwner)
	stale := r.NewQuery("p", files{"z": one})
	stale.Certificate = two
	refused(t, r, stale, journal.ErrCertificateChanged)

	// Even while the child has nothing, its way must stay clear.
	r.Publish("child", files{"a": nil})
	refused(t, r, r.NewQuery("p", files{"x": one}), journal.ErrPathConflict)
	_, err = r.AddPublisher(t.Context(), journal.Publisher{Handle: "c2", Base: journaltest.Base + "p/file/below/", Certificate: one}, journal.AdoptMoved, by)
	wantError(t, err, journal.ErrPathConflict)

	r.Publish("child", files{"b": one})
	_, err = r.RemovePublisher(t.Context(), "p", journal.AdoptMoved, by)
	wantError(t, err, journal.ErrObjectsWouldMove)
	must.Return(r.RemovePublisher(t.Context(), "p", journal.WithdrawMoved, by))(t)
	if all := journaltest.Contents(t, r.Head()); len(all) != 1 || owned(t, r, "child") != "p/x/child/b" {
		t.Errorf("left: %v", all)
	}
	if out := r.Git("fsck", "--strict"); out != "" {
		t.Errorf("git fsck: %s", out)
	}
	r.Fsck()
}

func TestQuotasAndChecks(t *testing.T) {
	r := journaltest.New(t)
	r.Add("ca")
	r.Publish("ca", files{"a": one, "b": one})
	with := func(quota journal.Usage, f files) journal.Query {
		q := r.NewQuery("ca", f)
		q.Quota = quota
		return q
	}
	refused(t, r, with(journal.Usage{Objects: 2}, files{"c": one}), journal.ErrTooManyObjects)
	refused(t, r, with(journal.Usage{Bytes: 6}, files{"a": []byte("four")}), journal.ErrTooManyBytes)
	must.Return(r.Apply(t.Context(), with(journal.Usage{Objects: 1, Bytes: 1}, files{"a": two})))(t)

	q := r.NewQuery("ca", files{"c": one})
	q.Check = func(_, _ *journal.State, _ []journal.Change) ([]journal.Flag, error) { panic("bug") }
	if _, err := r.Apply(t.Context(), q); err == nil {
		t.Error("a panicking check let a query through")
	}
	q.Check = func(_, _ *journal.State, _ []journal.Change) ([]journal.Flag, error) {
		return []journal.Flag{{Code: "odd", Text: "text\nKind: rollback"}}, nil
	}
	c := must.Return(r.Apply(t.Context(), q))(t)
	r.Reopen()
	if got := r.Head().Commit(); got.Kind != journal.KindQuery || !slices.Equal(got.Flags, c.Flags) || r.Activity("ca").LastFlagged != c.Sequence {
		t.Errorf("read back %+v", got)
	}
}

func TestRollback(t *testing.T) {
	r := journaltest.New(t)
	r.Add("a")
	r.Add("b")
	r.Publish("b", files{"keep": one})
	good := r.Publish("a", files{"dir/x": one, "file": one, "nested/y": one})
	r.Publish("a", files{"dir/x": nil, "file": nil})
	bad := r.NewQuery("a", files{"dir": two, "file/z": two, "nested/y": two})
	must.Return(r.Apply(t.Context(), bad))(t)
	r.Add("a/nested")
	r.Publish("b", files{"keep": two})

	plan := must.Return(r.PlanRollback(good.ID, "a"))(t)
	if len(plan.Differences) != 4 || plan.Skipped != 1 {
		t.Fatalf("%d differences, %d skipped", len(plan.Differences), plan.Skipped)
	}
	r.Publish("a", files{"late": one})
	rollback := journal.Rollback{To: good.ID, Publisher: "a", Digest: plan.Digest, Freeze: true}
	_, err := r.Rollback(t.Context(), rollback, by)
	wantError(t, err, journal.ErrPlanOutdated)

	rollback.Digest = must.Return(r.PlanRollback(good.ID, "a"))(t).Digest
	r.Publish("b", files{"other": one})
	hostile := journal.Attribution{Operator: "x <y>\ntree 0", Reason: "why\n\nChain: 00"}
	if c := must.Return(r.Rollback(t.Context(), rollback, hostile))(t); c.Restores != good.ID {
		t.Errorf("restores %s", c.Restores)
	}
	got := map[string]string{}
	for uri, content := range journaltest.Contents(t, r.Head()) {
		got[strings.TrimPrefix(string(uri), string(journaltest.Base))] = content
	}
	if want := map[string]string{"a/dir/x": "one", "a/file": "one", "a/nested/y": "two", "b/keep": "two", "b/other": "one"}; !maps.Equal(got, want) {
		t.Errorf("got %v", got)
	}
	refused(t, r, r.NewQuery("a", files{"file": nil}), journal.ErrFrozen)
	must.Return(r.Thaw(t.Context(), by, "a"))(t)
	refused(t, r, bad, journal.ErrReplay)
	r.Publish("b", files{"other": nil})
	r.Fsck()
}

func TestRevisions(t *testing.T) {
	r := journaltest.New(t)
	r.Add("ca")
	var commits []*journal.Commit
	var serial *journal.Serial
	for i, content := range [][]byte{one, two, nil} {
		r.Skip(time.Hour)
		commits = append(commits, r.Publish("ca", files{"a": content}))
		if i < 2 {
			next := journal.Serial{Session: "s", Number: uint64(7 + i), Commit: commits[i].ID, Snapshot: &journal.SerialFile{Path: "p"}}
			_, err := r.RecordSerial(t.Context(), &journal.Serial{Record: objstore.ID{1}}, next, nil)
			wantError(t, err, journal.ErrSerialConflict)
			serial = must.Return(r.RecordSerial(t.Context(), serial, next, nil))(t)
		}
		r.Reopen()
	}
	for revision, i := range map[string]int{
		"HEAD": 2, "HEAD~2": 0, "HEAD^": 1, "HEAD~^": 0, "serial:7": 0, "serial:8~1": 0, "serial 8": 1, "Serial 7 of session s": 0, "30m ago": 1, "now": 2,
		commits[1].ID.String()[:7]: 1, commits[0].Time.Format(time.RFC3339): 0,
	} {
		if c, err := r.Resolve(revision); err != nil || c.ID != commits[i].ID {
			t.Errorf("%s gave %v, %v", revision, c, err)
		}
	}
	for _, revision := range []string{"", "HEAD~5", "serial:6", "serial:9", "serial:x", "1 week ago", "soon", serial.Record.String()} {
		_, err := r.Resolve(revision)
		wantError(t, err, journal.ErrUnknownRevision)
	}
	for sequence, want := range map[uint64]uint64{1: 7, commits[0].Sequence: 7, commits[1].Sequence: 8, commits[2].Sequence: 0} {
		if s := must.Return(r.SerialOf(sequence))(t); (s == nil) != (want == 0) || (s != nil && s.Number != want) {
			t.Errorf("commit %d is in %v, want serial %d", sequence, s, want)
		}
	}
	r.Skip(-24 * time.Hour)
	r.Add("late")
	if c := r.Head().Commit(); c.Time.Before(commits[2].Time) {
		t.Errorf("time went back to %v", c.Time)
	}
	r.Fsck()
}

func TestAnIndexOfAnotherHistoryIsRebuilt(t *testing.T) {
	r := journaltest.New(t)
	r.Add("ca")
	q := r.NewQuery("ca", files{"a": one})
	must.Return(r.Apply(t.Context(), q))(t)
	r.Git("update-ref", "refs/heads/main", "main~1")
	r.Reopen()
	if c := must.Return(r.Apply(t.Context(), q))(t); c.Sequence != 3 {
		t.Errorf("sequence %d", c.Sequence)
	}
}

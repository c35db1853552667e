package verify_test

import (
	"context"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/codec/rrdpxml"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/publish/setup"
)

var none verify.Options

func (r *repo) take(observed bool, name, content string, publishers ...journal.Publisher) *journal.Commit {
	pdus := func(yield func(journal.PDU, error) bool) {
		yield(journal.PDU{URI: journal.URI(journaltest.Base) + journal.URI(name), Content: objstore.NewBlob([]byte(content))}, nil)
	}
	im := journal.Import{Source: journal.Source{Name: "elsewhere"}, Observed: observed, PDUs: pdus, Publishers: publishers}
	return must.Get(r.Import(r.t.Context(), im, journaltest.Operator))
}

func TestHonestHistoryOfEveryKind(t *testing.T) {
	r := newRepo(t)
	r.serve()
	good := r.put("a.roa", "one")
	r.apply(r.query("bay", bayKey, files{"b.roa": []byte("b"), "sub/c.roa": []byte("c")}))
	r.serve()
	r.put("a.roa", "")
	r.serve()
	rollback := r.rollBack(good.ID, "aspen")
	r.serve()
	must.Get(r.Thaw(t.Context(), journaltest.Operator, "aspen"))
	must.Get(r.Freeze(t.Context(), journal.Attribution{Operator: "ops\x1b[2J", Reason: "drill"}, "aspen", "bay"))
	must.Get(r.Thaw(t.Context(), journaltest.Operator, "aspen", "bay"))

	// A clock that ran ahead is reset, and the signing time goes back.
	r.clock = r.clock.Add(50 * time.Second)
	r.put("a.roa", "two")
	must.Get(r.UpdatePublisher(t.Context(), "aspen", journal.Update{ResetSigningTime: true}, journaltest.Operator))
	r.clock = r.clock.Add(-5 * time.Second)
	r.put("a.roa", "three")

	replaced := r.update("aspen", func(p *journal.Publisher) { p.Certificate = certificate(otherKey) })
	r.apply(r.query("aspen", otherKey, files{"a.roa": []byte("four")}))
	nested := r.add("cedar", "bay/sub/", aspenKey)
	r.remove("bay")
	again := r.add("bay", "bay/", otherKey)
	r.take(false, "date/d.roa", "d", journal.Publisher{Handle: "date", Base: journaltest.Base + "date/", Certificate: certificate(bayKey)})
	r.take(true, "seen/1.roa", "1")
	r.take(true, "seen/2.roa", "2")
	r.rollBack(good.ID, "")
	r.record(r.nextSerial("0"+session[1:]), nil)

	calls := 0
	report := sound(t, r.GitDir(), verify.Options{AllSnapshots: true, Progress: func(string, int, int) { calls++ }})
	if got := fmt.Sprint(report.Commits, report.Queries, report.Serials, report.Sessions, report.Deltas, report.Snapshots, calls); got != "22 6 5 2 3 5 27" {
		t.Errorf("counted %s", got)
	}
	var changes []string
	for _, k := range report.KeyChanges {
		changes = append(changes, fmt.Sprint(k.Commit, k.Publisher, k.How, k.From))
	}
	if want := []string{fmt.Sprint(replaced.ID, "aspenreplaced"), fmt.Sprint(nested.ID, "cedartook_overbay"), fmt.Sprint(again.ID, "bayadded_again")}; !slices.Equal(changes, want) {
		t.Errorf("changes of certificate %q, want %q", changes, want)
	}
	if u := report.Unsigned; len(u) != 2 || u[0].Kind != journal.KindImport || u[1].Commits != 2 || len(report.Operator) != 13 {
		t.Errorf("unsigned %v, and %d of the operator's", u, len(report.Operator))
	}
	text := report.Text(false)
	if !strings.HasPrefix(text, "Changes of a publisher's certificate") || strings.Contains(text, "\x1b") ||
		!strings.Contains(text, rollback.Subject+" [1 object of aspen changed]") {
		t.Error(text)
	}
	if text := sound(t, r.GitDir(), none).Text(false); !strings.Contains(text, "--all-snapshots") {
		t.Error(text)
	}
}

func TestTwoKeysMaySignTheSameBytes(t *testing.T) {
	r := newRepo(t)
	first := r.put("a.roa", "one")
	r.remove("aspen")
	r.add("cedar", "aspen/", otherKey)
	if second := r.apply(r.query("cedar", otherKey, files{"a.roa": []byte("one")})); second.Digest != first.Digest {
		t.Fatal("the digests differ, so this tests nothing")
	}
	if k := sound(t, r.GitDir(), none).KeyChanges; len(k) != 1 || k[0].From != "aspen" {
		t.Errorf("a base that passed to another handle and key is listed as %v", k)
	}
}

// Each of these has the server's key, and returns the commit to blame.
func TestForgeries(t *testing.T) {
	sum := func(s string) string { return objstore.Sum([]byte(s)).String() }
	evil := files{"a.roa": []byte("evil")}
	for name, c := range map[string]struct {
		cause string
		forge func(r *repo) objstore.ID
	}{
		"altered object": {"a.roa was altered", func(r *repo) objstore.ID {
			r.put("a.roa", "evil")
			return r.amend(sum("evil"), sum("good"))
		}},
		"dropped commit": {"commits were dropped", func(r *repo) objstore.ID {
			r.put("a.roa", "two")
			r.put("a.roa", "three")
			r.settle()
			r.Git("replace", "--graft", "main", "main~2")
			id := must.Get(objstore.ParseID(strings.TrimSpace(r.Git("for-each-ref", "--format=%(objectname)", "refs/replace"))))
			r.Git("update-ref", "refs/heads/main", id.String())
			return id
		}},
		"dropped, and the rest signed again": {"should have been refused", func(r *repo) objstore.ID {
			first := r.Head().Commit()
			r.put("a.roa", "two")
			return r.forge(r.put("a.roa", "three"), first, sum("two"), sum("one"))
		}},
		"dropped tip that a serial names": {"the branch main does not have", func(r *repo) objstore.ID {
			serial := r.serve()
			r.Git("update-ref", "refs/heads/main", "main~1")
			return serial
		}},
		"wrong signer": {"does not verify under the certificate of aspen", func(r *repo) objstore.ID {
			return r.apply(r.query("aspen", otherKey, evil)).ID
		}},
		"another publisher's signature": {"does not verify under the certificate of aspen", func(r *repo) objstore.ID {
			return r.apply(r.query("aspen", bayKey, evil)).ID
		}},
		"no signature": {"not a CMS", func(r *repo) objstore.ID { return r.Publish("aspen", evil).ID }},
		"real query, other content": {"did not ask for", func(r *repo) objstore.ID {
			q := r.query("aspen", aspenKey, files{"a.roa": []byte("good")})
			q.PDUs = r.NewQuery("aspen", evil).PDUs
			return r.apply(q).ID
		}},
		"real query, in part": {"leaves out the change", func(r *repo) objstore.ID {
			q := r.query("aspen", aspenKey, files{"a.roa": nil, "b.roa": []byte("b")})
			q.PDUs = q.PDUs[:1]
			return r.apply(q).ID
		}},
		"replay": {"replays the query", func(r *repo) objstore.ID {
			first := r.Head().Commit()
			return r.forge(first, r.put("a.roa", ""))
		}},
		"replay under another digest": {"are not those of its query", func(r *repo) objstore.ID {
			first := r.Head().Commit()
			return r.forge(first, r.put("a.roa", ""), first.Digest.String(), sum("fresh"))
		}},
		"query held back": {"signing time", func(r *repo) objstore.ID {
			r.put("a.roa", "two")
			r.clock = r.clock.Add(-time.Minute)
			q := r.query("aspen", aspenKey, evil)
			signed := q.SigningTime
			q.SigningTime = signed.Add(2 * time.Minute)
			return r.forge(r.apply(q), must.Get(r.CommitAt(5)), q.SigningTime.UTC().Format(time.RFC3339), signed.UTC().Format(time.RFC3339))
		}},
		"query that had expired": {"not valid at this time", func(r *repo) objstore.ID {
			r.Skip(30 * 24 * time.Hour)
			return r.put("a.roa", "late").ID
		}},
		"rollback to other content": {"which had rsync://rpki.example/repo/aspen/a.roa otherwise", func(r *repo) objstore.ID {
			one, two := r.Head().Commit(), r.put("a.roa", "two")
			r.put("a.roa", "three")
			r.rollBack(one.ID, "aspen")
			return r.amend(one.ID.String(), two.ID.String())
		}},
		"rollback to no commit": {"not an earlier commit", func(r *repo) objstore.ID {
			one := r.Head().Commit()
			r.put("a.roa", "two")
			r.rollBack(one.ID, "aspen")
			return r.amend(one.ID.String(), strings.Repeat("1", 40))
		}},
		"certificate changed by a thaw": {"registration of aspen", func(r *repo) objstore.ID {
			r.update("aspen", func(p *journal.Publisher) { p.Certificate = certificate(otherKey) })
			return r.amend("Action: update", "Action: thaw")
		}},
		"withdrawal as a change of publishers": {"whose owner it did not change", func(r *repo) objstore.ID {
			must.Get(r.Import(r.t.Context(), journal.Import{Replace: true}, journaltest.Operator))
			return r.amend("Kind: import", "Kind: publisher")
		}},
		"serial with another delta": {"its delta is not the diff", func(r *repo) objstore.ID {
			r.serve()
			r.put("a.roa", "two")
			s := r.nextSerial(session)
			s.Delta.Hash[0]++
			return r.record(s, nil)
		}},
		"serial with another snapshot": {"its snapshot is not that of", func(r *repo) objstore.ID {
			s := r.nextSerial(session)
			s.Snapshot.Hash[0]++
			return r.record(s, nil)
		}},
		"serial without its delta": {"without a delta", func(r *repo) objstore.ID {
			r.serve()
			r.put("a.roa", "two")
			s := r.nextSerial(session)
			s.Delta = nil
			return r.record(s, nil)
		}},
		"serial of an unknown writer": {"lacks version 99", func(r *repo) objstore.ID {
			s := r.nextSerial(session)
			s.Writer = 99
			return r.record(s, nil)
		}},
		"verbatim delta with more": {"b.roa otherwise than commit", func(r *repo) objstore.ID {
			r.serve()
			r.put("c.roa", "c")
			s, kept := r.nextSerial(session), files{}
			s.Delta = foreign(rrdpxml.KindDelta, 2, kept, rrdpxml.Element{URI: "c.roa", Content: []byte("c")}, rrdpxml.Element{URI: "b.roa", Content: []byte("b")})
			return r.record(s, kept)
		}},
		"verbatim snapshot with less": {"leaves out", func(r *repo) objstore.ID {
			s, kept := r.nextSerial(session), files{}
			s.Snapshot = foreign(rrdpxml.KindSnapshot, 1, kept)
			return r.record(s, kept)
		}},
		"session used again": {"ended session", func(r *repo) objstore.ID {
			r.serve()
			r.record(r.nextSerial("0"+session[1:]), nil)
			return r.serve()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRepo(t)
			r.put("a.roa", "one")
			damaged(t, r.GitDir(), none, c.forge(r), c.cause)
		})
	}
}

// Without this, TestForgeries could pass because forge is clumsy.
func TestForgingWithoutAChangeIsSound(t *testing.T) {
	r := newRepo(t)
	r.put("a.roa", "one")
	if id := r.amend("aspen: publish", "aspen: put"); sound(t, r.GitDir(), none).Head != id {
		t.Error("another commit was verified")
	}
}

func TestGrace(t *testing.T) {
	r := newRepo(t)
	q := r.query("aspen", aspenKey, files{"a.roa": []byte("one")})
	for ahead := time.Duration(0); ; ahead += 10 * time.Minute {
		if _, err := cms.Verify(q.Message, q.Certificate, cms.VerifyOptions{Time: r.Now().Add(ahead)}); err != nil {
			r.Skip(ahead + time.Minute)
			break
		}
	}
	damaged(t, r.GitDir(), none, r.apply(q).ID, "does not verify")
	sound(t, r.GitDir(), verify.Options{Grace: time.Hour})
}

func TestImportedSerials(t *testing.T) {
	r := newRepo(t)
	kept := files{}
	a := rrdpxml.Element{URI: "a.roa", Content: []byte("one")}
	r.record(journal.Serial{Session: session, Number: 40, Delta: foreign(rrdpxml.KindDelta, 40, kept, rrdpxml.Element{URI: "old.roa", Content: []byte("x")})}, kept)
	c := r.take(false, "aspen/a.roa", "one")
	r.record(journal.Serial{Session: session, Number: 41, Commit: c.ID, Delta: foreign(rrdpxml.KindDelta, 41, kept, a), Snapshot: foreign(rrdpxml.KindSnapshot, 41, kept, a)}, kept)
	r.put("a.roa", "two")
	s := r.nextSerial(session)
	s.Delta = foreign(rrdpxml.KindDelta, 42, kept, rrdpxml.Element{URI: "a.roa", OldHash: new(objstore.Sum(a.Content)), Content: []byte("two")})
	r.record(s, kept)
	if report := sound(t, r.GitDir(), verify.Options{AllSnapshots: true}); report.ImportedDeltas != 2 || report.Deltas != 1 || report.Snapshots != 2 {
		t.Error(report.Text(true))
	}
}

func TestFlippedByteInAPack(t *testing.T) {
	r := newRepo(t)
	c := r.put("a.roa", "one")
	r.settle()
	clone := filepath.Join(testenv.ScratchDir(t), "clone.git")
	r.Git("clone", "--bare", "--no-local", ".", clone)
	path := must.Get(filepath.Glob(filepath.Join(clone, "objects/pack/*.pack")))[0]
	listing := testenv.Run(t, "git", "verify-pack", "-v", path)
	whole := must.Get(os.ReadFile(path))
	for name, blamed := range map[string]objstore.ID{"main:rsync/rpki.example/repo/aspen/a.roa": c.ID, "main:rsync": c.ID, "main:query.cms": c.ID, "main": {}} {
		var size, packed, offset int
		var kind string
		_, entry, _ := strings.Cut(listing, "\n"+strings.TrimSpace(r.Git("rev-parse", name)))
		if name == "main" {
			entry = listing[40:]
		}
		must.Get(fmt.Sscan(entry, &kind, &size, &packed, &offset))
		flipped := slices.Clone(whole)
		flipped[offset+packed-6] ^= 0xff
		if err := os.Remove(path); err != nil || os.WriteFile(path, flipped, 0o600) != nil {
			t.Fatal("cannot replace the pack")
		}
		damaged(t, clone, none, blamed, "")
	}
}

func TestPins(t *testing.T) {
	r := newRepo(t)
	seen := r.put("a.roa", "one")
	serial := r.serve()
	report := sound(t, r.GitDir(), none)
	tip := r.put("a.roa", "two")

	aspen := identities()[aspenKey].Certificate
	onDisk := files{
		"der": aspen.Raw, "pem": pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: aspen.Raw}),
		"xml": must.Get((&setup.PublisherRequest{Handle: "a", Anchor: aspen}).Marshal()), "text": []byte("text"),
	}
	read := func(name string) ([]byte, error) { return onDisk[name], nil }
	var pins verify.Pins
	for _, err := range []error{
		pins.SetServerKey(report.ServerKey), pins.AddCommit(report.Chain.String()), pins.AddCommit(seen.ID.String()[:12]), pins.AddCommit(strings.ToUpper(seen.ID.String())), pins.AddCommit(serial.String()),
		pins.AddPublisher("aspen=der", read), pins.AddPublisher("aspen=pem", read), pins.AddPublisher("aspen=xml", read),
		pins.AddPublisher("aspen="+objstore.Sum(aspen.RawSubjectPublicKeyInfo).String(), read),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	if keys := slices.Compact(pins.Publishers["aspen"]); len(keys) != 1 {
		t.Errorf("the forms of one key gave %v", keys)
	}
	for i, err := range []error{pins.SetServerKey("SHA256:short"), pins.AddCommit(seen.ID.String()[:11]), pins.AddPublisher("aspen", read), pins.AddPublisher("aspen=text", read)} {
		if err == nil {
			t.Errorf("bad pin %d was taken", i)
		}
	}
	sound(t, r.GitDir(), verify.Options{Pins: pins})

	rekeyed := r.update("aspen", func(p *journal.Publisher) { p.Certificate = certificate(otherKey) })
	damaged(t, r.GitDir(), verify.Options{Pins: pins}, rekeyed.ID, "not a pinned one")
	damaged(t, r.GitDir(), verify.Options{Pins: verify.Pins{ServerKey: "SHA256:other"}}, must.Get(r.CommitAt(1)).ID, "not the pinned one")
	damaged(t, r.GitDir(), verify.Options{Pins: verify.Pins{Publishers: map[journal.Handle][]objstore.Hash{"nobody": nil}}}, objstore.ID{}, "never registered")

	// Only a pin can show that the tip is gone.
	r.Git("update-ref", "refs/heads/main", seen.ID.String())
	sound(t, r.GitDir(), verify.Options{Pins: pins})
	for _, pin := range []string{tip.ID.String(), tip.Chain.String()} {
		damaged(t, r.GitDir(), verify.Options{Pins: verify.Pins{Commits: []string{pin}}}, objstore.ID{}, pin+" is not in this history")
	}
}

func TestClones(t *testing.T) {
	r := newRepo(t)
	r.put("a.roa", "one")
	r.serve()
	clone, mirror := filepath.Join(testenv.ScratchDir(t), "clone"), filepath.Join(testenv.ScratchDir(t), "mirror.git")
	git := func(dir string, args ...string) {
		t.Helper()
		r.settle()
		testenv.Run(t, "git", append([]string{"-C", dir, "-c", "user.name=t", "-c", "user.email=t@example.org"}, args...)...)
	}
	current := func(dir string) {
		t.Helper()
		if report := sound(t, dir, none); report.Head != r.Head().Commit().ID || report.SerialCommit != r.LastSerial().Record {
			t.Errorf("%s was verified only up to %s", dir, report.Head)
		}
	}
	git(r.GitDir(), "clone", "--no-local", ".", clone)
	git(r.GitDir(), "clone", "--no-local", "--mirror", ".", mirror)
	current(clone)
	r.put("a.roa", "two")
	r.serve()
	for _, dir := range []string{clone, mirror} {
		git(dir, "fetch")
		current(dir)
		git(dir, "gc", "--aggressive", "--prune=now")
		current(dir)
	}

	// Somebody without the server's key edits an object.
	git(clone, "merge", "--ff-only")
	edited := filepath.Join(testenv.ScratchDir(t), "edited")
	git(clone, "clone", ".", edited)
	git(edited, "remote", "remove", "origin")
	if err := os.WriteFile(filepath.Join(edited, "rsync/rpki.example/repo/aspen/a.roa"), []byte("evil"), 0o600); err != nil {
		t.Fatal(err)
	}
	git(edited, "commit", "--all", "--amend", "--no-edit", "--no-gpg-sign")
	damaged(t, edited, none, run(t, edited, none).Head, "no SSH signature")

	// The server takes back its last commit and serial, and the clone remembers.
	r.Git("update-ref", "refs/heads/main", "main~1")
	r.Git("update-ref", "refs/heads/rrdp", "rrdp~1")
	git(clone, "fetch")
	damaged(t, clone, none, objstore.ID{}, "own branch main")
}

func TestWhileTheServerWrites(t *testing.T) {
	r := newRepo(t)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := range 25 {
			r.put("a.roa", fmt.Sprint(i))
			r.serve()
		}
	}()
	for writing := true; writing; {
		select {
		case <-done:
			writing = false
		default:
		}
		if report := run(t, r.GitDir(), none); !report.OK {
			t.Error(report.Text(false))
		}
	}
}

func TestNoVerdict(t *testing.T) {
	r := newRepo(t)
	ctx, cancel := context.WithCancel(t.Context())
	if report, err := verify.Run(ctx, r.GitDir(), verify.Options{Progress: func(string, int, int) { cancel() }}); err == nil {
		t.Errorf("an interrupted run gave %+v", report)
	}
	if _, err := verify.Run(t.Context(), testenv.ScratchDir(t), none); err == nil || !strings.Contains(err.Error(), "not a git repository") {
		t.Error(err)
	}
}

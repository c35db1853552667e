package verify_test

import (
	"bytes"
	"crypto/ed25519"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"example.org/pubgit/internal/audit/verify"
	"example.org/pubgit/internal/codec/sshsig"
	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/journal"
	"example.org/pubgit/objstore"
)

// serverKey returns a signing key. Every test journal starts with number 0.
func serverKey(number byte) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{number}, ed25519.SeedSize))
}

func publicKey(number byte) ed25519.PublicKey { return serverKey(number).Public().(ed25519.PublicKey) }

func pinKey(number byte) verify.Options {
	return verify.Options{Pins: verify.Pins{ServerKey: sshsig.Fingerprint(publicKey(number))}}
}

func (r *repo) rotate(number byte) *journal.Commit {
	return must.Get(r.RotateKey(r.t.Context(), serverKey(number), journaltest.Operator))
}

// signAgain makes a commit the tip of a branch, with another key's signature.
func (r *repo) signAgain(branch string, id objstore.ID, key ed25519.PrivateKey) objstore.ID {
	text := regexp.MustCompile(`(?s)\ngpgsig .*?END SSH SIGNATURE-----`).ReplaceAll(must.Get(r.Store().ReadCommit(id)), nil)
	signature := strings.ReplaceAll(sshsig.Sign(key, text), "\n", "\n ")
	signed := r.store("commit", strings.Replace(string(text), "\n\n", "\ngpgsig "+signature+"\n\n", 1))
	r.Git("update-ref", "refs/heads/"+branch, signed)
	return must.Get(objstore.ParseID(signed))
}

func (r *repo) store(kind, content string) string {
	path := filepath.Join(testenv.ScratchDir(r.t), kind)
	must.Succeed(r.t, os.WriteFile(path, []byte(content), 0o600))
	return strings.TrimSpace(r.Git("hash-object", "-t", kind, "-w", path))
}

// amendConfig forges the tip, which wrote pubgit.json, with text replaced in that file.
// The first key signs it.
func (r *repo) amendConfig(pattern, with string) objstore.ID {
	old := r.Git("show", "main:pubgit.json")
	forged := regexp.MustCompile(pattern).ReplaceAllString(old, with)
	if forged == old {
		r.t.Fatalf("pubgit.json has no %s", pattern)
	}
	id := func(name string) string { return strings.TrimSpace(r.Git("rev-parse", name)) }
	raw := func(id string) string { parsed := must.Get(objstore.ParseID(id)); return string(parsed[:]) }
	tree := strings.Replace(r.Git("cat-file", "tree", "main"), raw(id("main:pubgit.json")), raw(r.store("blob", forged)), 1)
	return r.amend(id("main^{tree}"), r.store("tree", tree), objstore.Sum([]byte(old)).String(), objstore.Sum([]byte(forged)).String())
}

func TestAPinFollowsRotations(t *testing.T) {
	r := newRepo(t)
	r.put("a.roa", "one")
	r.serve()
	first := r.rotate(1)
	r.put("a.roa", "two")
	r.serve()
	second := r.rotate(2)
	r.put("a.roa", "three")
	r.serve()
	r.settle()
	for key := range byte(3) {
		report := sound(t, r.GitDir(), pinKey(key))
		if got := report.Rotations; len(got) != 2 || got[0].Commit != first.ID || got[1].Commit != second.ID || report.ServerKey != pinKey(2).Pins.ServerKey {
			t.Fatalf("it reports %v, and the key %s", got, report.ServerKey)
		}
		if want := "rotated to " + report.ServerKey; !strings.Contains(report.Text(false), want) {
			t.Errorf("the report lacks %q:\n%s", want, report.Text(false))
		}
	}
	damaged(t, r.GitDir(), pinKey(3), must.Get(r.CommitAt(1)).ID, "not the pinned one")
	r.Git(append([]string{"verify-commit"}, strings.Fields(r.Git("rev-list", "main", "rrdp"))...)...)
	r.Fsck()

	if _, err := r.RotateKey(t.Context(), serverKey(0), journaltest.Operator); err == nil {
		t.Error("a retired key came back")
	}
	must.Succeed(t, r.Close())
	if _, err := journal.Open(t.Context(), r.GitDir(), r.Options); err == nil || !strings.Contains(err.Error(), "has been retired") {
		t.Errorf("opening with the first key: %v", err)
	}
}

func TestAReplacedKeyNeedsAPinOfTheNewOne(t *testing.T) {
	r := newRepo(t)
	r.serve()
	replacement := must.Get(r.ReplaceKey(t.Context(), serverKey(1), journaltest.Operator))
	r.put("a.roa", "one")
	r.rotate(2)
	r.serve()
	r.settle()
	for _, options := range []verify.Options{{}, pinKey(0)} {
		damaged(t, r.GitDir(), options, replacement.ID, "ask the operator for the new key's fingerprint")
	}
	sound(t, r.GitDir(), pinKey(1))
	if text := sound(t, r.GitDir(), pinKey(2)).Text(false); !strings.Contains(text, "NOT signed by the old key") {
		t.Errorf("the report hides the replacement:\n%s", text)
	}
	if journaltest.Audit(t, r.Store()) == nil {
		t.Error("an audit that knows of no pin accepts it")
	}
}

func TestForgedRotations(t *testing.T) {
	const unsigned = "not signed with the server's key"
	// Each starts just after a rotation from key 0 to key 1.
	for name, test := range map[string]struct {
		forge func(*repo) objstore.ID
		cause string
	}{
		"signed by the new key": {func(r *repo) objstore.ID { return r.signAgain("main", r.Head().Commit().ID, serverKey(1)) }, unsigned},
		"to another key": {func(r *repo) objstore.ID {
			return r.amendConfig(regexp.QuoteMeta(sshsig.FormatKey(publicKey(1))), sshsig.FormatKey(publicKey(2)))
		}, "the old key did not sign it"},
		"to a key that never took over": {func(r *repo) objstore.ID {
			return r.amendConfig(`"successor_signature": ".*"`, `"successor_signature": ""`)
		}, "that key did not sign it"},
		"with no record": {func(r *repo) objstore.ID { return r.amendConfig(`"earlier_keys"`, `"other"`) }, "no record"},
		"at format 1":    {func(r *repo) objstore.ID { return r.amendConfig(`"format": 2`, `"format": 1`) }, "no record"},
		"that changes more": {func(r *repo) objstore.ID {
			return r.amendConfig(`rrdp\.example`, "elsewhere.example")
		}, "nothing but the signing key"},
		"as another kind": {func(r *repo) objstore.ID { return r.amend("Kind: key-rotation", "Kind: import") }, "may not change"},
		"after another history": {func(r *repo) objstore.ID {
			rotation := r.Head().Commit()
			parent, grandparent := must.Get(r.CommitAt(rotation.Sequence-1)), must.Get(r.CommitAt(rotation.Sequence-2))
			other := r.forge(parent, grandparent, "Operator: tester", "Operator: thief", "author tester", "author thief")
			store := must.Get(journal.Open(r.t.Context(), r.GitDir(), journal.Options{Options: objstore.Options{ReadOnly: true}}))
			defer store.Close()
			if store.Head().Commit().ID != other {
				r.t.Fatal("the forged parent is not the tip")
			}
			return r.forge(rotation, store.Head().Commit())
		}, "made for another history"},
		"and then a commit by the old key": {func(r *repo) objstore.ID { return r.signAgain("main", r.put("a.roa", "one").ID, serverKey(0)) }, unsigned},
		"and then a serial by the old key": {func(r *repo) objstore.ID { return r.signAgain("rrdp", r.serve(), serverKey(0)) }, unsigned},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRepo(t)
			r.rotate(1)
			forged := test.forge(r)
			r.settle()
			damaged(t, r.GitDir(), pinKey(1), forged, test.cause)
		})
	}
}

func TestARetiredKeyCannotRewriteItsSerials(t *testing.T) {
	r := newRepo(t)
	first := r.serve()
	r.put("a.roa", "one")
	honest := r.nextSerial(session)
	// The thief's serial is as good as the server's, but for being another.
	other := honest
	other.OldestDelta = 2
	thiefs := r.record(other, nil)
	r.Git("update-ref", "refs/heads/rrdp", first.String())
	r.Reopen()
	r.record(honest, nil)
	r.rotate(1)
	r.settle()
	sound(t, r.GitDir(), pinKey(0))

	r.Git("update-ref", "refs/heads/rrdp", thiefs.String())
	damaged(t, r.GitDir(), pinKey(0), thiefs, "the branch rrdp was rewritten")
	r.Git("update-ref", "refs/heads/rrdp", first.String())
	damaged(t, r.GitDir(), pinKey(0), first, "had 1 more serial when")
}

package journal

import (
	"crypto/ed25519"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
	"example.org/pubgit/objstore"
)

// What is no certificate stands for its own key.
var firstAnchor, secondAnchor = anchorOf([]byte("first")), anchorOf([]byte("second"))

// newRotated returns a journal with "early" under the first anchor, and "late" under the second.
func newRotated(t *testing.T) *Journal {
	t.Parallel()
	config := Config{RsyncBase: "rsync://rpki.example/repo/", Certificate: firstAnchor.Certificate}
	options := Options{Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}
	j := must.Return(Create(t.Context(), filepath.Join(testenv.ScratchDir(t), "journal.git"), config, "tester", options))(t)
	t.Cleanup(func() { must.Succeed(t, j.Close()) })
	must.Return(j.AddPublisher(t.Context(), registrationOf("early"), RefuseMoves, Attribution{}))(t)
	must.Return(j.RotateAnchor(t.Context(), secondAnchor.Certificate, Attribution{}))(t)
	must.Return(j.Import(t.Context(), Import{Publishers: []Publisher{registrationOf("late")}}, Attribution{}))(t)
	return j
}

func registrationOf(h Handle) Publisher {
	return Publisher{Handle: h, Base: "rsync://rpki.example/repo/" + Base(h) + "/", Certificate: []byte(h)}
}

func auditCommits(t *testing.T, j *Journal) error {
	for _, err := range must.Return(NewAudit(t.Context(), j.store, j.store.Heads()))(t).States() {
		if err != nil {
			return err
		}
	}
	return nil
}

func TestAPublisherKeepsItsAnchorUntilItIsMoved(t *testing.T) {
	j, ctx, by := newRotated(t), t.Context(), Attribution{}
	wantUnder := func(h Handle, want Anchor) {
		t.Helper()
		if got := j.Head().Config().AnchorOf(must.Return(j.Head().Publisher(h))(t)); got.Key != want.Key {
			t.Errorf("%s is under %q, want %q", h, got.Certificate, want.Certificate)
		}
	}
	// A program that knows nothing of the server's keys may replace the whole registration.
	must.Return(j.UpdatePublisher(ctx, "late", Update{Edit: func(p *Publisher) { *p = registrationOf("late"); p.Burst = 1 }}, by))(t)
	wantUnder("early", firstAnchor)
	wantUnder("late", secondAnchor)
	for _, a := range []Anchor{firstAnchor, secondAnchor} {
		if _, err := j.RetireAnchor(ctx, a.Key, by); !errors.Is(err, ErrAnchorInUse) {
			t.Errorf("retiring %q gave %v", a.Certificate, err)
		}
	}
	if _, err := j.MovePublisher(ctx, "early", firstAnchor.Key, by); !errors.Is(err, ErrNoChange) {
		t.Errorf("a move to its own key gave %v", err)
	}
	must.Return(j.MovePublisher(ctx, "early", secondAnchor.Key, by))(t)
	must.Return(j.RetireAnchor(ctx, firstAnchor.Key, by))(t)
	wantUnder("early", secondAnchor)

	_, errMove := j.MovePublisher(ctx, "early", firstAnchor.Key, by)
	_, errRotate := j.RotateAnchor(ctx, firstAnchor.Certificate, by)
	_, errRenew := j.RenewAnchor(ctx, firstAnchor.Certificate, by)
	if errMove == nil || errRotate == nil || errRenew == nil {
		t.Errorf("a retired key came back: %v, %v, %v", errMove, errRotate, errRenew)
	}
	must.Succeed(t, auditCommits(t, j))
	if j.Head().format != 2 {
		t.Errorf("the format is %d", j.Head().format)
	}
}

func TestAuditHoldsBPKICommitsToTheirAction(t *testing.T) {
	third := anchorOf([]byte("third"))
	rotate := func(c Config) Config {
		c.FormerAnchors, c.Certificate = c.Anchors(), third.Certificate
		return c
	}
	edit := func(change func(Config) Config) func(*draft, Config) error {
		return func(d *draft, c Config) error { return d.putConfig(change(c), keysFormat) }
	}
	for want, forgery := range map[string]struct {
		commit Commit
		edit   func(*draft, Config) error
	}{
		"is not a BPKI key that the server has in use": {Commit{Kind: KindBPKI, Action: actionRenew}, edit(rotate)},
		"the certificate of another": {Commit{Kind: KindBPKI, Action: actionRenew}, edit(func(c Config) Config {
			return c.withAnchor(Anchor{firstAnchor.Key, third.Certificate})
		})},
		"still in use, by early": {Commit{Kind: KindBPKI, Action: actionRetire}, edit(func(c Config) Config {
			return c.withAnchor(Anchor{Key: firstAnchor.Key})
		})},
		"does more to the repository than rotate": {Commit{Kind: KindBPKI, Action: actionRotate}, edit(func(c Config) Config {
			c.ServiceBase = "https://elsewhere.example/"
			return rotate(c)
		})},
		"does more": {Commit{Kind: KindBPKI, Action: actionRotate}, edit(func(c Config) Config {
			c.Certificate = third.Certificate // and the second key vanishes
			return c
		})},
		"may not change": {Commit{Kind: KindPublisher, Action: actionUpdate}, edit(rotate)},
		"the registration of late": {Commit{Kind: KindPublisher, Action: actionUpdate, Publisher: "late"}, func(d *draft, _ Config) error {
			p := registrationOf("late")
			p.ServerKey = objstore.Sum([]byte("unheard of"))
			return d.putPublisher(&p)
		}},
	} {
		t.Run(want, func(t *testing.T) {
			j := newRotated(t)
			must.Return(j.submit(t.Context(), func(b *batch) (*Commit, error) {
				d := b.newDraft()
				if err := forgery.edit(d, b.head.config); err != nil {
					return nil, err
				}
				forgery.commit.Subject = "Forge"
				return b.commit(d, &forgery.commit, nil)
			}))(t)
			if err := auditCommits(t, j); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("the audit gave %v", err)
			}
		})
	}
}

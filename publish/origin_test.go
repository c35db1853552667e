package publish_test

import (
	"testing"
	"time"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/cms"
)

func (c *ca) wantOriginal(what string, signed []byte, want bool) *answer {
	c.t.Helper()
	a := c.post(signed)
	if o := c.last.Load(); o.Original != want {
		c.t.Errorf("%s: Original is %v; the outcome is %+v", what, o.Original, o)
	}
	return a
}

func TestOnlyThePublisherSendsOriginals(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	c, stranger, twin := s.add("a"), s.add("b"), s.add("twin") // a and twin share a key
	accepted, refused := c.sign(4, c.put("a", "", object("a"))), c.sign(4, c.withdraw("b", hashOf("b")))
	c.wantOriginal("a change", accepted, true).succeeds()
	c.wantOriginal("a bad change", refused, true).refused(publish.NoObjectPresent, "")
	if o := c.last.Load(); o.Text != o.Err.Error() {
		t.Errorf("the publisher was told %q", o.Text)
	}
	c.wantOriginal("an eavesdropper's copy", refused, false).refused(publish.NoObjectPresent, "")
	c.wantOriginal("a forgery", stranger.sign(4, "<list/>"), false).refused(publish.BadCMSSignature, "not certified")
	c.wantOriginal("junk", []byte("junk"), false)
	s.wait(time.Second)
	c.send(c.put("c", "", object("c"))).succeeds()

	s.restart()
	c.wantOriginal("a copy from the journal", accepted, false).refused(publish.BadCMSSignature, "replayed")
	twin.wantOriginal("that copy, for another handle", accepted, false)
	s.wait(10 * 365 * 24 * time.Hour)
	c.wantOriginal("that copy, once expired", accepted, false).refused(publish.BadCMSSignature, "expired")
	twin.wantOriginal("the expired copy, for another handle", accepted, false)
}

func TestAPublisherWithAWrongClockSendsOriginals(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	c := s.add("a")
	signedAt := func(ahead time.Duration, pdus ...string) []byte {
		early := *c
		early.signer = must.Get(cms.NewSigner(c.identity, eeKey(), cms.SignerOptions{Now: func() time.Time { return s.now().Add(ahead) }}))
		return early.sign(4, pdus...)
	}
	c.wantOriginal("a certificate of tomorrow", signedAt(24*time.Hour, "<list/>"), true).refused(publish.BadCMSSignature, "check both clocks")
	ahead := signedAt(50*time.Second, c.put("a", "", object("a")))
	c.wantOriginal("a change that is dated ahead", ahead, true).succeeds()
	s.wait(30 * time.Second)
	s.restart()
	c.wantOriginal("a query once the clock is right", c.sign(4, "<list/>"), true).refused(publish.BadCMSSignature, "the operator can reset")
	c.wantOriginal("a copy of the change", ahead, false)
}

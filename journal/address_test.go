package journal

import (
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
)

const members = Base("rsync://members.example/members/")

func TestAddressesChangeAndPassTheAudit(t *testing.T) {
	j, ctx, by := newRotated(t), t.Context(), Attribution{Operator: "tester"}
	first := j.Head().Config()
	member := registrationOf("member")
	member.Base = members + "member/"
	refused := func(want string) func(*Commit, error) {
		return func(_ *Commit, err error) {
			t.Helper()
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}

	refused("is not below")(j.AddPublisher(ctx, member, RefuseMoves, by))
	must.Return(j.AddRsyncBase(ctx, members, by))(t)
	must.Return(j.AddPublisher(ctx, member, RefuseMoves, by))(t)
	refused("already")(j.AddRsyncBase(ctx, members, by))
	refused("overlaps")(j.AddRsyncBase(ctx, members+"deeper/", by))
	refused("could not tell")(j.AddRsyncBase(ctx, "rsync://other.example/Members/", by))
	refused("keeps that name")(j.AddRsyncBase(ctx, "rsync://other.example/global/", by))
	refused("final slash")(j.AddRsyncBase(ctx, "rsync://other.example/other", by))
	refused("by the publisher member")(j.RemoveRsyncBase(ctx, members, by))
	refused("which stays")(j.RemoveRsyncBase(ctx, first.RsyncBase, by))
	must.Return(j.RemovePublisher(ctx, "member", RefuseMoves, by))(t)
	must.Return(j.RemoveRsyncBase(ctx, members, by))(t)
	refused("is not among")(j.RemoveRsyncBase(ctx, members, by))

	for _, url := range []string{"https://a.example/", "https://b.example/", "https://a.example/"} {
		must.Return(j.SetServiceBase(ctx, url, by))(t)
	}
	// A change of keys needs only format 2, and must neither lower the format nor lose an address.
	must.Return(j.RotateAnchor(ctx, []byte("third"), by))(t)
	c := j.Head().Config()
	if got, want := strings.Join(c.FormerServiceBases, " "), first.ServiceBase+" https://b.example/"; got != want || c.ServiceBase != "https://a.example/" || j.Head().format != 3 {
		t.Errorf("format %d has %s, after %q", j.Head().format, c.ServiceBase, got)
	}
	must.Succeed(t, auditCommits(t, j))
}

func TestAuditHoldsAddressCommitsToTheirAction(t *testing.T) {
	for want, forgery := range map[string]struct {
		kind   Kind
		change func(*Config)
	}{
		"does more":      {KindAddress, func(c *Config) { c.RRDPBase = "https://elsewhere.example/" }},
		"does not name":  {KindAddress, func(c *Config) { c.MoreRsyncBases = []Base{"rsync://elsewhere.example/members/"} }},
		"may not change": {KindPublisher, func(*Config) {}},
	} {
		t.Run(want, func(t *testing.T) {
			j := newRotated(t)
			must.Return(j.submit(t.Context(), func(b *batch) (*Commit, error) {
				d, c := b.newDraft(), b.head.config
				c.MoreRsyncBases = []Base{members}
				forgery.change(&c)
				must.Succeed(t, d.putConfig(c, addressFormat))
				return b.commit(d, &Commit{Kind: forgery.kind, Action: actionAddRsync, Subject: "Add the rsync base " + string(members)}, nil)
			}))(t)
			if err := auditCommits(t, j); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v", err)
			}
		})
	}
}

package journal

import (
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/objstore"
)

func TestAuditHoldsWithdrawalsToWithdrawing(t *testing.T) {
	victim := registrationOf("victim")
	object := URI(victim.Base + "a.roa")
	publish := func(d *draft, content string) error {
		return d.put(treePath(object), objstore.NewBlob([]byte(content)))
	}
	for want, forgery := range map[string]struct {
		names Handle
		edit  func(*draft, Config) error
	}{
		"may not publish": {victim.Handle, func(d *draft, _ Config) error { return publish(d, "forged") }},
		"are not those":   {"", func(d *draft, _ Config) error { return d.set(treePath(object), nil) }},
		"does more":       {victim.Handle, func(d *draft, _ Config) error { return d.set(publisherPath(victim.Handle), nil) }},
		"than withdraw": {"", func(d *draft, c Config) error {
			c.RRDPBase = "https://elsewhere.example/"
			return d.putConfig(c, addressFormat)
		}},
	} {
		t.Run(want, func(t *testing.T) {
			j := newRotated(t)
			must.Return(j.AddPublisher(t.Context(), victim, RefuseMoves, Attribution{Operator: "tester"}))(t)
			commit := func(c *Commit, edit func(*draft, Config) error) {
				must.Return(j.submit(t.Context(), func(b *batch) (*Commit, error) {
					d := b.newDraft()
					if err := edit(d, b.head.config); err != nil {
						return nil, err
					}
					return b.commit(d, c, nil)
				}))(t)
			}
			commit(&Commit{Kind: KindImport, Subject: "Import"}, func(d *draft, _ Config) error { return publish(d, "genuine") })
			must.Succeed(t, auditCommits(t, j))
			commit(&Commit{Kind: KindWithdrawal, Publisher: forgery.names, Subject: "Withdraw"}, forgery.edit)
			if err := auditCommits(t, j); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v", err)
			}
		})
	}
}

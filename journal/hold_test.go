package journal

import (
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/objstore"
)

func TestAuditHoldsHoldCommitsToTheirAction(t *testing.T) {
	// The forgery is commit 5.
	const lasting, ended = `{"sequence": 5}`, `{"sequence": 5, "release": {}}`
	for name, forgery := range map[string]struct {
		commit     Commit
		hold, want string
		more       func(*draft, Config) error
	}{
		"a hold that no list shows": {Commit{Kind: KindRollback}, lasting, "may not change", nil},
		"a hold called a release":   {Commit{Kind: KindHold, Action: actionRelease}, lasting, "is not what the action", nil},
		"a release called a hold":   {Commit{Kind: KindHold, Action: actionHold}, ended, "is not what the action", nil},
		"a release of nothing":      {Commit{Kind: KindHold, Action: actionRelease}, ended, "is not what the action", nil},
		"an object": {Commit{Kind: KindHold, Action: actionHold}, lasting, "does more", func(d *draft, c Config) error {
			return d.put(treePath(URI(c.RsyncBase)+"early/a.roa"), objstore.NewBlob([]byte("forged")))
		}},
		"another address": {Commit{Kind: KindHold, Action: actionHold}, lasting, "does more", func(d *draft, c Config) error {
			c.ServiceBase = "https://elsewhere.example/"
			return d.putConfig(c, addressFormat)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			j := newRotated(t)
			must.Return(j.submit(t.Context(), func(b *batch) (*Commit, error) {
				d := b.newDraft()
				if forgery.more != nil {
					if err := forgery.more(d, b.head.config); err != nil {
						return nil, err
					}
				}
				if err := d.put([]string{holdFile}, objstore.NewBlob([]byte(forgery.hold))); err != nil {
					return nil, err
				}
				forgery.commit.Subject = "Forge"
				return b.commit(d, &forgery.commit, nil)
			}))(t)
			if err := auditCommits(t, j); err == nil || !strings.Contains(err.Error(), forgery.want) {
				t.Errorf("got %v, want %q", err, forgery.want)
			}
		})
	}
}

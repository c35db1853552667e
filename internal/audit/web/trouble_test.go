package web_test

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"example.org/pubgit/internal/test/kit/journaltest"
	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/rpkitest"
	"example.org/pubgit/journal"
	"example.org/pubgit/publish"
)

func (s *site) rollBack(h journal.Handle, to *journal.Commit) *journal.Commit {
	plan := must.Get(s.PlanRollback(to.ID, h))
	return must.Get(s.Rollback(s.t.Context(), journal.Rollback{To: to.ID, Publisher: h, Digest: plan.Digest}, journaltest.Operator))
}

func TestARolledBackFlagNeedsNoAttention(t *testing.T) {
	s := newSite(t)
	s.Add("north")
	s.Add("south")
	north, south := rpkitest.NewPoint("", "north").Fill(3), rpkitest.NewPoint("", "south").Fill(1)
	s.publish("south", south.Seal())
	good := s.publish("north", north.Seal())
	first := s.publish("north", north.Put("0.roa", nil).Changes())
	second := s.publish("north", north.Put("1.roa", nil).Changes())
	other := s.publish("south", south.Put("0.roa", nil).Changes())
	s.want("/", 200, "flagged north "+short(second), "flagged south "+short(other))

	// A rollback that does not go back far enough leaves the earlier flag.
	half := s.rollBack("north", first)
	s.want("/", 200, "flagged north "+short(first), "flagged south "+short(other), "rolled back by "+short(half))
	s.want(at(first), 200, "!Rolled back", "pubgit rollback")
	if p := s.want(at(second), 200, "Rolled back by "+short(half), "!pubgit rollback"); !slices.Contains(p.links, at(half)) {
		t.Errorf("no link to the repair among %v", p.links)
	}

	all := s.rollBack("", good)
	s.want("/", 200, "Nothing: no publisher is flagged", "0 frozen, 0 flagged")
	s.want(at(other), 200, "Rolled back by "+short(all))
	s.want("/publishers/north", 200, "!north flagged")

	s.rollBack("north", second)
	s.want("/", 200, "flagged north "+short(second), "!flagged south")
	s.want(at(first), 200, "!Rolled back")
}

func TestPagesShowRefusalsButNoAddressesOrStrangersText(t *testing.T) {
	s := newSite(t)
	s.Add("north")
	own := publish.Outcome{
		Publisher: "north", Original: true, RemoteAddr: "192.0.2.77:1", Status: http.StatusOK,
		Code: publish.XMLError, Err: errors.New("/var/lib/secret"), Text: hostile,
	}
	forged := own
	forged.Original, forged.Code, forged.Text = false, publish.BadCMSSignature, "buy now"
	for _, o := range []publish.Outcome{own, own, own, forged} {
		s.node.Refusals.Note(o, time.Now())
	}
	hidden := []string{"!192.0.2.77", "!secret", "!buy now", "!\u202e", "<script>document.title"}
	s.want("/publishers?state=failing", 200, "north failing")
	s.want("/", 200, append(hidden, "failing north 3 refusals in a row")...)
	p := s.want("/publishers/north", 200, append(hidden, "3 times", "xml_error", "bad_cms_signature, for a request that anyone may have sent")...)
	if strings.Contains(p.body, "<script") {
		t.Error("the cause did not stay text")
	}
}

package fault

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/must"
	"example.org/pubgit/internal/test/kit/testenv"
)

func TestOthersGoOnWithoutALostRegistration(t *testing.T) {
	t.Parallel()
	s := newSite(t, 2)
	server := s.Serve()
	s.grow(1)
	owner, other, backup := s.publishers[0], s.publishers[1], filepath.Join(testenv.ScratchDir(t), "backup.tar")
	s.Run("backup", backup)
	server.Stop()
	s.wreck(packs, `"handle": "`+owner.handle+`"`)

	server = s.Serve()
	must.Succeed(t, s.publish(s.remote, other))
	s.AwaitRsync(module, s.content())
	if report := s.status(); len(report.Damage.Unmended) == 0 {
		t.Errorf("status: %+v", report)
	}
	if _, _, code := s.Try(nil, "verify"); code == 0 {
		t.Error("verify passes")
	}
	s.Run("repair", "--yes", "--from", backup)
	s.grow(1)
	s.finish(server)
}

func TestLossesInASecondModule(t *testing.T) {
	t.Parallel()
	const members = "rsync://rpki.example/members/"
	s, content := newSite(t, 1), []byte(strings.Repeat("a member's object ", 10))
	s.Run("address", "add-rsync", "--yes", members)
	server := s.Serve()
	must.Return(s.AddPublisher("member", "--base", members+"member/").Sync(t.Context(), map[string][]byte{"a.txt": content}))(t)
	testenv.Eventually(t, "the module's tree", func() bool {
		_, err := os.Stat(filepath.Join(s.dir().Rsync(), "modules/rpki.example/members/current/member/a.txt"))
		return err == nil
	})
	server.Stop()
	for _, text := range []string{`"handle": "member"`, string(content), base64.StdEncoding.EncodeToString(content)} {
		s.wreck(packs, text)
	}
	s.remove("rrdp")

	s.Serve()
	must.Succeed(t, s.publish(s.remote, s.publishers[0]))
	want := s.content()
	want[members+"member/a.txt"] = string(content)
	s.AwaitRRDP(want)
}

package failover

import (
	"strings"
	"testing"

	"example.org/pubgit/internal/test/kit/pubgittest"
)

func TestTheAdminAPIOnEveryNode(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	serve := func(m *member) *member { return m.serve(m.APIFlags()...) }
	writer := serve(f.create("--store", store))
	f.writer(nil)
	standby, replica := serve(f.joinStandby()), serve(f.joinReplica())
	call := func(m *member, method, path, body string, status int, want string) {
		t.Helper()
		if reply := m.API(method, "/api/v1/pubd"+path, body); reply.Status != status || !strings.Contains(reply.Body, want) {
			t.Fatalf("%s %s: got %+v, want %d with %q", method, path, reply, status, want)
		}
	}
	p, request := pubgittest.NewPublisher(t, "ca")
	body := pubgittest.RequestJSON(request)

	call(replica, "POST", "/publishers", body, 503, "read-only replica")
	call(standby, "POST", "/publishers", body, 200, module+"ca/")
	call(replica, "GET", "/publishers/ca", "", 200, module+"ca/")
	call(standby, "POST", "/publishers", body, 400, "pub-duplicate")
	call(standby, "DELETE", "/publishers/ca", "", 200, "")
	call(standby, "GET", "/publishers/ca", "", 404, "pub-unknown")
	call(standby, "DELETE", "/publishers/ca", "", 404, "pub-unknown")

	writer.add(writer.Register(p, request), pubgittest.Content{}, "a.bin")
	call(standby, "POST", "/delete", `{"base_uri":"`+module+`ca/a.bin"}`, 200, "")
	call(standby, "POST", "/session_reset", "", 200, "")
	replica.AwaitRRDP(pubgittest.Content{})
	if log := writer.Git("log", "main", "rrdp"); strings.Count(log, "Operator: portal") != 4 {
		t.Errorf("the commits are:\n%s", log)
	}

	writer.process.Stop()
	call(standby, "DELETE", "/publishers/ca", "", 200, "")
	standby.Run("verify")
}

package failover

import (
	"net/http"
	"strings"
	"testing"
)

func TestEveryNodeWithKeysKnowsTheRefusals(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	writer := f.create("--store", store).serve()
	p := writer.AddPublisher("ca")
	// Only the node that the proxy talks to needs to trust it.
	standby := f.joinStandby().serve("--trusted-proxy", "127.0.0.0/8")
	proxied := through(p, roundTripper(func(r *http.Request) (*http.Response, error) {
		r.Header.Set("X-Forwarded-For", "192.0.2.9")
		return standby.HTTP.Transport.RoundTrip(r)
	}))
	refuse := func(name string) {
		t.Helper()
		if err := publishNew(t.Context(), proxied, module+"other/"+name); err == nil || !strings.Contains(err.Error(), "permission_failure") {
			t.Fatalf("publishing for another: %v", err)
		}
	}
	refuse("a.bin")
	refuse("b.bin")
	if shown := standby.Run("publisher", "show", "ca"); strings.Count(shown, "from 192.0.2.9, permission_failure") != 2 {
		t.Errorf("the standby shows:\n%s", shown)
	}
	if !strings.Contains(writer.process.Output(), "remote=192.0.2.9 ") {
		t.Error("the writer's log lacks the client")
	}
	writer.process.Stop()
	refuse("c.bin")
	for name, m := range map[string]*member{"the new writer": standby, "the stopped node": writer} {
		if failing := m.status().Failing; len(failing) != 1 || failing[0].Refusals.InARow != 3 {
			t.Errorf("%s has these failing: %+v", name, failing)
		}
	}
}

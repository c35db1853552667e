package settings

import (
	"fmt"
	"strings"
	"testing"
)

func TestTrustedProxies(t *testing.T) {
	var s Settings
	if _, err := newParser(&s).Parse([]string{"--trusted-proxy", "127.0.0.1, [::1] 10.0.0.0/8", "--trusted-proxy=::ffff:192.0.2.1,::ffff:192.0.2.0/120"}); err != nil {
		t.Fatal(err)
	}
	if got := fmt.Sprint(s.TrustedProxy.Prefixes()); got != "[127.0.0.1/32 ::1/128 10.0.0.0/8 192.0.2.1/32 192.0.2.0/24]" {
		t.Error(got)
	}
	for _, bad := range []string{"localhost", "127.0.0.1:443", "10.0.0.0/33"} {
		if _, err := newParser(new(Settings)).Parse([]string{"--trusted-proxy", bad}); err == nil || !strings.Contains(err.Error(), bad+`" is not an address`) {
			t.Errorf("%s: %v", bad, err)
		}
	}
}

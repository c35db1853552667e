package server

import (
	"net/http"
	"net/netip"
	"testing"
)

func TestOnlyTrustedProxiesNameTheClient(t *testing.T) {
	trusted := []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32"), netip.MustParsePrefix("2001:db8:1::/48")}
	for _, c := range []struct {
		peer   string
		header []string
		want   string
	}{
		{"192.0.2.1:5", []string{"192.0.2.9"}, "192.0.2.1:5"},
		{"127.0.0.1:5", nil, "127.0.0.1:5"},
		{"127.0.0.1:5", []string{"192.0.2.9"}, "192.0.2.9"},
		{"[::ffff:127.0.0.1]:5", []string{"192.0.2.9:4711"}, "192.0.2.9"},
		{"127.0.0.1:5", []string{"198.51.100.1, 127.0.0.1, 192.0.2.9"}, "192.0.2.9"},
		{"127.0.0.1:5", []string{"198.51.100.1, [2001:db8:2::9]:1", "2001:db8:1::1"}, "2001:db8:2::9"},
		{"127.0.0.1:5", []string{"192.0.2.9, unknown, 2001:db8:1::1"}, "2001:db8:1::1"},
		{"127.0.0.1:5", []string{"fe80::1%level=ERROR"}, "fe80::1"},
		{"127.0.0.1:5", []string{"192.0.2.9, <b>"}, "127.0.0.1:5"},
	} {
		r := &http.Request{RemoteAddr: c.peer, Header: http.Header{"X-Forwarded-For": c.header}}
		if got := clientOf(r, trusted); got != c.want {
			t.Errorf("%s says %q: the client is %s, want %s", c.peer, c.header, got, c.want)
		}
	}
}

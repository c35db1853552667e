package server

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"example.org/pubgit/internal/node/settings"
)

func TestTheAPIIsNotInPlainHTTPBeyondLoopback(t *testing.T) {
	for _, c := range []struct{ listen, cert, proxy, want string }{
		{listen: "", want: "<nil>"},
		{listen: "off", want: "<nil>"},
		{listen: "127.0.0.9:3000", want: "<nil>"},
		{listen: "[::1]:3000", want: "<nil>"},
		{listen: "localhost:3000", want: "<nil>"},
		{listen: ":3000", cert: "cert.pem", want: "<nil>"},
		{listen: ":3000", proxy: "192.0.2.1", want: "<nil>"},
		{listen: ":3000", want: "plain HTTP"},
		{listen: "0.0.0.0:3000", want: "plain HTTP"},
		{listen: "[::]:3000", want: "plain HTTP"},
		{listen: "192.0.2.7:3000", want: "plain HTTP"},
		{listen: "localhost.example:3000", want: "plain HTTP"},
		{listen: "3000", want: "has no host"},
	} {
		err := checkAPIAddress(settings.Settings{APIListen: c.listen, APITokenFile: "tokens", TLSCert: c.cert, TrustedProxy: settings.Networks(c.proxy)})
		if !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
	if err := checkAPIAddress(settings.Settings{APIListen: "127.0.0.1:3000"}); !strings.Contains(fmt.Sprint(err), "needs --api-token-file") {
		t.Errorf("without a token file: %v", err)
	}

	handler := plainOnlyFrom([]netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	for _, c := range []struct {
		peer string
		tls  *tls.ConnectionState
		want int
	}{{"127.0.0.1:1", nil, 200}, {"192.0.2.1:1", nil, 200}, {"192.0.2.2:1", new(tls.ConnectionState), 200}, {"192.0.2.2:1", nil, 403}} {
		r, w := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
		r.RemoteAddr, r.TLS = c.peer, c.tls
		r.Header.Set("X-Forwarded-For", "127.0.0.1")
		handler.ServeHTTP(w, r)
		if w.Code != c.want {
			t.Errorf("%s got %d, want %d", c.peer, w.Code, c.want)
		}
	}
}

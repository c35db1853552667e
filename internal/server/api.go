package server

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"

	"example.org/pubgit/internal/node/settings"
	"example.org/pubgit/internal/server/api"
	"example.org/pubgit/internal/server/api/tokens"
)

// checkAPIAddress runs before anything listens. It is no part of [settings.Settings.Validate],
// because other commands read the settings file without the flags of "pubgit serve".
func checkAPIAddress(s settings.Settings) error {
	if s.APIListen == "" || s.APIListen == settings.Off {
		return nil
	}
	if s.APITokenFile == "" {
		return errors.New(`--api-listen needs --api-token-file; "openssl rand -hex 32" makes a token for it`)
	}
	host, _, err := net.SplitHostPort(s.APIListen)
	if err != nil {
		return ExplainListen("api-listen", s.APIListen, err)
	}
	addr, _ := parseHop(host)
	if s.TLSCert != "" || s.TrustedProxy != "" || host == "localhost" || addr.IsLoopback() {
		return nil
	}
	return fmt.Errorf("--api-listen: at %s, tokens would cross the network in plain HTTP; "+
		"give --tls-cert and --tls-key, or listen on 127.0.0.1, or name the proxy in front with --trusted-proxy", s.APIListen)
}

// apiHandler returns nil if the admin API is off.
func (s *server) apiHandler() (http.Handler, error) {
	if s.Listeners.API == nil {
		return nil, nil
	}
	file, err := tokens.Open(s.Settings.APITokenFile, s.Log)
	if err != nil {
		return nil, fmt.Errorf("--api-token-file: %w", err)
	}
	proxies := s.Settings.TrustedProxy.Prefixes()
	return plainOnlyFrom(proxies, behindProxies(proxies, api.New(s.Node, file, sparingly(s.Log)))), nil
}

// plainOnlyFrom keeps a client that goes round the proxy from sending its token in the clear
// for ever without knowing.
func plainOnlyFrom(proxies []netip.Prefix, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sender, _ := parseHop(r.RemoteAddr)
		if r.TLS == nil && !sender.IsLoopback() && !slices.ContainsFunc(proxies, func(p netip.Prefix) bool { return p.Contains(sender) }) {
			http.Error(w, fmt.Sprintf("plain HTTP is only for loopback and for --trusted-proxy, and %s is neither", sender), http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

package server

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// behindProxies gives next the client's address in place of a trusted proxy's. A standby
// passes that address on with the query, so each node needs to trust only its own proxies.
func behindProxies(trusted []netip.Prefix, next http.Handler) http.Handler {
	if len(trusted) == 0 {
		return next
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		forwarded := r.WithContext(r.Context())
		forwarded.RemoteAddr = clientOf(r, trusted)
		next.ServeHTTP(w, forwarded)
	})
}

// clientOf reads X-Forwarded-For from the right, for as long as a trusted proxy wrote it. What
// lies further left is the client's own word.
func clientOf(r *http.Request, trusted []netip.Prefix) string {
	client := r.RemoteAddr
	sender, ok := parseHop(client)
	if !ok {
		return client
	}
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		if !slices.ContainsFunc(trusted, func(p netip.Prefix) bool { return p.Contains(sender) }) {
			break
		}
		sender, ok = parseHop(strings.TrimSpace(hop))
		if !ok {
			break
		}
		client = sender.String()
	}
	return client
}

// parseHop reads an address with or without a port. It drops a zone, which can be any text.
func parseHop(text string) (netip.Addr, bool) {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().Unmap().WithZone(""), true
	}
	addr, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return addr.Unmap().WithZone(""), err == nil
}

package cluster

import (
	"cmp"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// peerConfig is for both ends. Every node derives the same key from the journal's,
// and accepts only a peer that proves that it has that key. Names and dates play
// no part, so there is nothing to issue, renew or keep in step.
func peerConfig(journalKey ed25519.PrivateKey) (*tls.Config, error) {
	seed, err := hkdf.Key(sha256.New, journalKey.Seed(), nil, "pubgit peer TLS 1", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed)
	public := key.Public().(ed25519.PublicKey)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: "pubgit peer"},
		NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
	}
	certificate, err := x509.CreateCertificate(nil, template, template, public, key)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		Certificates:       []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // VerifyConnection takes the place of a chain
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) == 0 || !public.Equal(s.PeerCertificates[0].PublicKey) {
				return errors.New("the peer does not have this repository's keys")
			}
			return nil
		},
	}, nil
}

func newPeerTransport(journalKey ed25519.PrivateKey, patience time.Duration) (*http.Transport, error) {
	config, err := peerConfig(journalKey)
	return &http.Transport{
		TLSClientConfig: config, TLSHandshakeTimeout: patience, DialContext: (&net.Dialer{Timeout: patience}).DialContext,
		// Shorter than a server's, so that it never closes a connection as we use it.
		IdleConnTimeout: 30 * time.Second, MaxIdleConnsPerHost: 256, DisableCompression: true,
	}, err
}

func isLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || (err == nil && ip.IsLoopback())
}

// ListenPeers opens the listener for [Node.PeerHandler], and returns the address
// for [Node.Start].
//
// With no advertise, that is a free port on loopback, which serves the nodes of
// one host and exposes nothing. A port that is 0 or missing is a free one too.
// With no listen, it listens on the advertised address if this host has it, and
// otherwise, as behind NAT, on that port of every interface.
func (n *Node) ListenPeers(advertise, listen string) (l net.Listener, address string, err error) {
	host, port, err := splitAdvertise(cmp.Or(advertise, "127.0.0.1"))
	if err != nil {
		return nil, "", err
	}
	if listen == "" && (isLoopback(host) || isLocal(host)) {
		listen = net.JoinHostPort(host, port)
	}
	if l, err = net.Listen("tcp", cmp.Or(listen, ":"+port)); err != nil {
		return nil, "", fmt.Errorf("listening for other nodes, which needs a port of its own: %w", err)
	}
	if port == "0" {
		_, port, _ = net.SplitHostPort(l.Addr().String())
	}
	return tls.NewListener(l, n.peers.TLSClientConfig.Clone()), net.JoinHostPort(host, port), nil
}

func splitAdvertise(advertise string) (host, port string, err error) {
	if host, port, err = net.SplitHostPort(advertise); err != nil {
		host, port = advertise, "0"
	}
	ip, notIP := netip.ParseAddr(host)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" || ip.IsUnspecified() || (notIP != nil && strings.ContainsAny(host, ":/@?#[] ")) {
		return "", "", fmt.Errorf("--advertise %q must be HOST:PORT, with a host at which the other nodes can reach this one", advertise)
	}
	return host, port, nil
}

// isLocal reports whether host is the address of one of this host's interfaces.
func isLocal(host string) bool {
	addresses, _ := net.InterfaceAddrs() // without them, every interface is used
	return slices.ContainsFunc(addresses, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(net.ParseIP(host))
	})
}

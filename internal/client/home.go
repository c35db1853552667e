// Package client is the logic of "pubgit client": a publisher's identity on
// disk, and a folder kept in step with a repository.
package client

import (
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.org/pubgit/internal/codec/pemfile"
	"example.org/pubgit/internal/disk/durable"
	"example.org/pubgit/publish"
	"example.org/pubgit/publish/cms"
	"example.org/pubgit/publish/setup"
)

// A client's files are in a folder of their own, so that it can share a data
// directory with a server.
const (
	homeFolder   = "client"
	identityFile = "identity.pem" // anchor, its key and the EE key: one write makes them all
	requestFile  = "publisher_request.xml"
	responseFile = "repository_response.xml"
	tlsCAFile    = "tls-ca.pem"
)

// queryTimeout allows for a first publication over a slow line.
const queryTimeout = 30 * time.Minute

// A Home is a publisher's identity and settings in a data directory.
type Home struct {
	dir      string
	identity *cms.Identity
	eeKey    *rsa.PrivateKey
}

// Init opens the identity in the data directory, making it if there is none.
// It never replaces one.
func Init(data string, now time.Time) (home *Home, created bool, err error) {
	home, err = Open(data)
	if !errors.Is(err, fs.ErrNotExist) {
		return home, false, err
	}
	dir := filepath.Join(data, homeFolder)
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return nil, false, err
	}
	encoded, err := newIdentity(now)
	if err != nil {
		return nil, false, err
	}
	file, err := durable.CreateTemp(dir, 0o600)
	if err != nil {
		return nil, false, err
	}
	defer file.Discard()
	if _, err := file.Write(encoded); err != nil {
		return nil, false, err
	}
	if err := file.Sync(); err != nil {
		return nil, false, err
	}
	// Unlike a rename, a link fails if another init got there first.
	err = durable.Link(file.Name(), filepath.Join(dir, identityFile))
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, false, err
	}
	created = err == nil
	if err := durable.SyncDir(dir); err != nil {
		return nil, false, err
	}
	home, err = Open(data)
	return home, created, err
}

func newIdentity(now time.Time) ([]byte, error) {
	anchorKey, err := cms.GenerateKey()
	if err != nil {
		return nil, err
	}
	identity, err := cms.NewIdentity(anchorKey, now)
	if err != nil {
		return nil, err
	}
	eeKey, err := cms.GenerateKey()
	if err != nil {
		return nil, err
	}
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: identity.Certificate.Raw})
	return slices.Concat(certificate, encodeKey(anchorKey), encodeKey(eeKey)), nil
}

func encodeKey(key *rsa.PrivateKey) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)})
}

// Open opens the identity in the data directory.
func Open(data string) (*Home, error) {
	h := &Home{dir: filepath.Join(data, homeFolder), identity: new(cms.Identity)}
	rest, err := os.ReadFile(h.path(identityFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s has no client identity; run \"pubgit client init\": %w", data, err)
	}
	if err != nil {
		return nil, err
	}
	next := func() []byte {
		var block *pem.Block
		block, rest = pem.Decode(rest)
		if block == nil {
			return nil
		}
		return block.Bytes
	}
	var errs [3]error
	h.identity.Certificate, errs[0] = x509.ParseCertificate(next())
	h.identity.Key, errs[1] = x509.ParsePKCS1PrivateKey(next())
	h.eeKey, errs[2] = x509.ParsePKCS1PrivateKey(next())
	for _, err := range errs {
		if err != nil {
			return nil, fmt.Errorf("%s must hold a certificate, its key and a second key: %w", h.path(identityFile), err)
		}
	}
	return h, nil
}

func (h *Home) path(name string) string { return filepath.Join(h.dir, name) }

// Request saves and returns the publisher_request. An empty handle means that
// of the previous request, or else "publisher".
func (h *Home) Request(handle string) ([]byte, error) {
	if handle == "" {
		if saved, err := os.ReadFile(h.path(requestFile)); !errors.Is(err, fs.ErrNotExist) {
			return saved, err
		}
		handle = "publisher"
	}
	request, err := (&setup.PublisherRequest{Handle: handle, Anchor: h.identity.Certificate}).Marshal()
	if err != nil {
		return nil, err
	}
	return request, durable.WriteFile(h.path(requestFile), request, 0o644)
}

// Configure saves the repository's response.
func (h *Home) Configure(response *setup.RepositoryResponse) error {
	encoded, err := response.Marshal()
	if err != nil {
		return err
	}
	return durable.WriteFile(h.path(responseFile), encoded, 0o644)
}

// TrustTLS saves a copy of a file of PEM certificates, to be trusted for the
// repository's TLS in place of the system's.
func (h *Home) TrustTLS(path string) error {
	certificates, _, err := readTLSCA(path)
	if err != nil {
		return err
	}
	return durable.WriteFile(h.path(tlsCAFile), certificates, 0o644)
}

func readTLSCA(path string) ([]byte, *x509.CertPool, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, nil, err
	}
	pool, err := pemfile.Roots(data)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	certificates, err := pemfile.Certificates(data)
	return certificates, pool, err
}

// Client returns a client of the configured repository. tlsCA, if not empty,
// names a file of certificates to trust in place of the saved ones.
func (h *Home) Client(tlsCA string) (*publish.Client, error) {
	data, err := os.ReadFile(h.path(responseFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("no repository is configured; give %s to its operator, and the answer to \"pubgit client configure\"", h.path(requestFile))
	}
	if err != nil {
		return nil, err
	}
	response, err := setup.ParseRepositoryResponse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", h.path(responseFile), err)
	}
	optional := tlsCA == ""
	if optional {
		tlsCA = h.path(tlsCAFile)
	}
	_, roots, err := readTLSCA(tlsCA)
	if err != nil && (!optional || !errors.Is(err, fs.ErrNotExist)) {
		return nil, err
	}
	signer, err := cms.NewSigner(h.identity, h.eeKey, cms.SignerOptions{})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", h.path(identityFile), err)
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	transport.ResponseHeaderTimeout = 5 * time.Minute
	return publish.NewClient(signer, response, publish.ClientOptions{HTTPClient: &http.Client{
		Transport: transport, Timeout: queryTimeout,
		// Following one would turn the POST into a GET.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}), nil
}

// Explain adds the remedy to an error from a client, where there is a flag for it.
func Explain(err error) error {
	if _, ok := errors.AsType[x509.UnknownAuthorityError](err); ok {
		return fmt.Errorf("%w; if the repository has a private CA, name its certificate with --tls-ca", err)
	}
	return err
}

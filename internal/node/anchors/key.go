// Package anchors holds the keys of the server's BPKI trust anchors, and the EE
// certificates under which replies are signed.
//
// The journal says which anchors there are. Each has a file among the keys, with either
// its private key, or the public half of a key that is in a token behind ssh-agent. A
// reply never waits for the agent: it uses an EE certificate that was issued earlier,
// and is kept on disk.
package anchors

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/ssh"

	"example.org/pubgit/internal/codec/ber"
	"example.org/pubgit/internal/codec/bpki"
	"example.org/pubgit/internal/codec/pemfile"
	"example.org/pubgit/internal/text/textenc"
	"example.org/pubgit/objstore"
	"example.org/pubgit/publish/cms"
)

// A Key is the key of a trust anchor.
type Key struct {
	public *rsa.PublicKey
	// private is nil if an agent has it.
	private *rsa.PrivateKey
}

// InFile returns a key that is kept in its file.
func InFile(key *rsa.PrivateKey) *Key { return &Key{&key.PublicKey, key} }

// InAgent returns a key whose private half only an agent can use.
func InAgent(key *rsa.PublicKey) *Key { return &Key{public: key} }

// Generate makes a key that is kept in its file.
func Generate() (*Key, error) {
	key, err := cms.GenerateKey()
	if err != nil {
		return nil, err
	}
	return InFile(key), nil
}

// IsInAgent reports whether only an agent can sign with the key.
func (k *Key) IsInAgent() bool { return k.private == nil }

// ID returns the SHA-256 of the SubjectPublicKeyInfo, by which the journal names a key.
func (k *Key) ID() objstore.Hash { return objstore.Sum(k.publicDER()) }

func (k *Key) publicDER() []byte {
	der, _ := x509.MarshalPKIXPublicKey(k.public) // it fails only for other types of key
	return der
}

// Signer returns what signs with the key. ctx bounds its use of the agent.
func (k *Key) Signer(ctx context.Context, agent Agent) crypto.Signer {
	if k.private != nil {
		return k.private
	}
	return agentSigner{ctx, agent, k.public}
}

const (
	privateBlock = "PRIVATE KEY"
	publicBlock  = "PUBLIC KEY"
)

// Encode returns the key's file.
func (k *Key) Encode() []byte {
	if k.private == nil {
		return pem.EncodeToMemory(&pem.Block{Type: publicBlock, Bytes: k.publicDER()})
	}
	der, _ := x509.MarshalPKCS8PrivateKey(k.private) // it was validated when it was made or read
	return pem.EncodeToMemory(&pem.Block{Type: privateBlock, Bytes: der})
}

var errNotRSA = errors.New("it is not an RSA key, which RFC 7935 requires")

// decodeKey reads what [Key.Encode] wrote.
func decodeKey(text []byte) (*Key, error) {
	block, _ := pem.Decode(text)
	if block == nil {
		return nil, errors.New("it is not PEM")
	}
	if block.Type == publicBlock {
		public, err := x509.ParsePKIXPublicKey(block.Bytes)
		if err != nil {
			return nil, err
		}
		return publicHalf(public)
	}
	parsed, err := x509.ParsePKCS8PrivateKey(block.Bytes)
	if err != nil {
		return nil, err
	}
	private, ok := parsed.(*rsa.PrivateKey)
	if !ok {
		return nil, errNotRSA
	}
	return InFile(private), nil
}

func publicHalf(key crypto.PublicKey) (*Key, error) {
	public, ok := key.(*rsa.PublicKey)
	if !ok {
		return nil, errNotRSA
	}
	if bits := public.N.BitLen(); bits < bpki.MinKeyBits {
		return nil, fmt.Errorf("it has %d bits, and a BPKI key needs %d or more", bits, bpki.MinKeyBits)
	}
	return InAgent(public), nil
}

// ParsePublic reads how an operator names a key in an agent: by a line of "ssh-add -L",
// or by a public key or a certificate in PEM.
func ParsePublic(data []byte) (*Key, error) {
	public, err := parsePublic(data)
	if err != nil {
		return nil, err
	}
	return publicHalf(public)
}

var errNotPublic = errors.New(`it is neither a line of "ssh-add -L", nor a public key or a certificate in PEM`)

func parsePublic(data []byte) (crypto.PublicKey, error) {
	if blocks := pemfile.Blocks(data); len(blocks) > 0 {
		return publicInPEM(blocks[0])
	}
	text, err := textenc.Decode(data)
	if err != nil {
		return nil, errNotPublic
	}
	key, _, _, rest, err := ssh.ParseAuthorizedKey(text)
	if err != nil {
		return nil, errNotPublic
	}
	if len(bytes.TrimSpace(rest)) > 0 {
		return nil, errors.New("it has several lines: keep only that of the key to use")
	}
	plain, ok := key.(ssh.CryptoPublicKey)
	if !ok {
		return nil, errNotRSA
	}
	return plain.CryptoPublicKey(), nil
}

func publicInPEM(block *pem.Block) (crypto.PublicKey, error) {
	if strings.HasSuffix(block.Type, privateBlock) {
		return nil, errors.New("it is a private key: give the public half of a key that ssh-agent has")
	}
	if err := ber.Check(block.Bytes, ber.DefaultDepth); err != nil {
		return nil, err
	}
	switch block.Type {
	case publicBlock:
		return x509.ParsePKIXPublicKey(block.Bytes)
	case "RSA " + publicBlock:
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case certificateBlock:
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		return certificate.PublicKey, nil
	}
	return nil, errNotPublic
}

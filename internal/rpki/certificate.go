package rpki

import (
	"bytes"
	"crypto/x509"
	encasn1 "encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// A Serial is a certificate's serial number, in upper-case hex with an even
// number of digits.
type Serial string

func serialOf(n *big.Int) Serial {
	if n.Sign() == 0 {
		return "00"
	}
	return Serial(upperHex(n.Bytes()))
}

// A KeyID is a key identifier, in upper-case hex.
type KeyID string

func upperHex(b []byte) string {
	const digits = "0123456789ABCDEF"
	text := make([]byte, 0, 64)
	for _, c := range b {
		text = append(text, digits[c>>4], digits[c&15])
	}
	return string(text)
}

// A Certificate is a resource certificate (RFC 6487): a CA's, a router's
// (RFC 8209), or the EE certificate in a signed object.
type Certificate struct {
	Serial    Serial    `json:"serial"`
	Subject   string    `json:"subject"`
	Key       KeyID     `json:"ski"`
	IssuerKey KeyID     `json:"aki,omitempty"`
	NotBefore time.Time `json:"not_before"`
	NotAfter  time.Time `json:"not_after"`
	Resources Resources `json:"resources"`
	// SelfSigned marks a trust anchor.
	SelfSigned bool `json:"self_signed,omitempty"`

	IssuerURI       string `json:"issuer_uri,omitempty"`
	CRLURI          string `json:"crl_uri,omitempty"`
	RepositoryURI   string `json:"repository_uri,omitempty"`
	ManifestURI     string `json:"manifest_uri,omitempty"`
	NotificationURL string `json:"notification_url,omitempty"`
	ObjectURI       string `json:"object_uri,omitempty"`

	kind Kind
}

var (
	oidSubjectInfo = encasn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 11}
	oidIP          = encasn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 7}
	oidAS          = encasn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 8}
	oidIPv2        = encasn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 28} // RFC 8360
	oidASv2        = encasn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 29}
	oidRouter      = encasn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 30}
)

const oidAccessMethods = "\x2b\x06\x01\x05\x05\x07\x30"

func decodeCertificate(der []byte) (*Object, error) {
	c, err := parseCertificate(der)
	if err != nil {
		return nil, err
	}
	if c.kind == "" {
		return nil, errors.New("a certificate for neither a CA nor a router")
	}
	return &Object{Kind: c.kind, Certificate: c}, nil
}

func parseCertificate(der []byte) (*Certificate, error) {
	x, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	c := &Certificate{
		Serial:    serialOf(x.SerialNumber),
		Subject:   x.Subject.CommonName,
		Key:       KeyID(upperHex(x.SubjectKeyId)),
		IssuerKey: KeyID(upperHex(x.AuthorityKeyId)),
		NotBefore: x.NotBefore.UTC(),
		NotAfter:  x.NotAfter.UTC(),
		IssuerURI: first(x.IssuingCertificateURL),
		CRLURI:    first(x.CRLDistributionPoints),
	}
	if x.IsCA {
		c.kind = KindCA
		c.SelfSigned = bytes.Equal(x.RawIssuer, x.RawSubject) && (c.IssuerKey == "" || c.IssuerKey == c.Key)
	} else if slices.ContainsFunc(x.UnknownExtKeyUsage, oidRouter.Equal) {
		c.kind = KindRouter
	}
	if !showable(c.NotBefore) || !showable(c.NotAfter) {
		return nil, malformed("validity")
	}
	for _, e := range x.Extensions {
		ok := true
		switch {
		case e.Id.Equal(oidIP), e.Id.Equal(oidIPv2):
			ok = c.Resources.readIP(e.Value)
		case e.Id.Equal(oidAS), e.Id.Equal(oidASv2):
			ok = c.Resources.readAS(e.Value)
		case e.Id.Equal(oidSubjectInfo):
			ok = c.readSubjectInfo(e.Value)
		}
		if !ok {
			return nil, fmt.Errorf("malformed certificate extension %s", e.Id)
		}
	}
	return c, nil
}

func first(values []string) string {
	if len(values) == 0 {
		return ""
	}
	return values[0]
}

// readSubjectInfo keeps the first URI of each access method (RFC 6487, 4.8.8).
func (c *Certificate) readSubjectInfo(s cryptobyte.String) bool {
	ok := s.ReadASN1(&s, asn1.SEQUENCE)
	for ok && !s.Empty() {
		var access, method, location cryptobyte.String
		var tag asn1.Tag
		ok = s.ReadASN1(&access, asn1.SEQUENCE) && access.ReadASN1(&method, asn1.OBJECT_IDENTIFIER) &&
			access.ReadAnyASN1(&location, &tag)
		var field *string
		switch string(method) {
		case oidAccessMethods + "\x05":
			field = &c.RepositoryURI
		case oidAccessMethods + "\x0a":
			field = &c.ManifestURI
		case oidAccessMethods + "\x0b":
			field = &c.ObjectURI
		case oidAccessMethods + "\x0d":
			field = &c.NotificationURL
		}
		if field != nil && *field == "" && tag == asn1.Tag(6).ContextSpecific() {
			*field = string(location)
		}
	}
	return ok
}

// A CRL lists the certificates that a CA has revoked.
type CRL struct {
	Number     Number       `json:"number"`
	IssuerKey  KeyID        `json:"aki"`
	ThisUpdate time.Time    `json:"this_update"`
	NextUpdate time.Time    `json:"next_update"`
	Revoked    []Revocation `json:"revoked"`
}

// A Revocation is an entry of a CRL.
type Revocation struct {
	Serial Serial    `json:"serial"`
	Time   time.Time `json:"time"`
}

func decodeCRL(der []byte) (*Object, error) {
	x, err := x509.ParseRevocationList(der)
	if err != nil {
		return nil, err
	}
	if x.Number == nil || x.NextUpdate.IsZero() {
		return nil, errors.New("a CRL without a number or a next update")
	}
	c := &CRL{
		IssuerKey:  KeyID(upperHex(x.AuthorityKeyId)),
		ThisUpdate: x.ThisUpdate.UTC(),
		NextUpdate: x.NextUpdate.UTC(),
		Revoked:    make([]Revocation, len(x.RevokedCertificateEntries)),
	}
	var ok bool
	c.Number, ok = numberOf(x.Number)
	ok = ok && len(x.Raw) == len(der) && showable(c.ThisUpdate) && showable(c.NextUpdate)
	for i, e := range x.RevokedCertificateEntries {
		c.Revoked[i] = Revocation{serialOf(e.SerialNumber), e.RevocationTime.UTC()}
		ok = ok && showable(c.Revoked[i].Time)
	}
	if !ok {
		return nil, malformed("CRL")
	}
	return &Object{Kind: KindCRL, CRL: c}, nil
}

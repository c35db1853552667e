package rpki

import (
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"example.org/pubgit/internal/codec/ber"
)

// GlanceAtROA returns a ROA's payloads and its issuer's key, and nothing for other bytes.
// It reads no more of the certificate than that key, and so is far quicker than [Decode].
func GlanceAtROA(data []byte) ([]Payload, KeyID) {
	if ber.Check(data, ber.DefaultDepth) != nil {
		return nil, ""
	}
	e, err := openEnvelope(data)
	if err != nil || string(e.contentType) != oidROA {
		return nil, ""
	}
	roa, err := parseROA(e.content)
	if err != nil {
		return nil, ""
	}
	return roa.Payloads, issuerKeyOf(e.certificate)
}

// issuerKeyOf returns a certificate's authority key identifier, or "".
func issuerKeyOf(s cryptobyte.String) KeyID {
	const oidAuthorityKey = "\x55\x1d\x23"
	var certificate, tbs, field cryptobyte.String
	var tag asn1.Tag
	ok := s.ReadASN1(&certificate, asn1.SEQUENCE) && certificate.ReadASN1(&tbs, asn1.SEQUENCE)
	for ok && tag != asn1.Tag(3).ContextSpecific().Constructed() {
		ok = tbs.ReadAnyASN1(&field, &tag)
	}
	var extensions, extension, oid, value, id cryptobyte.String
	ok = ok && field.ReadASN1(&extensions, asn1.SEQUENCE)
	for ok && string(oid) != oidAuthorityKey {
		ok = extensions.ReadASN1(&extension, asn1.SEQUENCE) && extension.ReadASN1(&oid, asn1.OBJECT_IDENTIFIER)
	}
	ok = ok && extension.SkipOptionalASN1(asn1.BOOLEAN) && extension.ReadASN1(&value, asn1.OCTET_STRING) &&
		value.ReadASN1(&value, asn1.SEQUENCE) && value.ReadASN1(&id, asn1.Tag(0).ContextSpecific())
	if !ok {
		return ""
	}
	return KeyID(upperHex(id))
}

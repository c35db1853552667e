package rpki

import "example.org/pubgit/internal/codec/ber"

// PayloadsOf returns what a ROA says, sorted, and nothing for other bytes. It does not read
// the certificate, which is most of the work of [Decode].
func PayloadsOf(data []byte) []Payload {
	if ber.Check(data, ber.DefaultDepth) != nil {
		return nil
	}
	e, err := openEnvelope(data)
	if err != nil || string(e.contentType) != oidROA {
		return nil
	}
	roa, err := parseROA(e.content)
	if err != nil {
		return nil
	}
	return roa.Payloads
}

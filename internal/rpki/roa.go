package rpki

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// An ASN is an autonomous system's number.
type ASN uint32

// ParseASN reads "64496" or "AS64496", in either case.
func ParseASN(s string) (ASN, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(strings.TrimPrefix(strings.ToUpper(strings.TrimSpace(s)), "AS")), 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%q is not an AS number: write one like 64496 or AS64496", s)
	}
	return ASN(n), nil
}

func (a ASN) String() string { return "AS" + strconv.FormatUint(uint64(a), 10) }

func readASN(s *cryptobyte.String, a *ASN) bool { return s.ReadASN1Integer((*uint32)(a)) }

// A Payload is one statement of a ROA: an AS may originate a prefix, and its
// parts down to a length.
type Payload struct {
	ASN       ASN          `json:"asn"`
	Prefix    netip.Prefix `json:"prefix"`
	MaxLength int          `json:"max_length"`
}

func (p Payload) String() string {
	return fmt.Sprintf("%s %s max %d", p.ASN, p.Prefix, p.MaxLength)
}

// Compare orders payloads by AS number, prefix and length.
func (p Payload) Compare(q Payload) int {
	return cmp.Or(cmp.Compare(p.ASN, q.ASN), p.Prefix.Compare(q.Prefix), cmp.Compare(p.MaxLength, q.MaxLength))
}

// A ROA is a route origin authorization (RFC 9582).
type ROA struct {
	ASN ASN `json:"asn"`
	// Payloads is sorted, without repeats.
	Payloads []Payload `json:"payloads"`
}

func parseROA(der []byte) (*ROA, error) {
	r := new(ROA)
	var families cryptobyte.String
	s, version, ok := openContent(der)
	ok = ok && version == 0 && readASN(&s, &r.ASN) && s.ReadASN1(&families, asn1.SEQUENCE) && s.Empty()
	for ok && !families.Empty() {
		var family, addresses cryptobyte.String
		var bits int
		ok = families.ReadASN1(&family, asn1.SEQUENCE) && readFamily(&family, &bits) &&
			family.ReadASN1(&addresses, asn1.SEQUENCE) && family.Empty()
		for ok && !addresses.Empty() {
			var address cryptobyte.String
			p := Payload{ASN: r.ASN}
			ok = addresses.ReadASN1(&address, asn1.SEQUENCE) && readPrefix(&address, bits, &p.Prefix)
			p.MaxLength = p.Prefix.Bits()
			if ok && !address.Empty() {
				ok = address.ReadASN1Integer(&p.MaxLength) && address.Empty()
			}
			if ok && (p.MaxLength < p.Prefix.Bits() || p.MaxLength > bits) {
				return nil, fmt.Errorf("malformed ROA: %s cannot have the maximum length %d", p.Prefix, p.MaxLength)
			}
			r.Payloads = append(r.Payloads, p)
		}
	}
	if !ok || len(r.Payloads) == 0 {
		return nil, malformed("ROA")
	}
	slices.SortFunc(r.Payloads, Payload.Compare)
	r.Payloads = slices.Compact(r.Payloads)
	return r, nil
}

// An ASPA lists the upstream providers of an AS.
type ASPA struct {
	Customer  ASN        `json:"customer"`
	Providers []Provider `json:"providers"`
}

// A Provider is an upstream of an ASPA's customer.
type Provider struct {
	ASN ASN `json:"asn"`
	// Family is "IPv4" or "IPv6" if the provider is one for that family alone,
	// which only version 0 of the profile could say.
	Family string `json:"family,omitempty"`
}

func (p Provider) String() string {
	if p.Family != "" {
		return fmt.Sprintf("%s (%s only)", p.ASN, p.Family)
	}
	return p.ASN.String()
}

// readOldProvider reads a provider in version 0 of the profile.
func readOldProvider(s *cryptobyte.String, p *Provider) bool {
	var entry cryptobyte.String
	if !s.ReadASN1(&entry, asn1.SEQUENCE) || !readASN(&entry, &p.ASN) {
		return false
	}
	if entry.Empty() {
		return true
	}
	var bits int
	if !readFamily(&entry, &bits) {
		return false
	}
	p.Family = familyName(bits)
	return entry.Empty()
}

func parseASPA(der []byte) (*ASPA, error) {
	a := new(ASPA)
	var providers cryptobyte.String
	s, version, ok := openContent(der)
	ok = ok && (version == 0 || version == 1) &&
		readASN(&s, &a.Customer) && s.ReadASN1(&providers, asn1.SEQUENCE) && s.Empty()
	for ok && !providers.Empty() {
		var p Provider
		if version == 1 {
			ok = readASN(&providers, &p.ASN)
		} else {
			ok = readOldProvider(&providers, &p)
		}
		a.Providers = append(a.Providers, p)
	}
	if !ok || len(a.Providers) == 0 {
		return nil, malformed("ASPA")
	}
	return a, nil
}

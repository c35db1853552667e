package rpki

import (
	"fmt"
	"net/netip"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Resources are what a certificate holds (RFC 3779).
type Resources struct {
	AS []ASRange `json:"as,omitempty"`
	IP []IPRange `json:"ip,omitempty"`
	// Inherited names what is taken from the issuer: "AS", "IPv4" or "IPv6".
	Inherited []string `json:"inherited,omitempty"`
}

// An ASRange is the AS numbers from Min to Max, inclusive.
type ASRange struct {
	Min ASN `json:"min"`
	Max ASN `json:"max"`
}

func (r ASRange) String() string {
	if r.Min == r.Max {
		return r.Min.String()
	}
	return fmt.Sprintf("%s-%s", r.Min, r.Max)
}

// An IPRange is the addresses from Min to Max, inclusive.
type IPRange struct {
	Min netip.Addr `json:"min"`
	Max netip.Addr `json:"max"`
}

// RangeOf returns the addresses of a prefix.
func RangeOf(p netip.Prefix) IPRange {
	first := p.Masked().Addr()
	b := first.As16()
	host := first.BitLen() - p.Bits()
	for i := len(b) - 1; host > 0; i, host = i-1, host-8 {
		b[i] |= byte(1<<min(host, 8) - 1)
	}
	last := netip.AddrFrom16(b)
	if first.Is4() {
		last = last.Unmap()
	}
	return IPRange{first, last}
}

// String writes the range as a prefix if it is one.
func (r IPRange) String() string {
	for bits := r.Min.BitLen(); bits >= 0; bits-- {
		if p := netip.PrefixFrom(r.Min, bits); p.Contains(r.Max) {
			if RangeOf(p) == r {
				return p.String()
			}
			break
		}
	}
	return fmt.Sprintf("%s-%s", r.Min, r.Max)
}

// Strings lists the resources as text, AS numbers first.
func (r Resources) Strings() []string {
	all := append(texts(r.AS), texts(r.IP)...)
	for _, what := range r.Inherited {
		all = append(all, "inherited "+what)
	}
	return all
}

func texts[T fmt.Stringer](values []T) []string {
	all := make([]string, len(values))
	for i, v := range values {
		all[i] = v.String()
	}
	return all
}

func familyName(bits int) string {
	if bits == 32 {
		return "IPv4"
	}
	return "IPv6"
}

// readFamily reads an address family, and gives the length of its addresses.
func readFamily(s *cryptobyte.String, bits *int) bool {
	var afi cryptobyte.String
	if !s.ReadASN1(&afi, asn1.OCTET_STRING) || len(afi) < 2 || len(afi) > 3 || afi[0] != 0 {
		return false
	}
	*bits = 32
	if afi[1] == 2 {
		*bits = 128
	}
	return afi[1] == 1 || afi[1] == 2
}

func readPrefix(s *cryptobyte.String, bits int, p *netip.Prefix) bool {
	var b cryptobyte.String
	if !s.ReadASN1(&b, asn1.BIT_STRING) || len(b) == 0 || b[0] > 7 || len(b)-1 > bits/8 {
		return false
	}
	var full [16]byte
	copy(full[:], b[1:])
	addr, _ := netip.AddrFromSlice(full[:bits/8])
	*p = netip.PrefixFrom(addr, (len(b)-1)*8-int(b[0])).Masked()
	return p.IsValid()
}

func (r *Resources) readIP(s cryptobyte.String) bool {
	ok := s.ReadASN1(&s, asn1.SEQUENCE)
	for ok && !s.Empty() {
		var family, list cryptobyte.String
		var bits int
		ok = s.ReadASN1(&family, asn1.SEQUENCE) && readFamily(&family, &bits)
		if ok && family.PeekASN1Tag(asn1.NULL) {
			r.Inherited = append(r.Inherited, familyName(bits))
			continue
		}
		ok = ok && family.ReadASN1(&list, asn1.SEQUENCE)
		for ok && !list.Empty() {
			var low, high netip.Prefix
			var pair cryptobyte.String
			if list.PeekASN1Tag(asn1.SEQUENCE) {
				ok = list.ReadASN1(&pair, asn1.SEQUENCE) && readPrefix(&pair, bits, &low) && readPrefix(&pair, bits, &high)
			} else {
				ok = readPrefix(&list, bits, &low)
				high = low
			}
			if ok {
				r.IP = append(r.IP, IPRange{low.Addr(), RangeOf(high).Max})
			}
		}
	}
	return ok
}

func (r *Resources) readAS(s cryptobyte.String) bool {
	if !s.ReadASN1(&s, asn1.SEQUENCE) || !s.ReadASN1(&s, explicit0) {
		return false
	}
	if s.PeekASN1Tag(asn1.NULL) {
		r.Inherited = append(r.Inherited, "AS")
		return true
	}
	ok := s.ReadASN1(&s, asn1.SEQUENCE)
	for ok && !s.Empty() {
		var as ASRange
		var pair cryptobyte.String
		if s.PeekASN1Tag(asn1.SEQUENCE) {
			ok = s.ReadASN1(&pair, asn1.SEQUENCE) && readASN(&pair, &as.Min) && readASN(&pair, &as.Max)
		} else {
			ok = readASN(&s, &as.Min)
			as.Max = as.Min
		}
		r.AS = append(r.AS, as)
	}
	return ok
}

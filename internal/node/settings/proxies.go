package settings

import (
	"fmt"
	"net/netip"
	"strings"
	"unicode"

	"github.com/alecthomas/kong"
)

// Networks are addresses and prefixes, written with commas or spaces between. They stay text,
// so that settings can be compared.
type Networks string

// Decode implements [kong.MapperValue]. A flag that is repeated adds to the list.
func (n *Networks) Decode(ctx *kong.DecodeContext) error {
	var text string
	if err := ctx.Scan.PopValueInto("addresses", &text); err != nil {
		return err
	}
	if _, err := parseNetworks(text); err != nil {
		return err
	}
	*n = Networks(strings.TrimSpace(string(*n) + " " + text))
	return nil
}

// Prefixes returns the networks.
func (n Networks) Prefixes() []netip.Prefix {
	prefixes, _ := parseNetworks(string(n)) // Decode has checked it
	return prefixes
}

func parseNetworks(text string) (prefixes []netip.Prefix, err error) {
	for _, word := range strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
		if addr, err := netip.ParseAddr(strings.Trim(word, "[]")); err == nil {
			addr = addr.Unmap()
			prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
			continue
		}
		prefix, err := netip.ParsePrefix(word)
		if err != nil {
			return nil, fmt.Errorf("%q is not an address or a prefix, such as 127.0.0.1, ::1 or 10.0.0.0/8; it takes no name and no port", word)
		}
		if prefix.Addr().Is4In6() && prefix.Bits() >= 96 {
			prefix = netip.PrefixFrom(prefix.Addr().Unmap(), prefix.Bits()-96) // as senders' addresses are
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

// Answers questions about addresses with net/netip and netipx: a JSON array of strings in, a line of JSON out.
// Input that they refuse is answered with null.
package main

import (
	"bufio"
	"encoding/hex"
	"encoding/json"
	"io"
	"log"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"go4.org/netipx"
)

type answer = map[string]any

var questions = map[string]func(args []string) answer{
	"address":  address,
	"endpoint": endpoint,
	"prefix":   prefix,
	"pair":     pair,
	"range":    addressRange,
	"sets":     sets,
}

func main() {
	out := bufio.NewWriter(os.Stdout)
	decoder, encoder := json.NewDecoder(os.Stdin), json.NewEncoder(out)
	for {
		var question []string
		err := decoder.Decode(&question)
		if err == io.EOF {
			check(out.Flush())
			return
		}
		check(err)
		check(encoder.Encode(questions[question[0]](question[1:])))
	}
}

func address(args []string) answer {
	a, err := netip.ParseAddr(args[0])
	if err != nil {
		return nil
	}
	return answer{
		"text": a, "expanded": a.StringExpanded(), "bytes": hex.EncodeToString(a.AsSlice()), "zone": a.Zone(),
		"next": a.Next(), "previous": a.Prev(), "unmapped": a.Unmap(),
		"classes": []bool{
			a.Is4In6(), a.IsUnspecified(), a.IsLoopback(), a.IsLinkLocalUnicast(), a.IsMulticast(), a.IsPrivate(),
			a.IsLinkLocalMulticast(), a.IsInterfaceLocalMulticast(), a.WithZone("").Unmap().IsGlobalUnicast(),
		},
	}
}

func endpoint(args []string) answer {
	e, err := netip.ParseAddrPort(args[0])
	if err != nil {
		return nil
	}
	return answer{"text": e, "port": e.Port()}
}

func prefix(args []string) answer {
	p, err := netip.ParsePrefix(args[0])
	if err != nil {
		return nil
	}
	return answer{
		"address": p.Addr(), "masked": p.Masked(), "isExact": p == p.Masked(),
		"last": netipx.PrefixLastIP(p), "isSingle": p.IsSingleIP(),
	}
}

func pair(args []string) answer {
	p, q := netip.MustParsePrefix(args[0]), netip.MustParsePrefix(args[1])
	return answer{
		"addressOrder": p.Addr().Compare(q.Addr()), "prefixOrder": p.Masked().Compare(q.Masked()),
		"contains": p.Contains(q.Addr()), "overlaps": p.Overlaps(q),
	}
}

func addressRange(args []string) answer {
	r, err := netipx.ParseIPRange(args[0])
	if err != nil {
		return nil
	}
	exact, _ := r.Prefix()
	return answer{"text": r, "prefixes": r.Prefixes(), "exact": exact}
}

func sets(args []string) answer {
	x, y := parseSet(args[0]), parseSet(args[1])
	probe := netipx.MustParseIPRange(args[2])
	length, err := strconv.Atoi(args[3])
	check(err)
	ipv4 := changed(x, func(b *netipx.IPSetBuilder) { b.RemovePrefix(netip.MustParsePrefix("::/0")) })
	ipv6 := changed(x, func(b *netipx.IPSetBuilder) { b.RemoveSet(ipv4) })
	fit4, _, _ := ipv4.RemoveFreePrefix(uint8(length % 33))
	fit6, _, _ := ipv6.RemoveFreePrefix(uint8(length))
	ranges := func(s *netipx.IPSet) []netipx.IPRange { return append([]netipx.IPRange{}, s.Ranges()...) }
	return answer{
		"prefixes":     append([]netip.Prefix{}, x.Prefixes()...),
		"union":        ranges(changed(x, func(b *netipx.IPSetBuilder) { b.AddSet(y) })),
		"intersection": ranges(changed(x, func(b *netipx.IPSetBuilder) { b.Intersect(y) })),
		"difference":   ranges(changed(x, func(b *netipx.IPSetBuilder) { b.RemoveSet(y) })),
		"complement":   ranges(changed(x, func(b *netipx.IPSetBuilder) { b.Complement() })),
		"tests":        []bool{x.Equal(y), x.Overlaps(y), x.Contains(probe.From()), x.ContainsRange(probe), x.OverlapsRange(probe)},
		"bestFits":     []netip.Prefix{fit4, fit6},
	}
}

func parseSet(text string) *netipx.IPSet {
	return changed(nil, func(b *netipx.IPSetBuilder) {
		for _, field := range strings.Fields(text) {
			b.AddRange(netipx.MustParseIPRange(field))
		}
	})
}

func changed(set *netipx.IPSet, change func(*netipx.IPSetBuilder)) *netipx.IPSet {
	var builder netipx.IPSetBuilder
	builder.AddSet(set)
	change(&builder)
	result, err := builder.IPSet()
	check(err)
	return result
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

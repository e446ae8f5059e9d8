package diameter

import (
	"net/netip"
	"strconv"
)

// FlowRules returns the Flow-Descriptions of a pair of ports, downlink first (TS 29.214 5.3.8). N5 borrows their syntax.
func FlowRules(phone, remote netip.AddrPort, tcp bool) [2]string {
	return [2]string{flowRule("out", remote, phone, tcp), flowRule("in", phone, remote, tcp)}
}

// flowRule goes by SDP, which says where a party
// receives, not whence it sends: so there is no source port, and an IPv6 source is its /64.
func flowRule(direction string, from, to netip.AddrPort, tcp bool) string {
	protocol := " 17 from "
	if tcp {
		protocol = " 6 from "
	}
	source, destination := "any", "any"
	switch addr := from.Addr().WithZone(""); {
	case addr.Is4():
		source = addr.String()
	case addr.Is6():
		source = netip.PrefixFrom(addr, 64).Masked().String()
	}
	if to.Addr().IsValid() {
		destination = to.Addr().WithZone("").String()
	}
	if to.Port() != 0 {
		destination += " " + strconv.Itoa(int(to.Port()))
	}
	return "permit " + direction + protocol + source + " to " + destination
}

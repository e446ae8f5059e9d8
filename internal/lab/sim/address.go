package sim

import (
	"net/netip"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The ports of the nodes, which all have the same addresses, as behind a load balancer.
const (
	accessPort    = 5060
	tlsPort       = 5061
	corePort      = 5062
	protectedPort = 6100
)

const trustedCore = "127.0.0.0/27"

func coreAddress(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, byte(n)}), 5070)
}

// network returns what an Attach gives its phone: an IPv4 address, or the first of a /64.
func (s Step) network() netip.Addr {
	high, low := byte(s.Address/200), byte(1+s.Address%200)
	if s.IPv6 {
		return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 6: high, 7: low})
	}
	return netip.AddrFrom4([4]byte{127, 1, high, low})
}

func networkOf(address netip.Addr) netip.Addr { return withInterface(address, 0) }

// withInterface returns another address of the same phone. On IPv4 there is none.
func withInterface(address netip.Addr, id int) netip.Addr {
	if !address.Is6() {
		return address
	}
	bytes := address.As16()
	copy(bytes[8:], []byte{6: byte(id >> 8), 7: byte(id)})
	return netip.AddrFrom16(bytes)
}

// inKey returns a network as it stands between the colons of a key in Redis.
func inKey(network netip.Addr) string {
	if network.Is6() {
		return ":" + network.String() + "/64:"
	}
	return ":" + network.String() + ":"
}

// agentAt returns who takes packets for an address, or nil. A phone drops those for the rest of its /64.
func (w *world) agentAt(address netip.Addr) *agent {
	if a := w.agents[networkOf(address)]; a != nil && a.address == address {
		return a
	}
	return nil
}

// flowFrom returns the flow on which a node gets an agent's message.
func (a *agent) flowFrom(protocol transport.Protocol, source netip.AddrPort, protected bool) transport.Flow {
	address, port := netip.AddrFrom4([4]byte{127, 0, 0, 1}), uint16(accessPort)
	if source.Addr().Is6() {
		address = netip.IPv6Loopback()
	}
	switch {
	case a.side == transport.Core:
		port = corePort
	case protected:
		port = protectedPort
	case protocol == transport.TLS:
		port = tlsPort
	}
	return transport.Flow{Side: a.side, Protocol: protocol, Remote: source, Local: netip.AddrPortFrom(address, port), Protected: protected}
}

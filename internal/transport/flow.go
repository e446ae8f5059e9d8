// Package transport carries SIP over UDP and TCP (RFC 3261 section 18).
// Sending never waits.
package transport

import (
	"errors"
	"net/netip"
	"strings"
)

// Side says which network a listener faces.
type Side uint8

// The two sides of a P-CSCF.
const (
	Access Side = iota // phones: untrusted
	Core
)

func (s Side) String() string {
	if s == Access {
		return "access"
	}
	return "core"
}

// Protocol is a SIP transport. Route tokens store these numbers.
type Protocol uint8

// The transports. Unpinned stands for a URI that names none.
const (
	Unpinned Protocol = iota
	UDP
	TCP
)

// ParseProtocol reads a transport name in any case; "" is Unpinned.
func ParseProtocol(name string) (Protocol, error) {
	for _, p := range [...]Protocol{Unpinned, UDP, TCP} {
		if strings.EqualFold(name, p.String()) {
			return p, nil
		}
	}
	return Unpinned, errors.New("the transport must be udp or tcp")
}

func (p Protocol) String() string { return [...]string{"", "udp", "tcp"}[p] }

// Flow is the path between a listener and a peer. It holds no socket, so it
// can be stored, and it outlives a connection.
type Flow struct {
	Local    netip.AddrPort
	Remote   netip.AddrPort
	Side     Side
	Protocol Protocol
	// Listens is the port on which the peer takes new requests and
	// connections, if that is not the port of Remote.
	Listens uint16
}

// Reliable reports whether the transport retransmits by itself.
func (f Flow) Reliable() bool { return f.Protocol != UDP }

// Listener returns where the peer listens.
func (f Flow) Listener() netip.AddrPort {
	if f.Listens == 0 {
		return f.Remote
	}
	return netip.AddrPortFrom(f.Remote.Addr(), f.Listens)
}

// Via returns the Via value of a request sent on the flow.
func (f Flow) Via(branch string) string {
	b := append(make([]byte, 0, 128), [...]string{UDP: "SIP/2.0/UDP ", TCP: "SIP/2.0/TCP "}[f.Protocol]...)
	return string(append(append(f.Local.AppendTo(b), ";branch="...), branch...))
}

// Endpoint is a place to listen.
type Endpoint struct {
	Side     Side
	Protocol Protocol
	Addr     netip.AddrPort
}

func (e Endpoint) String() string { return e.Protocol.String() + "://" + e.Addr.String() }

// Covers reports whether packets to local arrive at the endpoint.
func (e Endpoint) Covers(local netip.AddrPort) bool {
	return e.Addr == local ||
		e.Addr.Addr().IsUnspecified() && e.Addr.Port() == local.Port() && e.Addr.Addr().Is4() == local.Addr().Is4()
}

// Reaches reports whether messages to remote can leave from the endpoint. TCP
// can leave from the address of a UDP listener, but not the reverse.
func (e Endpoint) Reaches(side Side, protocol Protocol, remote netip.AddrPort) bool {
	return e.Side == side && e.Addr.Addr().Is4() == remote.Addr().Is4() && (protocol != UDP || e.Protocol == UDP)
}

// network names the endpoint's one address family, so that 0.0.0.0 and [::] can both be bound.
func (e Endpoint) network() string {
	if e.Addr.Addr().Is4() {
		return e.Protocol.String() + "4"
	}
	return e.Protocol.String() + "6"
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

// Package transport carries SIP over UDP, TCP and TLS (RFC 3261 section 18).
// Sending never waits.
package transport

import (
	"errors"
	"net/netip"
	"strings"

	"github.com/pcscf/pcscf/internal/sip/message"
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

// Protocol is a SIP transport. Route tokens and registrations store these numbers.
type Protocol uint8

// The transports. Unpinned stands for a URI that names none.
const (
	Unpinned Protocol = iota
	UDP
	TCP
	TLS
)

// ParseProtocol reads a transport name in any case; "" is Unpinned.
func ParseProtocol(name string) (Protocol, error) {
	for _, p := range [...]Protocol{Unpinned, UDP, TCP, TLS} {
		if strings.EqualFold(name, p.String()) {
			return p, nil
		}
	}
	return Unpinned, errors.New("the transport must be udp, tcp or tls")
}

func (p Protocol) String() string { return [...]string{"", "udp", "tcp", "tls"}[p] }

// DefaultPort returns the port of a URI that names none.
func (p Protocol) DefaultPort() uint16 {
	if p == TLS {
		return message.DefaultPort + 1
	}
	return message.DefaultPort
}

// Flow is the path between a listener and a peer. It holds no socket, so it
// can be stored, and it outlives a connection.
type Flow struct {
	Local    netip.AddrPort `json:"local"`
	Remote   netip.AddrPort `json:"remote"`
	Side     Side           `json:"-"`
	Protocol Protocol       `json:"protocol"`
	// Listens is the port on which the peer takes new requests and
	// connections, if that is not the port of Remote.
	Listens uint16 `json:"listens,omitempty"`
	// DialFrom is the port from which a new connection must leave, if any.
	DialFrom uint16 `json:"-"`
	// Protected is set if Local is one of the ports kept for IPsec.
	Protected bool `json:"protected,omitempty"`
	// User is a hash of the private identity whose association that is, or zero if it is not known.
	User uint32 `json:"user,omitempty"`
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

// Endpoint is a place to listen.
type Endpoint struct {
	Side      Side
	Protocol  Protocol
	Addr      netip.AddrPort
	Protected bool // takes only what an IPsec association carries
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
	return e.Side == side && !e.Protected && e.Addr.Addr().Is4() == remote.Addr().Is4() && (protocol != UDP || e.Protocol == UDP)
}

// network names the endpoint's one address family, so that 0.0.0.0 and [::] can both be bound.
func (e Endpoint) network() string {
	network := min(e.Protocol, TCP).String()
	if e.Addr.Addr().Is4() {
		return network + "4"
	}
	return network + "6"
}

// Clashes reports whether the two cannot both be bound.
func (e Endpoint) Clashes(o Endpoint) bool {
	return e.Addr.Port() != 0 && e.network() == o.network() && (e.Covers(o.Addr) || o.Covers(e.Addr))
}

func unmap(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }

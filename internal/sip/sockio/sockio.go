// Package sockio does the socket I/O of the hot path.
//
// The runtime's sockets never block, yet it brackets each call on them as if
// it might, and that wakes its monitor thread. On a node that falls idle between
// packets the wake-ups cost more than parsing does. On Linux this package makes
// the calls raw, and in batches; it still waits in the runtime's poller.
package sockio

import "net/netip"

// BatchSize is the most datagrams that share a system call.
const BatchSize = 16

const (
	maxDatagram = 65535
	maxControl  = 64
)

// Datagram is one UDP packet.
type Datagram struct {
	Peer    netip.AddrPort
	Data    []byte
	Control []byte // ancillary data
}

// Receiver takes what a UDP socket brings, on the goroutine that reads it.
type Receiver struct {
	// Datagram gets each datagram. Its bytes are lent, not given.
	Datagram func(Datagram)
	// Unreachable gets the destination of a datagram that ICMP says cannot be delivered.
	Unreachable func(netip.AddrPort)
	// Behind is called when the socket's buffer is found more than half full.
	Behind func()
}

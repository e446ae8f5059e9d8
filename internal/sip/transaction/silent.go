package transaction

import (
	"net/netip"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// This file is what a client transaction does about a peer that may be dead.

const (
	// checkTime is how long a peer has to show that it still has a ringing INVITE.
	checkTime = 4 * T1
	// maxReconnections stops the checks of a peer that closes each connection after one response.
	maxReconnections = 3
)

// Supervisor is a User that wants to know when the peer of a ringing INVITE is
// found dead: by ErrTransport or ErrTimeout. The transaction goes on, since the peer may yet return.
type Supervisor interface{ Stalled(cause error) }

// silence is the state of a request that awaits a sign of life.
type silence struct {
	awaited       bool
	reconnections uint8
	// The others that await one by UDP from the same address.
	previous, next *Client
}

// peer is an address and a port as plain bytes, which are quicker to hash.
type peer struct {
	address [16]byte
	port    uint16
}

func peerAt(a netip.AddrPort) peer { return peer{a.Addr().As16(), a.Port()} }

func (c *Client) listen() {
	c.silence.awaited = true
	if c.flow.Reliable() {
		return
	}
	at := peerAt(c.flow.Listener())
	if first := c.layer.silent[at]; first != nil {
		c.silence.next, first.silence.previous = first, c
	}
	c.layer.silent[at] = c
}

func (c *Client) stopListening() {
	was := c.silence
	c.silence = silence{reconnections: was.reconnections}
	if !was.awaited || c.flow.Reliable() {
		return
	}
	if was.next != nil {
		was.next.silence.previous = was.previous
	}
	switch {
	case was.previous != nil:
		was.previous.silence.next = was.next
	case was.next != nil:
		c.layer.silent[peerAt(c.flow.Listener())] = was.next
	default:
		delete(c.layer.silent, peerAt(c.flow.Listener()))
	}
}

// Unreachable fails the requests that await a response from where an ICMP error says that nothing listens (RFC 3261 18.4).
func (l *Layer) Unreachable(to transport.Flow) {
	var failed []*Client
	for c := l.silent[peerAt(to.Remote)]; c != nil; c = c.silence.next {
		if c.flow.Side == to.Side {
			failed = append(failed, c)
		}
	}
	for _, c := range failed {
		c.TransportError()
	}
}

// TransportError reports that the request could not be sent, or that its connection has ended (RFC 3261 17.1.4).
func (c *Client) TransportError() {
	switch {
	case c.state == trying:
		c.fail(ErrTransport, c.terminate)
	case c.checking():
		c.stall(ErrTransport)
	case c.flow.Reliable() && c.silence.reconnections < maxReconnections:
		c.silence.reconnections++
		c.check()
	}
}

// Doubt checks each INVITE that rings at an address in the core.
func (l *Layer) Doubt(peer netip.AddrPort) {
	for _, c := range l.clients {
		if c.invite && c.state == proceeding && c.flow.Listener() == peer {
			c.check()
		}
	}
}

// check repeats a ringing INVITE. A peer that has it repeats its response
// (RFC 3261 17.2.1), one that has restarted takes it anew, and a dead one does neither.
func (c *Client) check() {
	if !c.invite || c.state != proceeding || c.cancelled || c.checking() || c.flow.Side != transport.Core {
		return
	}
	c.resend = c.request.Bytes()
	c.listen()
	c.start(overUDP(c.flow, T1), checkTime)
	c.layer.sender.Send(c.flow, c.resend, c)
}

func (c *Client) checking() bool { return c.state == proceeding && c.silence.awaited }

func (c *Client) stall(cause error) {
	c.stopListening()
	c.awaitTimerC()
	if user, ok := c.user.(Supervisor); ok {
		user.Stalled(cause)
	}
}

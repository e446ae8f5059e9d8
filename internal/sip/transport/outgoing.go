package transport

import (
	"bytes"
	"errors"
	"net"
	"net/netip"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/sockio"
)

const (
	responsePrefix    = "SIP/2.0 "
	provisionalPrefix = responsePrefix + "1"
)

// outgoing is a message on its way to a connection.
type outgoing struct {
	to      Flow
	data    []byte
	watcher Watcher
	resent  bool // a connection has failed to deliver it already
}

func (o outgoing) isResponse() bool {
	return o.watcher == nil && bytes.HasPrefix(o.data, []byte(responsePrefix))
}

func (o outgoing) isFinalResponse() bool {
	return o.isResponse() && !bytes.HasPrefix(o.data, []byte(provisionalPrefix))
}

// head returns the fields that name the message's transaction, or nil.
func (o outgoing) head() *message.Message {
	m, _ := message.Parse(message.Essentials(o.data)) // the missing body is an error
	return m
}

func (l *Layer) sendStream(o outgoing) {
	err := l.enqueue(o)
	if err == nil {
		return
	}
	sent := l.fallBackToUDP(o)
	if !sent {
		l.failed(o.to.Side, o.watcher, err)
	}
}

func (l *Layer) enqueue(o outgoing) (err error) {
	// The connection that is chosen may close before it takes the message: the peer's
	// own, and then the one to its listener.
	for range 3 {
		var s *stream
		s, err = l.stream(o)
		if err == nil {
			err = s.send(o)
		}
		if !errors.Is(err, net.ErrClosed) {
			break
		}
	}
	return err
}

// redirect finds another way for a response that its connection did not deliver, and reports whether there
// is one: once, another connection (RFC 3261 18.2.2), unless this one could not even be opened; then UDP.
func (l *Layer) redirect(o outgoing, opened bool) bool {
	if !o.isResponse() || l.ctx.Err() != nil {
		return false
	}
	if opened && !o.resent {
		o.resent = true
		err := l.enqueue(o)
		if err == nil {
			return true
		}
	}
	return l.fallBackToUDP(o)
}

// fallBackToUDP is a response's last resort: a phone may have used TCP for one
// large request (RFC 3261 18.1.1), and listen on UDP alone. It reports whether a datagram left.
func (l *Layer) fallBackToUDP(o outgoing) bool {
	if !o.isResponse() || o.to.Side != Access || o.to.Protocol != TCP || o.to.Protected {
		return false
	}
	socket := l.udpBeside(o.to.Local)
	if socket == nil {
		return false
	}
	var sender sockio.Sender
	_, err := sender.Send(socket.io, []sockio.Datagram{socket.datagram(o.to, o.data)})
	return err == nil
}

// udpBeside returns an unprotected access socket with this address, and with this port if one has it.
func (l *Layer) udpBeside(local netip.AddrPort) (found *udpSocket) {
	for _, socket := range l.udp {
		e := socket.endpoint
		if e.Side != Access || e.Protected {
			continue
		}
		if e.Covers(local) {
			return socket
		}
		if found == nil && e.Covers(netip.AddrPortFrom(local.Addr(), e.Addr.Port())) {
			found = socket
		}
	}
	return found
}

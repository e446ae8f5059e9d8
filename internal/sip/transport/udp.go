package transport

import (
	"bytes"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/sockio"
)

const socketBuffer = 4 << 20

type udpSocket struct {
	endpoint Endpoint
	conn     *net.UDPConn
	io       *sockio.UDP
}

func listenUDP(e Endpoint) (*udpSocket, error) {
	conn, err := net.ListenUDP(e.network(), net.UDPAddrFromAddrPort(e.Addr))
	if err != nil {
		return nil, err
	}
	sockio.GrowReadBuffer(conn, socketBuffer)
	_ = conn.SetWriteBuffer(socketBuffer)
	e.Addr = addrPort(conn.LocalAddr())
	s := &udpSocket{endpoint: e, conn: conn}
	if e.Addr.Addr().Is4() {
		err = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, s.wildcard())
	} else {
		err = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, s.wildcard())
	}
	if err == nil {
		s.io, err = sockio.NewUDP(conn)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return s, nil
}

func (s *udpSocket) wildcard() bool { return s.endpoint.Addr.Addr().IsUnspecified() }

// destination returns the address to which a datagram was sent.
func (s *udpSocket) destination(control []byte) netip.AddrPort {
	if !s.wildcard() {
		return s.endpoint.Addr
	}
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	ip := &v4.Dst
	if s.endpoint.Addr.Addr().Is4() {
		_ = v4.Parse(control)
	} else {
		_, ip = v6.Parse(control), &v6.Dst
	}
	addr, ok := netip.AddrFromSlice(*ip)
	if !ok {
		return s.endpoint.Addr
	}
	return netip.AddrPortFrom(addr.Unmap(), s.endpoint.Addr.Port())
}

// sourceControl makes a wildcard socket answer from the address that was asked (RFC 3581 section 4).
func (s *udpSocket) sourceControl(local netip.Addr) []byte {
	switch {
	case !s.wildcard():
		return nil
	case local.Is4():
		return (&ipv4.ControlMessage{Src: local.AsSlice()}).Marshal()
	}
	return (&ipv6.ControlMessage{Src: local.AsSlice()}).Marshal()
}

func (s *udpSocket) flow(local, remote netip.AddrPort) Flow {
	return Flow{Side: s.endpoint.Side, Protocol: UDP, Local: local, Remote: remote, Protected: s.endpoint.Protected}
}

// datagram addresses data to where the flow's peer listens.
func (s *udpSocket) datagram(to Flow, data []byte) sockio.Datagram {
	return sockio.Datagram{Peer: to.Listener(), Data: data, Control: s.sourceControl(to.Local.Addr())}
}

func (l *Layer) readUDP(s *udpSocket) {
	receiver := sockio.Receiver{
		Datagram:    func(d sockio.Datagram) { l.receiveDatagram(s.flow(s.destination(d.Control), d.Peer), d.Data) },
		Unreachable: func(peer netip.AddrPort) { l.handler.Unreachable(s.flow(s.endpoint.Addr, peer)) },
		Behind:      l.handler.Behind,
	}
	for reading := true; reading; {
		err := s.io.ReadEach(receiver)
		reading = l.retry(s.endpoint.Side, err)
	}
}

func (l *Layer) receiveDatagram(from Flow, datagram []byte) {
	defer l.survive(from.Side)
	if len(bytes.TrimLeft(datagram, "\r\n\x00")) == 0 {
		return // a keep-alive; RFC 5626 defines no pong for UDP
	}
	admitted := l.handler.Admit(from, datagram)
	if admitted {
		m, err := message.Parse(datagram)
		l.handler.Receive(from, m, err)
	}
}

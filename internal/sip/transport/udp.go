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
	Endpoint
	conn *net.UDPConn
}

func listenUDP(e Endpoint) (*udpSocket, error) {
	conn, err := net.ListenUDP(e.network(), net.UDPAddrFromAddrPort(e.Addr))
	if err != nil {
		return nil, err
	}
	sockio.GrowReadBuffer(conn, socketBuffer)
	_ = conn.SetWriteBuffer(socketBuffer)
	e.Addr = addrPort(conn.LocalAddr())
	s := &udpSocket{Endpoint: e, conn: conn}
	if e.Addr.Addr().Is4() {
		err = ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, s.wildcard())
	} else {
		err = ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, s.wildcard())
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return s, nil
}

func (s *udpSocket) wildcard() bool { return s.Addr.Addr().IsUnspecified() }

// destination returns the address to which a datagram was sent.
func (s *udpSocket) destination(control []byte) netip.AddrPort {
	if !s.wildcard() {
		return s.Addr
	}
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	ip := &v4.Dst
	if s.Addr.Addr().Is4() {
		_ = v4.Parse(control)
	} else {
		_, ip = v6.Parse(control), &v6.Dst
	}
	addr, ok := netip.AddrFromSlice(*ip)
	if !ok {
		return s.Addr
	}
	return netip.AddrPortFrom(addr.Unmap(), s.Addr.Port())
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

func (l *Layer) readUDP(s *udpSocket) {
	receive := func(d sockio.Datagram) {
		l.receiveDatagram(Flow{Side: s.Side, Protocol: UDP, Local: s.destination(d.Control), Remote: d.Peer, Protected: s.Protected}, d.Data)
	}
	for reading := true; reading; {
		reading = l.retry(s.Side, sockio.ReadEach(s.conn, receive, l.handler.Behind))
	}
}

func (l *Layer) receiveDatagram(from Flow, datagram []byte) {
	defer l.survive(from.Side)
	if len(bytes.TrimLeft(datagram, "\r\n\x00")) == 0 {
		return // a keep-alive; RFC 5626 defines no pong for UDP
	}
	if l.handler.Admit(from, datagram) {
		m, err := message.Parse(datagram)
		l.handler.Receive(from, m, err)
	}
}

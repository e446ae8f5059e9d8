package transport

import (
	"bytes"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/pcscf/pcscf/internal/message"
)

const (
	batchSize    = 16
	socketBuffer = 4 << 20 // the kernel caps it at net.core.rmem_max
)

// batchConn is recvmmsg and sendmmsg, for either address family.
type batchConn interface {
	ReadBatch([]ipv4.Message, int) (int, error)
	WriteBatch([]ipv4.Message, int) (int, error)
}

type udpSocket struct {
	Endpoint
	conn  *net.UDPConn
	batch batchConn
}

func listenUDP(e Endpoint) (*udpSocket, error) {
	conn, err := net.ListenUDP(e.network(), net.UDPAddrFromAddrPort(e.Addr))
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(socketBuffer)
	_ = conn.SetWriteBuffer(socketBuffer)
	e.Addr = addrPort(conn.LocalAddr())
	s := &udpSocket{Endpoint: e, conn: conn}
	if e.Addr.Addr().Is4() {
		p := ipv4.NewPacketConn(conn)
		s.batch, err = p, p.SetControlMessage(ipv4.FlagDst, s.wildcard())
	} else {
		p := ipv6.NewPacketConn(conn)
		s.batch, err = p, p.SetControlMessage(ipv6.FlagDst, s.wildcard())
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
	batch := make([]ipv4.Message, batchSize)
	for i := range batch {
		batch[i].Buffers = [][]byte{make([]byte, message.MaxSize)}
		if s.wildcard() {
			batch[i].OOB = make([]byte, 64)
		}
	}
	for {
		n, err := s.batch.ReadBatch(batch, 0)
		if err != nil {
			if l.retry(s.Side, err) {
				continue
			}
			return
		}
		for _, d := range batch[:n] {
			from := Flow{Side: s.Side, Protocol: UDP, Local: s.destination(d.OOB[:d.NN]), Remote: addrPort(d.Addr)}
			l.receiveDatagram(from, d.Buffers[0][:d.N])
		}
	}
}

func (l *Layer) receiveDatagram(from Flow, datagram []byte) {
	defer l.survive(from.Side)
	if len(bytes.TrimLeft(datagram, "\r\n\x00")) == 0 {
		return // a keep-alive; RFC 5626 defines no pong for UDP
	}
	m, err := message.Parse(datagram)
	l.handler.Receive(from, m, err)
}

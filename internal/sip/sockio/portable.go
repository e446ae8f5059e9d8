//go:build !linux

package sockio

import (
	"net"
	"net/netip"
	"syscall"
)

// ReadEach calls each for every datagram, until reading fails. The datagram's bytes are lent, not given.
func ReadEach(conn *net.UDPConn, each func(Datagram), _ func()) error {
	data, control := make([]byte, maxDatagram), make([]byte, maxControl)
	for {
		n, controlLength, _, peer, err := conn.ReadMsgUDPAddrPort(data, control)
		if err != nil {
			return err
		}
		each(Datagram{netip.AddrPortFrom(peer.Addr().Unmap(), peer.Port()), data[:n], control[:controlLength]})
	}
}

// GrowReadBuffer asks for a receive buffer of this size.
func GrowReadBuffer(conn *net.UDPConn, size int) { _ = conn.SetReadBuffer(size) }

// ShareAddress is for a dialler's Control. Only IPsec, which needs Linux, has a use for it.
func ShareAddress(string, string, syscall.RawConn) error { return nil }

// Sender sends for one goroutine.
type Sender struct{}

// Send sends the first datagram.
func (*Sender) Send(conn *net.UDPConn, datagrams []Datagram) (int, error) {
	if _, _, err := conn.WriteMsgUDPAddrPort(datagrams[0].Data, datagrams[0].Control, datagrams[0].Peer); err != nil {
		return 0, err
	}
	return 1, nil
}

// Stream returns conn.
func Stream(conn net.Conn) net.Conn { return conn }

//go:build !linux

package sockio

import (
	"net"
	"net/netip"
	"syscall"
)

// UDP is a socket that one goroutine reads and any number send on.
type UDP struct{ conn *net.UDPConn }

// NewUDP prepares conn. Only Linux reports ICMP errors.
func NewUDP(conn *net.UDPConn) (*UDP, error) { return &UDP{conn}, nil }

// ReadEach hands over every datagram, until reading fails.
func (u *UDP) ReadEach(to Receiver) error {
	data, control := make([]byte, maxDatagram), make([]byte, maxControl)
	for {
		n, controlLength, _, peer, err := u.conn.ReadMsgUDPAddrPort(data, control)
		if err != nil {
			return err
		}
		to.Datagram(Datagram{netip.AddrPortFrom(peer.Addr().Unmap(), peer.Port()), data[:n], control[:controlLength]})
	}
}

// GrowReadBuffer asks for a receive buffer of this size.
func GrowReadBuffer(conn *net.UDPConn, size int) { _ = conn.SetReadBuffer(size) }

// ShareAddress is for a dialler's Control. Only IPsec, which needs Linux, has a use for it.
func ShareAddress(string, string, syscall.RawConn) error { return nil }

// Sender sends for one goroutine.
type Sender struct{}

// Send sends the first datagram.
func (*Sender) Send(socket *UDP, datagrams []Datagram) (int, error) {
	_, _, err := socket.conn.WriteMsgUDPAddrPort(datagrams[0].Data, datagrams[0].Control, datagrams[0].Peer)
	if err != nil {
		return 0, err
	}
	return 1, nil
}

// Stream returns conn.
func Stream(conn net.Conn) net.Conn { return conn }

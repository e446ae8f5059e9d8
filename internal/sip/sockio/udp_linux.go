package sockio

import (
	"cmp"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// UDP is a socket that one goroutine reads and any number send on.
//
// The kernel reports an ICMP error twice. It queues the details, and it sets a
// flag that fails the next read or send, whichever peer that is for. Whoever
// meets the flag tries again, and sees to it that the reader empties the queue.
type UDP struct {
	conn *net.UDPConn
	raw  syscall.RawConn
	// Taking an error from the queue sets the flag again for the next. This
	// keeps that from defeating a sender's retries.
	dequeuing sync.Mutex
}

// NewUDP asks for conn's ICMP errors. The read deadline of conn is no longer the caller's to set.
func NewUDP(conn *net.UDPConn) (*UDP, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	level, option := unix.SOL_IPV6, unix.IPV6_RECVERR
	if local, ok := conn.LocalAddr().(*net.UDPAddr); ok && local.IP.To4() != nil {
		level, option = unix.SOL_IP, unix.IP_RECVERR
	}
	var refusal error
	err = raw.Control(func(fd uintptr) { refusal = unix.SetsockoptInt(int(fd), level, option, 1) })
	err = cmp.Or(err, os.NewSyscallError("setsockopt", refusal))
	if err != nil {
		return nil, err
	}
	return &UDP{conn: conn, raw: raw}, nil
}

// alertReader makes the reader look at the error queue, whether it is busy or waiting.
func (u *UDP) alertReader() { _ = u.conn.SetReadDeadline(time.Unix(1, 0)) }

// GrowReadBuffer asks for a receive buffer of this size. Without CAP_NET_ADMIN, net.core.rmem_max caps it.
func GrowReadBuffer(conn *net.UDPConn, size int) {
	_ = conn.SetReadBuffer(size)
	raw, err := conn.SyscallConn()
	if err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) })
	}
}

package sockio

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	// Each attempt fails only if yet another ICMP error came in the microsecond since the last.
	sendAttempts = 256
	// msgProbe is the kernel's MSG_PROBE: it finds the route, but neither sends nor looks at the error flag.
	msgProbe = 0x10
)

// Sender sends for one goroutine.
type Sender struct {
	batch batch
	// The arguments and results of send, which is kept so that Send allocates nothing.
	send      func(fd uintptr)
	socket    *UDP
	datagrams []Datagram
	sent      int
	errno     syscall.Errno
}

// Send sends up to BatchSize datagrams without waiting. It returns how many
// left; with an error, the first did not, for a reason of its own.
func (s *Sender) Send(socket *UDP, datagrams []Datagram) (int, error) {
	if s.send == nil {
		s.send = s.sendBatch
	}
	for i, d := range datagrams {
		nameLength := putPeer(&s.batch.names[i], d.Peer)
		s.batch.set(i, d.Data, d.Control, nameLength)
	}
	s.socket, s.datagrams = socket, datagrams
	err := socket.raw.Control(s.send)
	if err != nil {
		return 0, err
	}
	if s.errno != 0 {
		return 0, os.NewSyscallError("sendmmsg", s.errno)
	}
	return s.sent, nil
}

func (s *Sender) sendBatch(fd uintptr) {
	s.sent, s.errno = s.batch.call(unix.SYS_SENDMMSG, fd, len(s.datagrams), 0)
	switch {
	case mayBeICMP(s.errno):
		s.retryFirst(fd)
		s.socket.alertReader()
	case s.errno == 0 && s.sent < len(s.datagrams):
		s.socket.alertReader() // sendmmsg keeps quiet about what stopped it, which may have been the flag
	}
}

// retryFirst sends the first datagram after an error that may have been another peer's.
// A datagram that has no route or is too large gives the same errors, so those are ruled out first.
func (s *Sender) retryFirst(fd uintptr) {
	if oversized(s.datagrams[0]) {
		s.errno = unix.EMSGSIZE
		return
	}
	_, s.errno = s.batch.call(unix.SYS_SENDMMSG, fd, 1, msgProbe)
	if s.errno != 0 {
		return
	}
	s.socket.dequeuing.Lock()
	defer s.socket.dequeuing.Unlock()
	for range sendAttempts {
		s.sent, s.errno = s.batch.call(unix.SYS_SENDMMSG, fd, 1, 0)
		if !mayBeICMP(s.errno) {
			return
		}
	}
}

func oversized(d Datagram) bool {
	const udpHeader, ipv4Header = 8, 20
	if d.Peer.Addr().Is4() {
		return len(d.Data) > maxDatagram-udpHeader-ipv4Header
	}
	return len(d.Data) > maxDatagram-udpHeader
}

package sockio

import (
	"cmp"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// batch is the argument of recvmmsg and sendmmsg.
type batch struct {
	headers [BatchSize]struct {
		unix.Msghdr
		length uint32
	}
	vectors [BatchSize]unix.Iovec
	names   [BatchSize][unix.SizeofSockaddrInet6]byte
}

func (b *batch) set(i int, data, control []byte, nameLength uint32) {
	b.vectors[i].Base = unsafe.SliceData(data)
	b.vectors[i].SetLen(len(data))
	h := &b.headers[i]
	h.Msghdr = unix.Msghdr{Name: &b.names[i][0], Namelen: nameLength, Iov: &b.vectors[i], Iovlen: 1, Control: unsafe.SliceData(control)}
	h.SetControllen(len(control))
}

func (b *batch) call(trap, fd uintptr, n int) (int, syscall.Errno) {
	done, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&b.headers)), uintptr(n), unix.MSG_DONTWAIT, 0, 0)
	return int(done), errno
}

// ReadEach calls each for every datagram, until reading fails. The datagram's bytes are lent, not given.
// It calls behind when it finds the socket's buffer more than half full.
func ReadEach(conn *net.UDPConn, each func(Datagram), behind func()) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	b, data, control := new(batch), new([BatchSize][maxDatagram]byte), new([BatchSize][maxControl]byte)
	reset := func(i int) { b.set(i, data[i][:], control[i][:], unix.SizeofSockaddrInet6) }
	for i := range BatchSize {
		reset(i)
	}
	var failure error
	read := func(fd uintptr) (again bool) {
		n, errno := b.call(unix.SYS_RECVMMSG, fd, BatchSize)
		if errno != 0 {
			if errno != unix.EAGAIN && errno != unix.EINTR {
				failure = os.NewSyscallError("recvmmsg", errno)
			}
			return errno != unix.EAGAIN
		}
		if n == BatchSize && halfFull(fd) {
			behind()
		}
		for i := range n {
			each(Datagram{peerIn(&b.names[i]), data[i][:b.headers[i].length], control[i][:b.headers[i].Controllen]})
			reset(i)
		}
		// A short batch has emptied the socket: wait, without a call that would only say so.
		return n == BatchSize
	}
	for err == nil && failure == nil {
		err = raw.Read(read)
	}
	return cmp.Or(failure, err)
}

func halfFull(fd uintptr) bool {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return errno == 0 && info[unix.SK_MEMINFO_RMEM_ALLOC] > info[unix.SK_MEMINFO_RCVBUF]/2
}

// GrowReadBuffer asks for a receive buffer of this size. Without CAP_NET_ADMIN, net.core.rmem_max caps it.
func GrowReadBuffer(conn *net.UDPConn, size int) {
	_ = conn.SetReadBuffer(size)
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) })
	}
}

// Sender sends for one goroutine.
type Sender struct {
	batch
	conn *net.UDPConn
	raw  syscall.RawConn
	// The arguments and results of send, which is kept so that Send allocates nothing.
	send  func(fd uintptr)
	n     int
	errno syscall.Errno
}

// Send sends up to BatchSize datagrams without waiting. It returns how many
// left; with an error, the first did not.
func (s *Sender) Send(conn *net.UDPConn, datagrams []Datagram) (n int, err error) {
	if s.send == nil {
		s.send = func(fd uintptr) { s.n, s.errno = s.call(unix.SYS_SENDMMSG, fd, s.n) }
	}
	if conn != s.conn {
		if s.raw, err = conn.SyscallConn(); err != nil {
			return 0, err
		}
		s.conn = conn
	}
	for i, d := range datagrams {
		s.set(i, d.Data, d.Control, putPeer(&s.names[i], d.Peer))
	}
	s.n = len(datagrams)
	if err := s.raw.Control(s.send); err != nil {
		return 0, err
	}
	if s.errno != 0 {
		return 0, os.NewSyscallError("sendmmsg", s.errno)
	}
	return s.n, nil
}

// peerIn reads a sockaddr_in or sockaddr_in6.
func peerIn(name *[unix.SizeofSockaddrInet6]byte) netip.AddrPort {
	port := binary.BigEndian.Uint16(name[2:])
	if binary.NativeEndian.Uint16(name[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(name[4:])), port)
	}
	addr := netip.AddrFrom16([16]byte(name[8:])).Unmap()
	if scope := binary.NativeEndian.Uint32(name[24:]); scope != 0 {
		addr = addr.WithZone(strconv.Itoa(int(scope)))
	}
	return netip.AddrPortFrom(addr, port)
}

func putPeer(name *[unix.SizeofSockaddrInet6]byte, peer netip.AddrPort) (length uint32) {
	clear(name[:])
	binary.BigEndian.PutUint16(name[2:], peer.Port())
	if peer.Addr().Is4() {
		binary.NativeEndian.PutUint16(name[:], unix.AF_INET)
		*(*[4]byte)(name[4:]) = peer.Addr().As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(name[:], unix.AF_INET6)
	*(*[16]byte)(name[8:]) = peer.Addr().As16()
	if zone := peer.Addr().Zone(); zone != "" {
		scope, _ := strconv.ParseUint(zone, 10, 32)
		binary.NativeEndian.PutUint32(name[24:], uint32(scope))
	}
	return unix.SizeofSockaddrInet6
}

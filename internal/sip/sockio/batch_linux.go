package sockio

import (
	"encoding/binary"
	"net/netip"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// batch is the argument of recvmmsg and sendmmsg.
type batch struct {
	headers [BatchSize]header
	vectors [BatchSize]unix.Iovec
	names   [BatchSize][unix.SizeofSockaddrInet6]byte
}

// header is a struct mmsghdr.
type header struct {
	message unix.Msghdr
	length  uint32
}

func (b *batch) set(i int, data, control []byte, nameLength uint32) {
	b.vectors[i].Base = unsafe.SliceData(data)
	b.vectors[i].SetLen(len(data))
	m := &b.headers[i].message
	*m = unix.Msghdr{Name: &b.names[i][0], Namelen: nameLength, Iov: &b.vectors[i], Iovlen: 1, Control: unsafe.SliceData(control)}
	m.SetControllen(len(control))
}

func (b *batch) call(trap, fd uintptr, n int, flags uintptr) (int, syscall.Errno) {
	done, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&b.headers)), uintptr(n), unix.MSG_DONTWAIT|flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(done), 0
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

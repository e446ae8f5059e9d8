package sockio

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxErrorControl holds a sock_extended_err, its offender's address and the packet information.
const maxErrorControl = 256

// mayBeICMP reports whether errno is one into which the kernel turns an ICMP error.
func mayBeICMP(errno syscall.Errno) bool {
	switch errno {
	case unix.ECONNREFUSED, unix.EHOSTUNREACH, unix.ENETUNREACH, unix.EHOSTDOWN, unix.ENONET,
		unix.ENOPROTOOPT, unix.EPROTO, unix.EOPNOTSUPP, unix.EACCES, unix.EMSGSIZE:
		return true
	}
	return false
}

// saysUnreachable reads the ancillary data of an entry in the error queue.
func saysUnreachable(control []byte) bool {
	for len(control) >= unix.SizeofCmsghdr {
		h, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			return false
		}
		isError := h.Level == unix.SOL_IP && h.Type == unix.IP_RECVERR || h.Level == unix.SOL_IPV6 && h.Type == unix.IPV6_RECVERR
		if isError && len(data) >= int(unsafe.Sizeof(unix.SockExtendedErr{})) {
			return undeliverable((*unix.SockExtendedErr)(unsafe.Pointer(&data[0])))
		}
		control = rest
	}
	return false
}

// undeliverable leaves out what RFC 3261 18.4 ignores, and what only asks for smaller packets.
func undeliverable(e *unix.SockExtendedErr) bool {
	const (
		unreachable4, fragmentationNeeded, sourceRouteFailed = 3, 4, 5 // RFC 792
		unreachable6, parameterProblem6, unknownNextHeader   = 1, 4, 1 // RFC 4443
	)
	switch e.Origin {
	case unix.SO_EE_ORIGIN_ICMP:
		return e.Type == unreachable4 && e.Code != fragmentationNeeded && e.Code != sourceRouteFailed
	case unix.SO_EE_ORIGIN_ICMP6:
		return e.Type == unreachable6 || e.Type == parameterProblem6 && e.Code == unknownNextHeader
	}
	return false
}

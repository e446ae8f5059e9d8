package sockio

import (
	"errors"
	"syscall"
)

// SetTrafficClass sets that byte of a socket's IPv4 or IPv6 packets.
func SetTrafficClass(raw syscall.RawConn, class int) error {
	var refusal error
	err := raw.Control(func(fd uintptr) {
		refusal = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IPV6, syscall.IPV6_TCLASS, class)
		if refusal != nil {
			refusal = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_IP, syscall.IP_TOS, class)
		}
	})
	return errors.Join(err, refusal)
}

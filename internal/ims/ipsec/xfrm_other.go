//go:build !linux

package ipsec

import (
	"errors"
	"net/netip"

	"github.com/pcscf/pcscf/internal/ims/secagree"
)

// OpenKernel fails: only Linux has XFRM.
func OpenKernel([]secagree.Suite, func(netip.AddrPort) bool) (Kernel, error) {
	return nil, errors.New("IPsec needs Linux")
}

package config

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Listener is a SIP listening address, written udp://ADDRESS:PORT.
type Listener struct {
	Protocol transport.Protocol
	Addr     netip.AddrPort
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Listener) UnmarshalText(text []byte) (err error) {
	scheme, address, _ := strings.Cut(strings.TrimSuffix(string(text), "/"), "://")
	l.Protocol, err = transport.ParseProtocol(scheme)
	if err != nil || l.Protocol == transport.Unpinned {
		return errors.New("write it as udp://ADDRESS:PORT, or with tcp:// or tls://")
	}
	if strings.HasPrefix(address, ":") && strings.Count(address, ":") == 1 {
		address = "0.0.0.0" + address
	}
	addr, err := netip.ParseAddr(strings.Trim(address, "[]"))
	if err == nil && (addr.Is4() || address[0] == '[') {
		l.Addr = netip.AddrPortFrom(addr, l.Protocol.DefaultPort())
	} else {
		l.Addr, err = netip.ParseAddrPort(address)
	}
	if err != nil {
		return errors.New("give an IP address and a port up to 65535, such as udp://192.0.2.1:5060 or udp://[2001:db8::1]:5060")
	}
	l.Addr = netip.AddrPortFrom(l.Addr.Addr().Unmap(), l.Addr.Port())
	return nil
}

// Range is an address or a CIDR prefix.
type Range struct{ netip.Prefix }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Range) UnmarshalText(text []byte) (err error) {
	if addr, err := netip.ParseAddr(string(text)); err == nil {
		r.Prefix = netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())
		return nil
	}
	r.Prefix, err = netip.ParsePrefix(string(text))
	if err != nil {
		return errors.New("write an address or a prefix, such as 192.0.2.1, 192.0.2.0/24 or 2001:db8::/32")
	}
	return nil
}

// Address is an IP address.
type Address struct{ netip.Addr }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Address) UnmarshalText(text []byte) (err error) {
	a.Addr, err = netip.ParseAddr(strings.Trim(string(text), "[]"))
	if err != nil {
		return errors.New("write an IP address, without a port")
	}
	return nil
}

// Addrs returns plain addresses.
func Addrs(list []Address) (addrs []netip.Addr) {
	for _, a := range list {
		addrs = append(addrs, a.Unmap())
	}
	return addrs
}

// NameServer is a DNS server, written ADDRESS or ADDRESS:PORT.
type NameServer struct{ netip.AddrPort }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *NameServer) UnmarshalText(text []byte) (err error) {
	var addr Address
	if addr.UnmarshalText(text) == nil {
		n.AddrPort = netip.AddrPortFrom(addr.Addr, 53)
		return nil
	}
	n.AddrPort, err = netip.ParseAddrPort(string(text))
	if err != nil {
		return errors.New("write an IP address, with a port if it is not 53")
	}
	return nil
}

// HEPServer is a collector, written udp://HOST:PORT or tcp://HOST:PORT. The zero value is none.
type HEPServer struct{ Network, Address string }

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *HEPServer) UnmarshalText(text []byte) error {
	*h = HEPServer{}
	if len(text) == 0 {
		return nil
	}
	h.Network, h.Address, _ = strings.Cut(strings.ToLower(string(text)), "://")
	if h.Network != "udp" && h.Network != "tcp" || !hasPort(h.Address) {
		return errors.New("write it as udp://HOST:PORT or tcp://HOST:PORT; Homer's usual port is 9060")
	}
	return nil
}

func hasPort(address string) bool {
	_, port, _ := net.SplitHostPort(address)
	_, err := strconv.ParseUint(port, 10, 16)
	return err == nil
}

// Ranges is a set of addresses.
type Ranges []Range

// Contains reports whether a range has the address.
func (rs Ranges) Contains(addr netip.Addr) bool {
	return slices.ContainsFunc(rs, func(r Range) bool { return r.Contains(addr.WithZone("")) })
}

// Domain is a host name or a Diameter identity.
type Domain string

var domainSyntax = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_-]*[a-z0-9_])?(\.[a-z0-9_]([a-z0-9_-]*[a-z0-9_])?)*$`)

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Domain) UnmarshalText(text []byte) error {
	*d = Domain(strings.TrimSuffix(strings.ToLower(string(text)), "."))
	if len(*d) > 253 || !domainSyntax.MatchString(string(*d)) {
		return errors.New("write a domain name without scheme or port, such as pcscf.example.org")
	}
	return nil
}

func oneOf[T ~string](target *T, text []byte, choices ...string) error {
	*target = T(strings.ToLower(string(text)))
	if !slices.Contains(choices, string(*target)) {
		return errors.New("write " + strings.Join(choices, " or "))
	}
	return nil
}

// NCIBits says which 36 of 40 bits hold an NR cell identity.
type NCIBits string

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *NCIBits) UnmarshalText(text []byte) error { return oneOf(n, text, "high", "low") }

// Format is the form of the log.
type Format string

// UnmarshalText implements encoding.TextUnmarshaler.
func (f *Format) UnmarshalText(text []byte) error { return oneOf(f, text, "json", "text") }

// Level is the least that is logged.
type Level slog.Level

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Level) UnmarshalText(text []byte) error {
	if (*slog.Level)(l).UnmarshalText([]byte(strings.TrimSuffix(strings.ToLower(string(text)), "ing"))) != nil {
		return errors.New("write debug, info, warn or error")
	}
	return nil
}

// ResourcePriority is one value of that header (RFC 4412 3.1), or empty.
type ResourcePriority string

var resourcePriority = regexp.MustCompile(`^([a-z0-9_-]{1,32}\.[a-z0-9_-]{1,32})?$`)

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *ResourcePriority) UnmarshalText(text []byte) error {
	*p = ResourcePriority(strings.ToLower(string(text)))
	if !resourcePriority.MatchString(string(*p)) {
		return errors.New("write a namespace and a priority, such as esnet.1")
	}
	return nil
}

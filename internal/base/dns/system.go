package dns

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	wire "github.com/miekg/dns"
)

const (
	resolvConf  = "/etc/resolv.conf"
	rereadAfter = 5 * time.Second
	// Port is that of name servers.
	Port = 53
)

// system is what the host's own files say.
type system struct {
	absent bool

	mu     sync.Mutex
	readAt time.Time
	last   settings
}

type settings struct {
	servers []netip.AddrPort
	names   *wire.ClientConfig
}

func (s *system) read() settings {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last.names == nil {
		s.last.names = &wire.ClientConfig{Ndots: 1}
	}
	if s.absent || time.Since(s.readAt) < rereadAfter {
		return s.last
	}
	s.readAt = time.Now()
	if file, err := wire.ClientConfigFromFile(resolvConf); err == nil {
		s.last = settingsOf(file)
	}
	if len(s.last.servers) == 0 { // as resolv.conf(5) has it
		s.last.servers = []netip.AddrPort{netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), Port)}
	}
	return s.last
}

func settingsOf(file *wire.ClientConfig) settings {
	s := settings{names: file}
	for _, text := range file.Servers {
		if addr, err := netip.ParseAddr(text); err == nil {
			s.servers = append(s.servers, netip.AddrPortFrom(addr, Port))
		}
	}
	return s
}

// hostsFile is Go's resolver, cut off from every server.
var hostsFile = net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) { return nil, errors.ErrUnsupported }}

// listed returns the addresses that /etc/hosts gives a name.
func (s *system) listed(ctx context.Context, host string) []netip.Addr {
	if s.absent {
		return nil
	}
	addrs, _ := hostsFile.LookupNetIP(ctx, "ip", host)
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	return addrs
}

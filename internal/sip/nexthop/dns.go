package nexthop

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

const maxRecords = 16 // for one name

// DNS is the part of net.Resolver that a Resolver uses.
type DNS interface {
	LookupSRV(ctx context.Context, service, proto, name string) (string, []*net.SRV, error)
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// NewDNS returns a resolver that asks these servers in turn, or the system's if there are none.
func NewDNS(servers []netip.AddrPort) DNS {
	if len(servers) == 0 {
		return net.DefaultResolver
	}
	var turn atomic.Uint32
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, servers[turn.Add(1)%uint32(len(servers))].String())
	}}
}

// services gives the SRV records to ask for, and the transport that each pins.
// One for UDP pins none: a large request may still go by TCP.
var services = [...][]struct {
	service, proto string
	protocol       transport.Protocol
}{
	transport.Unpinned: {{"sip", "udp", transport.Unpinned}, {"sip", "tcp", transport.TCP}},
	transport.UDP:      {{"sip", "udp", transport.UDP}},
	transport.TCP:      {{"sip", "tcp", transport.TCP}},
	transport.TLS:      {{"sips", "tcp", transport.TLS}},
}

func notFound(err error) bool {
	failure, ok := errors.AsType[*net.DNSError](err)
	return ok && failure.IsNotFound
}

// lookUp follows RFC 3263 4.2. With an error there are no records.
func lookUp(ctx context.Context, dns DNS, p place) (records []record, err error) {
	add := func(host string, r record, port uint16) error {
		addrs, err := dns.LookupNetIP(ctx, "ip", host)
		for _, addr := range addrs[:min(len(addrs), maxRecords-len(records))] {
			r.Addr = netip.AddrPortFrom(addr.Unmap(), port)
			records = append(records, r)
		}
		return err
	}
	for i := 0; p.Port == 0 && i < len(services[p.Protocol]); i++ {
		s := services[p.Protocol][i]
		_, servers, err := dns.LookupSRV(ctx, s.service, s.proto, p.Host)
		if len(servers) == 0 {
			if err != nil && !notFound(err) {
				return nil, err // the name's own address would be the wrong answer
			}
			continue
		}
		for _, server := range servers[:min(len(servers), maxRecords)] {
			err = cmp.Or(add(server.Target, record{Protocol: s.protocol, priority: server.Priority, weight: server.Weight}, server.Port), err)
		}
		if len(records) == 0 {
			return nil, cmp.Or(err, errors.New("its SRV records lead nowhere"))
		}
		return records, nil
	}
	err = add(p.Host, record{Protocol: p.Protocol}, cmp.Or(p.Port, p.Protocol.DefaultPort()))
	return records, err
}

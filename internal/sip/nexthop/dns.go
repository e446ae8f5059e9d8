package nexthop

import (
	"cmp"
	"context"
	"slices"

	"github.com/pcscf/pcscf/internal/base/dns"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// service is a way to offer SIP, and the transport that it pins.
type service struct {
	dns      dns.Service
	protocol transport.Protocol
}

// services are those to ask for, by the transport that a URI pins (RFC 3263 4.1).
// One that DNS gives for UDP pins none: a large request may still go by TCP.
var services = [...][]service{
	transport.Unpinned: {
		{dns.Service{SRV: "_sip._udp", Default: true, NAPTR: []string{"SIP+D2U"}}, transport.Unpinned},
		{dns.Service{SRV: "_sip._tcp", Default: true, NAPTR: []string{"SIP+D2T"}}, transport.TCP},
		{dns.Service{NAPTR: []string{"SIPS+D2T"}}, transport.TLS},
	},
	transport.UDP: {{dns.Service{SRV: "_sip._udp", Default: true}, transport.UDP}},
	transport.TCP: {{dns.Service{SRV: "_sip._tcp", Default: true}, transport.TCP}},
	transport.TLS: {{dns.Service{SRV: "_sips._tcp", Default: true, NAPTR: []string{"SIPS+D2T"}}, transport.TLS}},
}

func lookUp(ctx context.Context, l *dns.Lookup, p place) (records []record) {
	var asked []dns.Service
	for _, s := range services[p.Protocol] {
		if p.Port == 0 {
			asked = append(asked, s.dns)
		}
	}
	for _, server := range l.Locate(ctx, p.Host, cmp.Or(p.Port, p.Protocol.DefaultPort()), asked...) {
		r := record{Addr: server.Addr, Protocol: p.Protocol, priority: server.Rank, weight: server.Weight}
		if server.Service >= 0 {
			r.Protocol = services[p.Protocol][server.Service].protocol
		}
		// A hop that pins no transport has TCP covered.
		covered := func(o record) bool {
			return o.Addr == r.Addr && (o.Protocol == r.Protocol || o.Protocol == transport.Unpinned && r.Protocol == transport.TCP)
		}
		if !slices.ContainsFunc(records, covered) {
			records = append(records, r)
		}
	}
	return records
}

package diameter

import (
	"context"
	"net/netip"

	"github.com/pcscf/pcscf/internal/base/dns"
)

// services are those of RFC 6733 5.2 and RFC 6408, and the older ones of RFC 3588, by scheme.
var services = map[string]dns.Service{
	"tcp":  {SRV: "_diameter._tcp", Default: true, NAPTR: []string{"aaa+ap16777236:diameter.tcp", "aaa+ap4294967295:diameter.tcp", "aaa:diameter.tcp", "AAA+D2T"}},
	"sctp": {SRV: "_diameter._sctp", Default: true, NAPTR: []string{"aaa+ap16777236:diameter.sctp", "aaa+ap4294967295:diameter.sctp", "aaa:diameter.sctp", "AAA+D2S"}},
	"tls":  {SRV: "_diameters._tcp", Default: true, NAPTR: []string{"aaa+ap16777236:diameter.tls.tcp", "aaa+ap4294967295:diameter.tls.tcp", "aaa:diameter.tls.tcp"}},
}

// Locate returns the endpoints without names that this one leads to, the best first.
func (e Endpoint) Locate(ctx context.Context, client *dns.Client) (found []Endpoint, err error) {
	l := client.Begin()
	if len(e.Hosts) > 1 { // one association, over as many of its paths as are known
		paths := Endpoint{Scheme: e.Scheme, Port: e.Port}
		for _, host := range e.Hosts {
			if addrs := l.Addresses(ctx, host); len(addrs) > 0 {
				paths.Hosts = append(paths.Hosts, addrs[0].String())
			}
		}
		if paths.Hosts == nil {
			return nil, l.Failure()
		}
		return []Endpoint{paths}, nil
	}
	var asked []dns.Service
	if _, err := netip.ParseAddr(e.Hosts[0]); err != nil && e.Portless {
		asked = append(asked, services[e.Scheme])
	}
	for _, server := range l.Locate(ctx, e.Hosts[0], e.Port, asked...) {
		found = append(found, Endpoint{Scheme: e.Scheme, Hosts: []string{server.Addr.Addr().String()}, Port: server.Addr.Port()})
	}
	if found == nil {
		return nil, l.Failure()
	}
	return found, nil
}

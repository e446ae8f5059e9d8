package dns

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	wire "github.com/miekg/dns"
)

// maxServers bounds the addresses that one name leads to.
const maxServers = 32

// Service is one way in which a domain may offer a protocol.
type Service struct {
	// SRV is the prefix of its SRV records, such as "_sip._udp". It is asked for only if Default is set.
	SRV     string
	Default bool
	// NAPTR has the service fields that stand for it, such as "SIP+D2U".
	NAPTR []string
}

// Server is one address at which a domain offers a service.
type Server struct {
	Addr netip.AddrPort
	// Service is an index into those that were asked for, or -1 if this is the name's own address.
	Service int
	// Rank rises from one SRV priority or NAPTR record to the next. Weight is as in RFC 2782.
	Rank, Weight uint16
}

// Addresses returns those of a host, IPv4 first.
func (l *Lookup) Addresses(ctx context.Context, host string) []netip.Addr {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr}
	}
	if listed := l.client.system.listed(ctx, host); len(listed) > 0 {
		return listed
	}
	return addressesIn(slices.Concat(l.ask(ctx, question{host, wire.TypeA}, question{host, wire.TypeAAAA})...))
}

func addressesIn(records []wire.RR) (addrs []netip.Addr) {
	for _, r := range records {
		var ip net.IP
		switch r := r.(type) {
		case *wire.A:
			ip = r.A
		case *wire.AAAA:
			ip = r.AAAA
		}
		if addr, ok := netip.AddrFromSlice(ip); ok && !addr.Unmap().IsUnspecified() {
			addrs = append(addrs, addr.Unmap())
		}
	}
	return addrs
}

// offer is the SRV records of one service.
type offer struct {
	service int
	records []wire.RR
}

// Locate returns a domain's servers, the best first: by its NAPTR records, then by the first of the default services
// that has SRV records, else its own addresses at a port (RFC 3263 section 4, RFC 6733 5.2). Without services it goes straight to those.
func (l *Lookup) Locate(ctx context.Context, domain string, port uint16, services ...Service) (servers []Server) {
	offers := l.offers(ctx, domain, services)
	if len(offers) == 0 {
		for _, addr := range l.Addresses(ctx, domain) {
			servers = append(servers, Server{Addr: netip.AddrPortFrom(addr, port), Service: -1})
		}
		return servers
	}
	type target struct {
		server Server
		record *wire.SRV
		addrs  []netip.Addr
	}
	var targets []*target
	var rank uint16
	var asking sync.WaitGroup
	for _, o := range offers {
		records := typed[*wire.SRV](o.records)
		slices.SortStableFunc(records, func(a, b *wire.SRV) int { return cmp.Compare(a.Priority, b.Priority) })
		for i, r := range records {
			if i == 0 || r.Priority != records[i-1].Priority {
				rank++
			}
			if r.Target == "." || r.Port == 0 || len(targets) >= maxServers { // "." says that there is no such service
				continue
			}
			t := &target{server: Server{Service: o.service, Rank: rank, Weight: r.Weight}, record: r}
			targets = append(targets, t)
			asking.Go(func() { t.addrs = l.Addresses(ctx, r.Target) })
		}
	}
	asking.Wait()
	for _, t := range targets {
		for _, addr := range t.addrs {
			t.server.Addr = netip.AddrPortFrom(addr, t.record.Port)
			servers = append(servers, t.server)
		}
	}
	return servers[:min(len(servers), maxServers)]
}

func (l *Lookup) offers(ctx context.Context, domain string, services []Service) []offer {
	var questions []question
	var offers []offer
	for i, s := range services {
		if s.Default {
			questions, offers = append(questions, question{s.SRV + "." + domain, wire.TypeSRV}), append(offers, offer{service: i})
		}
	}
	if slices.ContainsFunc(services, func(s Service) bool { return len(s.NAPTR) > 0 }) {
		questions = append(questions, question{domain, wire.TypeNAPTR})
	}
	answers := l.ask(ctx, questions...)
	pointed := l.follow(ctx, typed[*wire.NAPTR](slices.Concat(answers...)), services)
	for i, o := range offers {
		switch {
		case len(answers[i]) == 0:
		case slices.ContainsFunc(pointed, func(p offer) bool { return p.service == o.service }):
			return pointed
		default:
			return append(pointed, offer{o.service, answers[i]})
		}
	}
	return pointed
}

// follow returns what NAPTR records lead to, in their order. The later ones stay as a fall-back.
func (l *Lookup) follow(ctx context.Context, pointers []*wire.NAPTR, services []Service) (offers []offer) {
	slices.SortStableFunc(pointers, func(a, b *wire.NAPTR) int {
		return cmp.Or(cmp.Compare(a.Order, b.Order), cmp.Compare(a.Preference, b.Preference))
	})
	var questions []question
	for _, p := range pointers {
		i := slices.IndexFunc(services, func(s Service) bool {
			return slices.ContainsFunc(s.NAPTR, func(field string) bool { return strings.EqualFold(field, p.Service) })
		})
		if i >= 0 && strings.EqualFold(p.Flags, "s") {
			questions, offers = append(questions, question{p.Replacement, wire.TypeSRV}), append(offers, offer{service: i})
		}
	}
	for i, records := range l.ask(ctx, questions...) {
		offers[i].records = records
	}
	return slices.DeleteFunc(offers, func(o offer) bool { return len(o.records) == 0 })
}

func typed[R wire.RR](records []wire.RR) (all []R) {
	for _, r := range records {
		if r, ok := r.(R); ok {
			all = append(all, r)
		}
	}
	return all
}

// Failure returns why a look-up has found nothing.
func (l *Lookup) Failure() error {
	_, err := l.Outcome()
	return cmp.Or(err, ErrNotFound)
}

// Package zone is a set of name servers in memory, for tests on the fake clock. Those in test/ ask dnsmasq.
package zone

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	wire "github.com/miekg/dns"

	"github.com/pcscf/pcscf/internal/base/dns"
)

// Servers are the addresses of the name servers. They all have the same records.
var Servers = [...]netip.AddrPort{netip.MustParseAddrPort("127.0.53.1:53"), netip.MustParseAddrPort("127.0.53.2:53")}

// Fault is how a server treats a question. The zero value answers it.
type Fault struct {
	Delay time.Duration
	// Rcode, if not zero, is all that it answers.
	Rcode int
}

// Silence is the fault of a server that is dead.
var Silence = Fault{Delay: time.Hour}

// Zone is safe for concurrent use. The zero value has no records.
type Zone struct {
	mu      sync.Mutex
	records []wire.RR
	fault   func(server int, q wire.Question) Fault
}

// Client returns one that asks the zone's servers.
func (z *Zone) Client() *dns.Client {
	return dns.New(dns.Options{Servers: Servers[:], Exchange: z.exchange})
}

// Set replaces the records of the names and types that these lines of a zone file have. It panics at a bad line.
func (z *Zone) Set(lines ...string) {
	var added []wire.RR
	for _, line := range lines {
		r, err := wire.NewRR(line)
		if err != nil {
			panic(err)
		}
		z.Delete(r.Header().Name, r.Header().Rrtype)
		added = append(added, r)
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	z.records = append(z.records, added...)
}

// Delete removes a name's records of one type.
func (z *Zone) Delete(name string, kind uint16) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.records = slices.DeleteFunc(z.records, func(r wire.RR) bool { return r.Header().Name == name && r.Header().Rrtype == kind })
}

// Misbehave has fault decide how each question is treated, or none if it is nil.
func (z *Zone) Misbehave(fault func(server int, q wire.Question) Fault) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.fault = fault
}

func (z *Zone) exchange(ctx context.Context, server netip.AddrPort, query *wire.Msg) (*wire.Msg, error) {
	q, fault := query.Question[0], Fault{}
	z.mu.Lock()
	if z.fault != nil {
		fault = z.fault(slices.Index(Servers[:], server), q)
	}
	z.mu.Unlock()
	select {
	case <-time.After(fault.Delay):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	reply := new(wire.Msg).SetRcode(query, fault.Rcode)
	reply.Authoritative = true
	z.mu.Lock()
	defer z.mu.Unlock()
	for _, r := range z.records {
		if h := r.Header(); fault.Rcode == 0 && strings.EqualFold(h.Name, q.Name) && (h.Rrtype == q.Qtype || h.Rrtype == wire.TypeCNAME) {
			reply.Answer = append(reply.Answer, r)
		}
	}
	return reply, nil
}

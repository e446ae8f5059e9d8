package sim

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"
)

const (
	dnsRefresh = 10 * time.Second
	// dnsPatience is how long a node waits for DNS, and then until it asks again for a name that it lacks.
	dnsPatience = 7 * time.Second
)

// dns implements nexthop.DNS. The name of each next hop has an SRV record, which leads to one of its two sites.
type dns struct {
	mu    sync.Mutex
	delay time.Duration
	sites map[string]string // by a hop's name
	hosts map[string]netip.AddrPort
}

func hostOf(name string) string { return strings.ToLower(name) + ".test" }

func (d *dns) publish(name string, site *agent) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.sites[hostOf(name)], d.hosts[site.host()] = site.host(), site.listener()
}

func (a *agent) host() string { return "site-" + hostOf(strings.Replace(a.name, "'", "b", 1)) }

func (d *dns) setDelay(delay time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.delay = delay
}

func (d *dns) wait(ctx context.Context) error {
	d.mu.Lock()
	delay := d.delay
	d.mu.Unlock()
	select {
	case <-time.After(delay + time.Millisecond):
		return nil
	case <-ctx.Done():
		return &net.DNSError{Err: "timeout", IsTimeout: true}
	}
}

func (d *dns) LookupSRV(ctx context.Context, _, _, name string) (string, []*net.SRV, error) {
	err := d.wait(ctx)
	if err != nil {
		return "", nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	host := d.sites[name]
	return "", []*net.SRV{{Target: host, Port: d.hosts[host].Port()}}, nil
}

func (d *dns) LookupNetIP(ctx context.Context, _, host string) ([]netip.Addr, error) {
	err := d.wait(ctx)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return []netip.Addr{d.hosts[host].Addr()}, nil
}

func (w *world) troubleDNS(step Step) {
	delay := time.Hour
	if step.Action == DNSSlow {
		delay = w.dice.nth(step.ID).between(300*time.Millisecond, 2*time.Second)
	}
	w.dns.setDelay(delay)
	w.after(step.For, func() {
		w.noteText("DNS is well")
		w.dns.setDelay(0)
	})
}

// unresolved reports whether DNS has kept any of these nodes from learning its next hops, from its start until a moment.
func (w *world) unresolved(at time.Duration, lives ...*life) bool {
	for _, l := range lives {
		known := l.booted + sharing
		for _, t := range w.facts.troubles {
			if subjectOf(t.action) == theDNS && t.during.overlaps(span{l.booted, known}) {
				known = t.during.to + dnsPatience
			}
		}
		if at < known {
			return true
		}
	}
	return false
}

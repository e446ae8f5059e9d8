package sim

import (
	"fmt"
	"strings"
	"time"

	wire "github.com/miekg/dns"

	"github.com/pcscf/pcscf/internal/lab/zone"
)

const (
	dnsRefresh = 10 * time.Second
	// dnsPatience is how long a node waits for DNS, and then until it asks again for a name that it lacks.
	dnsPatience = 7 * time.Second
)

// nameServers have an SRV record for each next hop, which leads to one of its two sites.
type nameServers struct{ zone zone.Zone }

func hostOf(name string) string { return strings.ToLower(name) + ".test" }

func (n *nameServers) publish(name string, site *agent) {
	at := site.listener()
	n.zone.Set(
		fmt.Sprintf("%s. A %s", site.host(), at.Addr()),
		fmt.Sprintf("_sip._udp.%s. SRV 0 0 %d %s.", hostOf(name), at.Port(), site.host()),
		fmt.Sprintf(`%s. NAPTR 10 10 "s" "SIP+D2U" "" _sip._udp.%[1]s.`, hostOf(name)),
	)
}

func (a *agent) host() string { return "site-" + hostOf(strings.Replace(a.name, "'", "b", 1)) }

// ail gives the servers a fault, for each question that matches.
func (n *nameServers) ail(fault zone.Fault, matches func(server int, q wire.Question) bool) {
	n.zone.Misbehave(func(server int, q wire.Question) zone.Fault {
		if matches(server, q) {
			return fault
		}
		return zone.Fault{Delay: time.Millisecond}
	})
}

// limp gives the servers the fault that a history has from its start. It must cost nothing.
func (w *world) limp() {
	d := w.dice.on("name servers")
	ailing := d.nth(0).below(len(zone.Servers))
	one := func(server int, _ wire.Question) bool { return server == ailing }
	switch d.nth(1).below(6) {
	case 0:
		w.dns.ail(zone.Silence, one)
	case 1:
		w.dns.ail(zone.Fault{Rcode: wire.RcodeServerFailure}, one)
	case 2:
		w.dns.ail(zone.Fault{Rcode: wire.RcodeNameError}, one)
	default:
		w.dns.ail(zone.Fault{}, func(int, wire.Question) bool { return false })
		return
	}
	w.sawIf(w.setup.Names, nameServerAiling)
}

func (w *world) troubleDNS(step Step) {
	fault := zone.Silence
	if step.Action == DNSSlow {
		fault.Delay = w.dice.nth(step.ID).between(300*time.Millisecond, 2*time.Second)
	}
	w.dns.ail(fault, func(int, wire.Question) bool { return true })
	w.after(step.For, func() {
		w.noteText("DNS is well")
		w.limp()
	})
}

// unresolved reports whether DNS has kept any of these nodes from learning its next hops, from its start until a moment.
func (w *world) unresolved(at time.Duration, lives ...*life) bool {
	for _, l := range lives {
		known := l.booted + time.Second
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

package sim

import (
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

const (
	// maxLosses bounds what one transaction loses on one link, so that the judge may expect it to get through.
	maxLosses = 2
	maxJitter = 150 * time.Millisecond
)

// packet is a message from a node.
type packet struct {
	sip         *sip
	life        *life
	left        time.Duration
	connection  *connection  // nil for a datagram
	association *association // nil in the clear
	spi         uint32       // under which the kernel sent it, if protected
}

// roll returns the dice for the next copy of a message on a link. It reads nothing that the product draws at random.
func (w *world) roll(link, direction string, m *sip) dice {
	d := w.dice.on(link, direction, m.story(), m.method).nth(m.cseq).nth(m.status)
	w.copies[d]++
	return d.nth(w.copies[d])
}

func (w *world) latency(d dice) time.Duration {
	if w.setup.Jitter && d.on("jitter").oneIn(5) {
		return d.between(time.Millisecond, maxJitter)
	}
	return d.between(time.Millisecond, 10*time.Millisecond)
}

// carry takes a datagram over a link, and reports whether any copy will arrive.
func (w *world) carry(link, direction string, m *sip, arrive func(dice)) bool {
	d, transaction := w.roll(link, direction, m), w.dice.on(link, m.story()).nth(m.cseq)
	if w.setup.Loss && d.on("loss").oneIn(12) && w.losses[transaction] < maxLosses && m.method != "OPTIONS" {
		w.losses[transaction]++
		w.saw(datagramLost)
		return false
	}
	w.after(w.latency(d), func() { arrive(d) })
	if again := d.on("again"); w.setup.Duplication && again.oneIn(12) {
		w.saw(datagramDuplicated)
		w.after(w.latency(again.nth(0)), func() { arrive(again) })
	}
	return true
}

// datagramToNode sends through the load balancer. asker is the node whose request this answers, if any.
func (w *world) datagramToNode(a *agent, m *sip, by *association, asker *life) {
	flow := a.flowFrom(transport.UDP, a.listener(), false)
	if by != nil {
		flow = a.flowFrom(transport.UDP, by.client, true)
	}
	carried := w.carry(a.name, "up", m, func(d dice) {
		l := asker
		switch {
		case by != nil && by.installed():
			l = by.life
		case by != nil:
			w.inspectDrop(m, a.phone, by)
			l = nil
		case l == nil || !l.alive() || w.setup.Balancer == AnyDatagram && m.method != "OPTIONS":
			l = w.balance(a, d)
		}
		w.arriveAtNode(m, a, l, flow)
	})
	if !carried {
		w.noteMessage(nil, a.name, m, inward, "lost")
	}
}

// balance chooses a node, or nil if none is there. One that drains gets only what no other could.
func (w *world) balance(a *agent, d dice) *life {
	if w.setup.Balancer == BySource {
		d = w.dice.on(a.name)
	}
	var last *life
	first := d.on("replica").below(len(w.nodes))
	for i := range w.nodes {
		l := w.nodes[(first+i)%len(w.nodes)]
		if l.ready() {
			return l
		}
		if l != nil && l.draining && l.alive() {
			last = l
		}
	}
	return last
}

func (w *world) arriveAtNode(m *sip, from *agent, l *life, flow transport.Flow) {
	// The packet gateway drops what comes from a connection that has ended.
	taken := l != nil && !from.gone && l.sockets.receive(m, flow)
	if !taken {
		w.noteMessage(nil, from.name, m, inward, "lost")
		return
	}
	protocol := flow.Protocol.String()
	if flow.Protected {
		protocol = "esp"
	}
	w.noteMessage(l, from.name, m, inward, protocol)
	w.reachedNode(m, l)
	if from.phone != nil {
		from.phone.lastSeen = w.now()
	}
}

func (w *world) datagramFromNode(p packet, to transport.Flow) {
	listener := to.Listener()
	link := listener.Addr().String()
	if a := w.agents[networkOf(listener.Addr())]; a != nil {
		link = a.name
	}
	carried := w.carry(link, "down", p.sip, func(dice) {
		a := w.agentAt(listener.Addr())
		if a != nil && to.Protected {
			p.association = a.phone.associationWith(p.spi)
		}
		switch {
		case a == nil || a.trouble == ECSCFSilent || to.Protected && p.association == nil:
			w.noteMessage(p.life, link, p.sip, outward, "lost")
		case to.Protected || a.listensAt(listener):
			a.arrive(p)
		default:
			w.noteMessage(p.life, link, p.sip, outward, "port closed")
			if handler := p.life.sockets.currentHandler(); handler != nil {
				handler.Unreachable(transport.Flow{Side: to.Side, Protocol: transport.UDP, Local: to.Local, Remote: listener})
			}
		}
	})
	if !carried {
		w.noteMessage(p.life, link, p.sip, outward, "lost")
	}
}

package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"time"
)

// This file is a phone's side of IMS-AKA and its security agreement (TS 33.203 clause 7).

// phoneServerPort is where a phone takes protected requests, whatever the association.
const phoneServerPort = 5064

// association is a phone's end of one. A packet passes only while the node's kernel has the other.
type association struct {
	client  netip.AddrPort
	spi     uint32
	life    *life  // that challenged the phone; nil until then
	verify  string // that node's Security-Server
	expires time.Duration
}

func (a *association) offer() string {
	return fmt.Sprintf("Security-Client: ipsec-3gpp;alg=hmac-sha-1-96;ealg=aes-cbc;spi-c=%d;spi-s=%d;port-c=%d;port-s=%d", a.spi, a.spi+1, a.client.Port(), phoneServerPort)
}

func (a *association) installed() bool {
	return a.life.alive() && a.life.kernel.find(a.client).Phone.SPIClient == a.spi
}

// associationWith returns the one that the phone has agreed under an SPI, or nil.
func (p *phone) associationWith(spi uint32) *association {
	if i := slices.IndexFunc(p.associations, func(a *association) bool { return a.spi == spi }); i >= 0 {
		return p.associations[i]
	}
	return nil
}

// inPlaceOf returns the association for a response. A phone keeps three at most (TS 33.203 7.1).
func (p *phone) inPlaceOf(a *association) *association {
	const kept = 3
	if a == nil || p.protection == nil || p.protection.life != a.life || slices.Index(p.associations, a) >= len(p.associations)-kept {
		return a
	}
	return p.protection
}

// authenticate registers with a new association, through the one before if there is one.
func (p *phone) authenticate(step Step, then func()) {
	a, s, w := p.agent, p.subscriber, p.agent.w
	if p.authenticating {
		then()
		return
	}
	p.authenticating = true
	next := &association{client: netip.AddrPortFrom(a.address, uint16(10000+step.ID)), spi: uint32(4096 + 2*step.ID)}
	r := s.newRegistration(s.onEmergencyBearer)
	send := func(cseq int, response string, by *association, hear func(*sip)) {
		d := p.draftRegister(step, cseq, response, a.contactURI(a.user, true), r.emergency)
		d.association, d.lines = by, append(d.lines, "Require: sec-agree", "Proxy-Require: sec-agree", next.offer())
		if by != nil {
			d.lines = append(d.lines, "Security-Verify: "+by.verify)
		}
		r.place, r.exchange = p.place, a.request(d, onFinal(hear)).exchange
	}
	finish := func() {
		p.authenticating = false
		then()
	}
	send(1, "", p.protection, func(challenge *sip) {
		if challenge == nil || challenge.status != 401 || !p.agree(next, challenge) {
			finish()
			return
		}
		send(2, "proof", next, func(answer *sip) {
			if answer != nil && answer.succeeded() && next.life.alive() {
				next.expires = r.exchange.sent + registrationExpiry
				w.sawIf(p.protection != nil, reauthenticated)
				p.protectBy(next)
				r.place = p.place
			}
			finish()
		})
	})
}

// agree finds the node that made a challenge, to which the load balancer must lead the association's packets.
func (p *phone) agree(next *association, challenge *sip) bool {
	next.verify = challenge.get("Security-Server")
	for _, l := range p.agent.w.facts.lives {
		if spi := l.kernel.find(next.client).Node.SPIServer; strconv.Itoa(int(spi)) == parameter(next.verify, "spi-s") {
			next.life, p.associations = l, append(p.associations, next)
			return true
		}
	}
	return false
}

func (p *phone) protectBy(next *association) {
	if p.protection == nil || p.protection.life != next.life {
		p.move()
		p.place.anchor, p.place.secure = next.life, true
	}
	p.protection, p.established = next, next
	p.agent.after(next.expires-p.agent.w.now(), func() { p.lapse(next) })
}

// lapse gives up an association whose registration has ended, unless an emergency call still uses it.
func (p *phone) lapse(a *association) {
	if p.protection != a {
		return
	}
	if slices.ContainsFunc(p.agent.legs, func(l *leg) bool { return l.protected && !l.early && !l.call.ordinary() }) {
		p.agent.after(time.Second, func() { p.lapse(a) })
		return
	}
	p.unprotect()
}

func (p *phone) unprotect() {
	p.protection = nil
	p.move()
}

// mustAuthenticate reports whether the phone's association will end before a call could hold it.
func (p *phone) mustAuthenticate() bool {
	return p.protection != nil && p.agent.w.now() > p.protection.expires-20*time.Second
}

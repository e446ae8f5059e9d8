package sim

import (
	"fmt"
	"slices"
	"time"
)

type registration struct {
	place          *place
	emergency      bool
	began, revoked time.Duration // revoked is forever unless the registrar has ended it
	exchange       *exchange     // of its last REGISTER
}

func (r *registration) succeeded() bool {
	return r.exchange.final != nil && r.exchange.final.succeeded()
}

// holds leaves a margin before the expiry, for a request that is under way.
func (r *registration) holds(at time.Duration) bool {
	return r.succeeded() && r.exchange.ended <= at && at < min(r.exchange.sent+registrationExpiry-15*time.Second, r.revoked)
}

func (s *subscriber) newRegistration(emergency bool) *registration {
	r := &registration{emergency: emergency, began: s.w.now(), revoked: forever}
	s.registrations = append(s.registrations, r)
	return r
}

// register uses GIBA as a roamer, and digest or IMS-AKA at home.
func (p *phone) register(step Step, emergency bool, then func()) {
	a, s := p.agent, p.subscriber
	if s.habit == byIPsec {
		p.authenticate(step, then)
		return
	}
	r, contact := s.newRegistration(emergency), a.contactURI(a.user, false)
	var send func(cseq int, response string)
	send = func(cseq int, response string) {
		r.exchange = a.request(p.draftRegister(step, cseq, response, contact, emergency), onFinal(func(answer *sip) {
			if answer != nil && answer.status == 401 && response == "" {
				send(cseq+1, "proof")
			} else {
				then()
			}
		})).exchange
		r.place = p.place
	}
	send(1, "")
}

func (p *phone) draftRegister(step Step, cseq int, response, contact string, emergency bool) draft {
	s := p.subscriber
	if emergency {
		contact += ";sos"
	}
	d := draft{
		method: "REGISTER", uri: "sip:" + s.domain, from: "<" + s.imsiURI() + ">;tag=r", to: "<" + s.imsiURI() + ">", callID: "reg" + step.callID(), cseq: cseq,
		lines: []string{"Contact: <" + contact + ">" + s.instance(), "Expires: 600000"},
	}
	if s.isHome() {
		d.lines = append(d.lines, fmt.Sprintf(`Authorization: Digest username="%s@%s", realm="%[2]s", uri="sip:%[2]s", nonce="%s", response="%[3]s"`, s.imsi, s.domain, response))
	}
	return d
}

// registration returns an emergency one that holds for a place at a moment, or nil. A secure one holds for its own place alone.
func (pl *place) registration(at time.Duration) *registration {
	for _, r := range slices.Backward(pl.phone.subscriber.registrations) {
		if r.place.phone != pl.phone || !r.emergency || r.began > at {
			continue
		}
		if r.place != pl && (r.place.secure || pl.phone.subscriber.habit == byIPsec) {
			return nil // it has replaced the earlier ones
		}
		if r.holds(at) {
			return r
		}
	}
	return nil
}

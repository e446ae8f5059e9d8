package sim

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// Rule 4 for home subscribers: ordinary service lasts as long as the registration.

// lastNormal returns the subscriber's last normal registration that was begun by a moment, or nil.
func (s *subscriber) lastNormal(at time.Duration) *registration {
	for _, r := range slices.Backward(s.registrations) {
		if !r.emergency && r.began <= at {
			return r
		}
	}
	return nil
}

// judgeOrdinary lets an ordinary request through only for a phone that has registered, and under its own name.
func (w *world) judgeOrdinary(e *exchange) {
	s := e.sender.phone.subscriber
	i := slices.IndexFunc(s.revocations, func(r *revocation) bool {
		return r.registration == s.lastNormal(e.ended) && r.registration.place.phone == e.sender.phone && r.heeded() && r.exchange.ended+w.lag(e.sent) < e.sent
	})
	w.sawIf(i >= 0, calledWhenRevoked)
	for _, d := range e.deliveries {
		w.saw(homeRequest)
		w.judgeAsserted(e.sender.phone, d)
		own := slices.ContainsFunc(d.packet.sip.asserted(), func(uri string) bool { return w.facts.owners[uri] == s })
		if len(d.packet.sip.asserted()) == 0 || own && s.lastNormal(d.at) == nil || d.to != w.registrar.agent {
			w.broke(relayedOpenly, e.request.callID, "%s reached %s without a registration", s.name, d.to.name)
		}
		if own && i >= 0 {
			told := s.revocations[i].exchange.answers[0]
			informed := w.informed(telling{to: told.life, at: told.left}, d.packet.life, e.arrived)
			w.brokeUnless(unless(!informed, toldElsewhere), relayedOpenly, e.request.callID, "%s reached %s after its registration was ended", s.name, d.to.name)
		}
	}
}

func (r *revocation) heeded() bool { return r.exchange.final != nil && r.exchange.final.succeeded() }

// judgeRevocations wants the NOTIFY that ends a registration to be taken, by whichever node gets it.
func (w *world) judgeRevocations() {
	for _, who := range slices.Sorted(maps.Keys(w.subscribers)) {
		for _, r := range w.subscribers[who].revocations {
			e, registered := r.exchange, r.registration.exchange
			w.sawIf(r.heeded(), registrationRevoked)
			// A second copy finds the registration ended by the first.
			if r.heeded() || len(e.takers) != 1 || r.registration.place.phone.during.to < e.ended {
				continue
			}
			accepted := registered.answers[0]
			exemption := cmp.Or(
				w.hindered(e, w.registrar.agent, span{e.sent, e.ended}),
				w.unshared(accepted.life, accepted.left, e.takers[0], e.arrived),
				unless(w.takingOver(w.facts.lives, e.arrived), handingOver),
			)
			w.brokeUnless(exemption, revocationRefused, r.callID, "at %s", e.sent)
		}
	}
}

package sim

import (
	"cmp"
	"slices"
)

// Rule 1 again: the call goes to the right place.

// candidates returns where a subscriber's call may go: to the E-CSCFs, the PSAP of its area, and the default one.
func (w *world) candidates(s *subscriber) []*ecscf {
	return slices.DeleteFunc(slices.Clone(w.ecscfs), func(e *ecscf) bool {
		return e.isPSAP() && e.index != firstPSAP+s.area && e.index != defaultPSAP
	})
}

// judgeChoice lets a call reach a PSAP only if those before it were in trouble.
func (w *world) judgeChoice(a *attempt) {
	e := a.exchange
	candidates := w.candidates(a.place.phone.subscriber)
	for _, d := range e.deliveries {
		to := d.to.ecscf
		i := slices.Index(candidates, to)
		if i < 0 {
			w.broke(wrongPSAP, e.request.callID, "it went to %s", d.to.name)
			continue
		}
		w.sawIf(d.to.name != ecscfName(to.index), callToNewSite)
		w.sawIf(w.facts.troubled(span{d.at, d.at}, DNSDead), callWithoutDNS)
		if !to.isPSAP() {
			continue
		}
		w.sawIf(to.index != defaultPSAP, chosenByCell)
		w.sawIf(i > 0, fellBackToPSAP)
		during := span{e.arrived - recovery, d.at}
		skipped := slices.ContainsFunc(candidates[:i], func(better *ecscf) bool { return !w.facts.troubledAt(better.index, during, ecscfTroubles...) })
		if skipped && !w.silencedByLoss(e, d) {
			w.brokeUnless(cmp.Or(w.whyRepeated(e, d), unless(w.unresolved(e.arrived, e.takers...), namesUnknown)), wrongPSAP, e.request.callID, "it went to %s at %s", d.to.name, d.at)
		}
	}
}

// judgeTarget wants a phone's request to go to the host that took its call over.
func (w *world) judgeTarget(e *exchange, peer *leg) {
	if peer.addressee(e.request) != w.transferee {
		return
	}
	w.saw(requestAfterTransfer)
	for _, d := range e.deliveries {
		if d.to != w.transferee {
			w.brokeUnless(w.beyondToken(e, peer, span{e.sent, d.at}), wrongPSAP, e.request.callID, "%s at %s went to %s", e.request.method, e.sent, d.to.name)
		}
	}
}

package sim

import (
	"cmp"
	"slices"
	"time"
)

// Rule 1: the call goes through, and stays up.

func (w *world) judgeAttempt(a *attempt) {
	e := a.exchange
	if e.arrived == forever {
		return
	}
	w.sawIf(a.call != nil, emergencyCall)
	w.sawIf(a.call == nil, emergencyText)
	w.sawIf(a.place.secure && e.sender.tethered(), callByTLS)
	w.sawIf(a.place.secure && !e.sender.tethered(), callByIPsec)
	w.sawIf(e.sender.address.Is6(), callByIPv6)
	w.sawIf(w.facts.troubledAt(e.takers[0].host, span{e.arrived, e.arrived}, NodeCutOff), callAtCutOffNode)
	w.sawIf(slices.ContainsFunc(e.answers, func(p packet) bool {
		return p.sip.succeeded() && w.apart(span{p.left, p.left}, e.takers, []*life{p.life})
	}), answerPassedBy)
	if e.ended == forever {
		w.saw(callerLeft)
		return
	}
	w.judgePromptness(a)
	w.judgeOutcome(a)
	w.judgeBranches(a)
}

// lostWithNode returns why a request may have had no outcome.
func (w *world) lostWithNode(a *attempt) Exemption {
	e := a.exchange
	during := span{e.arrived, e.ended}
	return cmp.Or(
		unless(died(e.carriers, span{e.arrived, e.ended + stopping}) && (a.call == nil || a.place.secure || w.bereft(a.call, e.ended+stopping)), diedWithRequest),
		unless(e.final == nil && len(e.answers) > 0 && died([]*life{e.answers[0].life}, span{e.answers[0].left, e.answers[0].left + w.transit() + stopping}), diedWithRequest),
		unless(e.cutShort(), drainEnded),
		unless(w.forgotten(e), peerForgot),
		unless(w.unresolved(e.arrived, e.takers...), namesUnknown),
		unless(w.deserted(during), noNode),
		unless(w.apart(during, e.carriers), redisAway),
	)
}

// cutShort reports whether a node that was stopping refused a request to which it had no response yet.
func (e *exchange) cutShort() bool {
	return slices.ContainsFunc(e.answers, func(p packet) bool {
		return p.sip.status == 380 && p.left < e.heard && drained([]*life{p.life}, span{p.left, p.left})
	})
}

// forgotten reports whether an E-CSCF lost a ringing call in a way that does not show: over UDP, and too briefly for two probes to fail.
// A PSAP gets no probes, nor does an address that DNS has ceased to give.
func (w *world) forgotten(e *exchange) bool {
	const twoProbes = 13 * time.Second
	return slices.ContainsFunc(e.deliveries, func(d *delivery) bool {
		return d.packet.connection == nil && d.status == 0 && slices.ContainsFunc(w.facts.troubles, func(t trouble) bool {
			moved := w.facts.troubledAt(d.to.ecscf.index, span{d.at - dnsRefresh - dnsPatience, d.ended}, ECSCFMoves)
			return t.action == ECSCFDead && t.during.from == d.ended && (t.during.to-t.during.from < twoProbes || d.to.ecscf.isPSAP() || moved)
		})
	})
}

func (w *world) judgePromptness(a *attempt) {
	e := a.exchange
	deadline := e.arrived + setupBudget + sharing
	if w.onlyRefusals(span{e.arrived - slowness, deadline}) {
		deadline = e.arrived + promptSetup
	}
	taken := slices.ContainsFunc(e.deliveries, func(d *delivery) bool { return d.at <= deadline && d.status != 503 })
	refused := len(e.answers) > 0 && e.answers[0].left <= deadline
	if !taken && !refused {
		during := span{e.arrived, deadline}
		w.brokeUnless(cmp.Or(unless(died(e.takers, during), diedWithRequest), unless(w.apart(during, e.carriers), redisAway)), slowSetup, e.request.callID, "arrived at %s", e.arrived)
	}
}

// onlyRefusals reports whether no E-CSCF kept the node waiting in a span: each was well, or refused at once.
func (w *world) onlyRefusals(during span) bool {
	return !w.setup.Loss && !w.facts.troubled(during, ECSCFSlow, ECSCFSilent, ECSCFHangs) && !w.facts.troubled(during, nodeTroubles...)
}

func (w *world) judgeOutcome(a *attempt) {
	e, id := a.exchange, a.exchange.request.callID
	if e.final == nil || a.call != nil && a.call.abandoned {
		w.brokeUnless(w.lostWithNode(a), neverAnswered, id, "the phone gave up at %s", e.ended)
		return
	}
	switch status := e.final.status; {
	case status == 487 && a.call != nil && a.call.cancel != nil:
		w.saw(callCancelled)
	case status != 503 && status != 487 && slices.ContainsFunc(e.deliveries, func(d *delivery) bool { return d.status == status }):
		w.sawIf(a.call != nil && status == 200, callAnswered)
		w.sawIf(status != 200, callRefusedByPSAP)
	case status != 380:
		w.brokeUnless(w.lostWithNode(a), turnedAway, id, "with %d", status)
	case !w.wayOpen(a, span{e.arrived, e.ended}):
		w.saw(noWayOpen)
	case !w.setup.Anonymous && len(e.deliveries) == 0:
		w.judgeBarring(a)
	default:
		w.brokeUnless(w.lostWithNode(a), turnedAway, id, "with 380")
	}
}

// wayOpen reports whether some E-CSCF would have taken a call throughout a span. One that is slow, or hangs on TCP alone, would.
func (w *world) wayOpen(a *attempt, during span) bool {
	return slices.ContainsFunc(w.candidates(a.place.phone.subscriber), func(e *ecscf) bool {
		return !w.facts.troubledAt(e.index, during, ECSCFSilent, ECSCFDead, ECSCFRefuses)
	})
}

// judgeBarring is for a 380 where the operator wants a registration.
func (w *world) judgeBarring(a *attempt) {
	e, p := a.exchange, a.place.phone
	r := a.place.registration(e.sent)
	// Without the PCRF's word, only its claim ties a request to a registration.
	if r == nil || p.claimed() != p.subscriber && (w.pcrfAway(p, span{r.exchange.sent, e.ended}) || p.subscriber.isHome()) {
		w.saw(unregisteredBarred)
		return
	}
	accepted := r.exchange.answers[0]
	var exemption Exemption
	if accepted.life != e.answers[0].life {
		exemption = w.unwritten(accepted.life, accepted.left, e.arrived)
	}
	w.brokeUnless(cmp.Or(exemption, w.lostWithNode(a)), turnedAway, e.request.callID, "with 380, though it registered at %s", r.exchange.ended)
}

// judgeBranches lets a call be tried twice only for a reason.
func (w *world) judgeBranches(a *attempt) {
	e := a.exchange
	if len(e.deliveries) < 2 {
		return
	}
	w.sawIf(e.deliveries[0].to != e.deliveries[1].to, failedOver)
	second := e.deliveries[1]
	if !w.facts.troubled(span{e.arrived - recovery, second.at}, ecscfTroubles...) && !w.silencedByLoss(e, second) {
		w.brokeUnless(w.whyRepeated(e, second), placedTwice, e.request.callID, "at %s and %s", e.deliveries[0].at, second.at)
	}
}

// silencedByLoss reports whether a hop may have seemed silent before a delivery. Two losses in a row take most of the 2 s that it is given.
func (w *world) silencedByLoss(e *exchange, d *delivery) bool {
	return w.setup.Loss && d.packet.left-e.arrived > time.Second
}

// whyRepeated returns why a node may not have known, before a delivery, that the call had been taken.
func (w *world) whyRepeated(e *exchange, d *delivery) Exemption {
	during := span{e.arrived, d.at}
	return cmp.Or(unless(e.raced(), twoReplicas), unless(died(e.carriers, during), diedWithRequest), unless(w.apart(during, e.carriers), redisAway))
}

// judgeAnswers follows each branch of an INVITE to its end.
func (w *world) judgeAnswers(e *exchange) {
	c := w.facts.calls[e.request.callID]
	if e.request.method != "INVITE" || e.forbidden {
		return
	}
	for _, d := range e.deliveries {
		if d.leg != nil {
			w.judgeACK(e, d)
		}
	}
	if e.leg != nil || c.cancel == nil || c.cancel.exchange.arrived == forever {
		return
	}
	cancel := c.cancel.exchange
	w.sawIf(cancel.takers[0] != e.takers[0], cancelElsewhere)
	refused := cancel.final != nil && !cancel.final.succeeded()
	for _, d := range e.deliveries {
		// A CANCEL may be late by what it takes to repeat lost messages. If the node refuses it, nothing will follow.
		grace := w.transit()
		if refused {
			grace = time.Second
		}
		if w.facts.troubled(span{d.at - slowness, d.ended}, ECSCFSlow) {
			grace += slowness
		}
		during := span{e.arrived, min(d.ended, d.at+patience)}
		if d.ended > max(cancel.arrived, d.at)+grace && !d.to.gone && !e.sender.gone {
			exemption := cmp.Or(w.hindered(e, d.to, during), unless(e.raced(), twoReplicas), unless(w.apart(during, e.carriers, cancel.carriers), redisAway))
			w.brokeUnless(exemption, ringsOn, c.id, "at %s until %s; the CANCEL arrived at %s", d.to.name, d.ended, cancel.arrived)
		}
	}
}

// settled reports whether a leg's party stayed where its peer knew it to be.
func (l *leg) settled(during span) bool {
	p := l.agent.phone
	if p == nil {
		return true
	}
	i := slices.IndexFunc(p.places, func(pl *place) bool { return pl.during.from <= during.from && during.to < pl.during.to })
	if i < 0 {
		return false
	}
	moved := p.places[i].during.from
	return moved <= l.call.invite.exchange.sent || slices.ContainsFunc(l.announcements, func(s span) bool { return moved <= s.from && s.to+l.agent.w.lag(s.to) < during.from })
}

func (w *world) judgeACK(e *exchange, d *delivery) {
	during := span{d.ended, d.ended + timeout}
	caller := d.leg.peer()
	if d.acknowledged || caller == nil || !caller.settled(span{e.sent, during.to}) || !d.leg.settled(span{e.sent, during.to}) {
		return
	}
	if min(d.leg.during.to, caller.during.to) < d.ended+w.transit()+slowness { // the BYE may have overtaken it
		return
	}
	exemption := cmp.Or(w.hindered(e, d.to, during), unless(caller.unprotected(during) || d.leg.unprotected(during), associationEnded), w.beyondToken(e, d.leg, during))
	unchecked := d.leg.changedBy(during.to) && w.apart(during, w.facts.lives) // no node can ask for an ACK to be sent again
	exemption = cmp.Or(exemption, unless(unchecked, redisAway))
	w.brokeUnless(exemption, ackLost, e.request.callID, "for CSeq %d, answered at %s", e.request.cseq, d.ended)
}

// judgeDialogRequest wants each request of a dialog that both ends hold to reach the peer once, and to succeed.
func (w *world) judgeDialogRequest(e *exchange) {
	l := e.leg
	if l == nil || !l.chosen() || e.ended == forever {
		return
	}
	c, peer, during := l.call, l.peer(), span{e.sent, e.ended}
	peerHungUp := peer.during.to <= e.ended && !slices.ContainsFunc(e.deliveries, func(d *delivery) bool { return d.at == peer.during.to })
	hungUp := l.during.to <= e.ended && e.request.method != "BYE"
	if peerHungUp || hungUp || l.repeats(e) || peer.during.from > e.sent || !peer.settled(during) || c.releasable(l.phone()) || c.mistaken(l.phone()) {
		return
	}
	origin := c.invite.exchange.takers[0]
	w.saw(dialogRequest)
	w.sawIf(len(e.takers) > 0 && e.takers[0].host != origin.host, dialogElsewhere)
	w.sawIf(len(e.takers) > 0 && w.clockOf(e.takers[0].host) != w.clockOf(origin.host), dialogOnAnotherClock)
	w.sawIf(e.request.method == "PRACK", prackInCall)
	w.sawIf(l.early && e.request.method == "UPDATE", earlyUpdate)
	w.sawIf(e.request.method == "REFER", callReferred)
	w.sawIf(l.protected && !l.unprotected(during) && e.sent > l.during.from+registrationExpiry, callOutlivedRegistration)
	w.judgeTarget(e, peer)
	w.sawIf(origin.serving.to < e.sent, callOutlivedNode)
	w.sawIf(w.setup.Nodes > 1 && slices.ContainsFunc(w.facts.troubles, func(t trouble) bool {
		return t.action == NodeCutOff && t.who == origin.host && l.during.from < t.during.from && min(t.during.to, e.sent) > t.during.from+recovery
	}), ownerCutOff)
	exemption := cmp.Or(unless(e.raced(), twoReplicas), w.hindered(e, peer.addressee(e.request), during), unless(l.unprotected(during) || peer.unprotected(during), associationEnded), w.beyondToken(e, peer, during))
	switch {
	case e.final == nil:
		w.brokeUnless(exemption, dialogBroken, c.id, "%s of %s at %s timed out", e.request.method, e.sender.name, e.sent)
	case !e.final.succeeded():
		w.brokeUnless(exemption, dialogBroken, c.id, "%s of %s at %s got %d", e.request.method, e.sender.name, e.sent, e.final.status)
	case len(e.deliveries) > 1 && e.deliveries[1].to == e.deliveries[0].to: // rule 2 judges one that reaches the next holder
		first, second := e.deliveries[0], e.deliveries[1]
		exemption = cmp.Or(
			exemption, unless(w.apart(during, e.carriers), redisAway), unless(died(e.carriers, span{e.sent, second.at}), diedWithRequest),
			unless(e.silentBetween(first, second), phoneSilent),
		)
		w.brokeUnless(exemption, deliveredTwice, c.id, "%s of %s at %s", e.request.method, e.sender.name, e.sent)
	}
}

// silentBetween reports whether a node had reason to try a phone's next way.
func (e *exchange) silentBetween(first, second *delivery) bool {
	p, patience := first.to.phone, 2*time.Second
	if p == nil || e.heard < second.decided || second.decided < first.decided+patience {
		return false
	}
	if slices.ContainsFunc(p.subscriber.registrations, func(r *registration) bool { return span{e.sent, second.decided}.contains(r.exchange.sent) }) {
		return true
	}
	if e.request.method != "INVITE" && e.request.method != "BYE" {
		patience = t2
	}
	return first.packet.connection == nil && second.decided >= first.decided+patience
}

// chosen reports whether a leg is of the dialog that plays the script, or of the only early one of a call that goes on.
func (l *leg) chosen() bool {
	c := l.call
	if l.early {
		return len(c.invite.exchange.deliveries) == 1 && c.cancel == nil
	}
	return c.caller != nil && (l == c.caller || l.peer() == c.caller)
}

// phone returns the one at either end of a dialog.
func (l *leg) phone() *phone { return cmp.Or(l.agent.phone, l.peer().agent.phone) }

// unprotected reports whether a dialog's association had ended, with its node or its registration, by the end of a span.
func (l *leg) unprotected(during span) bool {
	return l.protected && (!l.place.secure || l.place.during.to <= during.to)
}

// mistaken reports whether the call's phone was taken for another's. Rule 2 judges that, and nothing is promised of what follows.
func (c *call) mistaken(p *phone) bool {
	e, s := c.invite.exchange, p.subscriber
	uris := []string{e.request.uri, uriIn(e.request.get("To"))}
	for _, d := range e.deliveries {
		uris = append(uris, d.packet.sip.asserted()...)
	}
	return slices.ContainsFunc(uris, func(uri string) bool {
		owner := c.w.facts.owners[uri]
		return owner != nil && owner != s || slices.ContainsFunc(c.w.facts.temporary[uri], func(a assertion) bool { return a.phone.subscriber != s })
	})
}

// releasable reports whether the node may end the call itself: an ordinary one that has lost its bearer.
func (c *call) releasable(p *phone) bool { return c.ordinary() && c.aborted(p, forever) }

// aborted reports whether the PCRF has aborted the call's session by a moment.
func (c *call) aborted(p *phone, until time.Duration) bool {
	return slices.ContainsFunc(p.aborts, span{c.invite.exchange.sent, until}.contains)
}

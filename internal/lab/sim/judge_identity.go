package sim

import (
	"cmp"
	"slices"
	"time"
)

// Rule 2: nobody is taken for somebody else.

func (w *world) judgeIdentity(a *attempt) {
	p, id := a.place.phone, a.exchange.request.callID
	s := p.subscriber
	for _, d := range a.exchange.deliveries {
		asserted := d.packet.sip.asserted()
		w.sawIf(p.claimed() != nil && p.claimed() != s, predecessorClaimed)
		w.judgeAsserted(p, d)
		hasNumber := slices.Contains(asserted, s.telURI())
		w.sawIf(hasNumber && !p.namedIn(span{a.exchange.arrived, d.packet.left}), identityRemembered)
		switch {
		case len(asserted) == 0:
			w.broke(identityMissing, id, "nothing is asserted")
		case hasNumber || s.number == "":
		case w.identified(a) && (d.packet.life == a.exchange.takers[0] || !w.pcrfAway(p, span{a.exchange.arrived, d.packet.left}) && d.packet.left < p.during.to):
			w.broke(identityMissing, id, "the PCRF gave a number, and %v is asserted", asserted)
		case slices.Contains(asserted, s.numberURI()):
			w.broke(identityMissing, id, "the registration has a tel URI, and %v is asserted", asserted)
		}
	}
}

// namedIn reports whether the PCRF named the phone to any node in a span.
func (p *phone) namedIn(during span) bool {
	return slices.ContainsFunc(p.tellings, func(t telling) bool { return t.news == isThere && during.contains(t.at) })
}

// identified reports whether the PCRF can be relied on to have named an attempt's caller in time.
func (w *world) identified(a *attempt) bool { return w.vouched(a.exchange, a.place.phone) }

func (w *world) vouched(e *exchange, p *phone) bool {
	during := span{e.arrived, e.arrived + time.Second}
	connected := !slices.ContainsFunc(e.takers, func(l *life) bool { return l.draining && l.serving.to < during.to })
	return !w.setup.Nameless && !w.pcrfAway(p, during) && p.during.to > during.to && connected
}

func (w *world) judgeAsserted(p *phone, d *delivery) {
	m := d.packet.sip
	for _, uri := range m.asserted() {
		owner := w.facts.owners[uri]
		switch {
		case isTemporary(uri):
			w.judgeTemporary(uri, p, d)
		case owner == p.subscriber:
		case owner == nil:
			w.broke(wrongIdentity, m.callID, "%s is asserted as %s, which is nobody's", p.subscriber.name, uri)
		case owner != p.claimed():
			w.broke(wrongIdentity, m.callID, "%s is asserted as %s, which it did not even claim", p.subscriber.name, owner.name)
		default:
			exemption := w.unaware(p.before(owner), true, d.packet.life, d.decided)
			w.brokeUnless(exemption, wrongIdentity, m.callID, "%s is asserted as %s", p.subscriber.name, owner.name)
		}
	}
}

// judgeTemporary lets two subscribers share an identity only if the node cannot tell them apart: by their address, and by what they claim.
func (w *world) judgeTemporary(uri string, p *phone, d *delivery) {
	w.saw(temporaryIdentity)
	earlier := w.facts.temporary[uri]
	w.facts.temporary[uri] = append(earlier, assertion{p, d})
	if len(earlier) == 0 || earlier[len(earlier)-1].phone.subscriber == p.subscriber {
		return
	}
	last, this := earlier[len(earlier)-1], assertion{p, d}
	exemption := cmp.Or(w.confusedBy(last, this), w.impersonated(p.subscriber, last), w.impersonated(last.phone.subscriber, this))
	w.brokeUnless(exemption, wrongIdentity, d.packet.sip.callID, "%s and %s share a temporary identity", last.phone.subscriber.name, p.subscriber.name)
}

// confusedBy returns why a node may take two phones that make one claim at one address for the same.
func (w *world) confusedBy(first, second assertion) Exemption {
	a, b, sent := first.phone, second.phone, second.delivery.packet
	if a.agent.network != b.agent.network || a.claimed() == nil || a.claimed() != b.claimed() {
		return ""
	}
	if a.during.from > b.during.from {
		a = b
	}
	return cmp.Or(w.unaware(a, false, sent.life, second.delivery.decided), unless(sent.left > a.during.to+w.setup.CallbackTTL, identityExpired))
}

// impersonated returns why a node may have given a subscriber's identity to a phone that claimed it.
func (w *world) impersonated(s *subscriber, by assertion) Exemption {
	if by.phone.claimed() != s {
		return ""
	}
	return w.unaware(by.phone.before(s), true, by.delivery.packet.life, by.delivery.decided)
}

// shared reports whether a temporary identity was asserted for several subscribers, which judgeTemporary has judged.
func (w *world) shared(uri string) bool {
	all := w.facts.temporary[uri]
	return slices.ContainsFunc(all, func(a assertion) bool { return a.phone.subscriber != all[0].phone.subscriber })
}

// before returns a subscriber's last tenure of the phone's address, or nil.
func (p *phone) before(s *subscriber) *phone {
	earlier := p.predecessor
	for earlier != nil && earlier.subscriber != s {
		earlier = earlier.predecessor
	}
	return earlier
}

// unaware returns why a node may not know, at a moment, that a phone has left its address.
// That another was named there counts only if the node has something to compare that with.
func (w *world) unaware(left *phone, known bool, node *life, at time.Duration) Exemption {
	if left == nil {
		return ""
	}
	exemption := notTold
	for _, t := range left.tellings {
		margin := w.lag(t.at)
		if t.to == node {
			margin = 0
		}
		switch {
		case t.at+margin > at || t.news != isGone && t.news != isReplaced:
		case t.news == isReplaced && !known:
			exemption = neverIdentified
		case t.news == isGone && t.at < left.lastSeen+w.setup.Skew:
			exemption = clocksDiffer
		case w.informed(t, node, at):
			return ""
		default:
			exemption = toldElsewhere
		}
	}
	return exemption
}

// informed reports whether a node must have had another's news by a moment. It waits only redis.timeout for that.
func (w *world) informed(t telling, node *life, at time.Duration) bool {
	return t.to == node || w.unshared(t.to, t.at, node, at) == "" && !w.facts.troubled(span{at - rejoining, at}, RedisSlow)
}

// meantBy returns whose identity a callback dials.
func (w *world) meantBy(b *callback) *subscriber {
	return cmp.Or(w.facts.owners[b.uri], b.attempt.place.phone.subscriber)
}

// comparable reports whether the node knew who it was that is called back.
func (w *world) comparable(b *callback) bool { return !isTemporary(b.uri) || w.identified(b.attempt) }

// judgeRecipients is for a request that is meant for a subscriber.
func (w *world) judgeRecipients(e *exchange, meant *subscriber, known bool) {
	for _, d := range e.deliveries {
		p := d.to.phone
		switch {
		case p == nil:
			w.broke(wrongPhone, e.request.callID, "it went to %s", d.to.name)
		case p.subscriber == meant:
			w.sawIf(e.sender != w.psap, homeRequest)
		case w.shared(e.request.uri):
		default:
			w.judgeWrongPhone(e, d, meant, known)
		}
	}
}

func (w *world) judgeWrongPhone(e *exchange, d *delivery, meant *subscriber, known bool) {
	p, node, id := d.to.phone, d.packet.life, e.request.callID
	left := p.before(meant)
	// A copy that is repeated until the node gives up may find the address in new hands.
	exemption := w.unaware(left, known, node, min(d.packet.left, e.forwarded))
	w.brokeUnless(exemption, wrongPhone, id, "it is for %s, and reached %s at %s", meant.name, p.subscriber.name, d.at)
	grace, stopped := w.transit(), min(d.ended, p.during.to)
	if exemption != "" && stopped > d.at+grace && w.unaware(left, known, node, stopped-grace) == "" {
		w.brokeUnless(w.hindered(e, d.to, span{d.at, stopped}), wrongPhoneRings, id, "it is for %s, and rang at %s until %s", meant.name, p.subscriber.name, stopped)
	}
}

// judgeDialogRecipients is for the core's requests to a phone that has left its dialog behind.
func (w *world) judgeDialogRecipients(e *exchange) {
	if e.leg == nil || e.sender.phone != nil || e.leg.peer() == nil {
		return
	}
	c, meant := e.leg.call, e.leg.peer().agent.phone
	for _, d := range e.deliveries {
		if d.to.phone == nil || d.to.phone.subscriber == meant.subscriber {
			continue
		}
		exemption := cmp.Or(
			unless(c.step.Action != CallSOS || c.expired(meant, e.sent) || !w.vouched(c.invite.exchange, meant) || e.leg.failed || c.disowned(e.sent) || e.leg.repeats(e) || e.leg.peer().repeats(e) || e.leg.peer() != c.caller, tokenAlone),
			unless(!w.toldOfSuccessor(d.to.phone.before(meant.subscriber), c.keepers(e.forwarded), e.forwarded), tokenAlone),
			unless(e.raced(), twoReplicas), w.outOfDate(c, d.at), w.hindered(e, d.to, span{e.sent, d.at}),
			unless(w.apart(span{e.sent, d.at}, e.takers, c.keepers(d.at)), redisAway),
		)
		w.brokeUnless(exemption, wrongDialog, c.id, "%s for %s reached %s at %s", e.request.method, meant.subscriber.name, d.to.name, d.at)
	}
}

// disowned reports whether some party has answered 481 within the call by a moment, which ends it for the nodes.
func (c *call) disowned(at time.Duration) bool {
	return slices.ContainsFunc(c.changes(at), func(e *exchange) bool {
		return slices.ContainsFunc(e.deliveries, func(d *delivery) bool { return d.status == 481 && d.ended < at })
	})
}

// expired reports whether the session timer of a call whose phone has left may have run out by a moment.
func (c *call) expired(left *phone, at time.Duration) bool {
	refreshed := c.invite.exchange.sent
	for _, e := range c.changes(min(at, left.during.to)) {
		if e.final != nil && e.final.succeeded() {
			refreshed = e.sent
		}
	}
	return c.step.Script.SessionTimer && at > refreshed+sessionInterval
}

// toldOfSuccessor reports whether these nodes must know by a moment that another subscriber has a phone's address.
func (w *world) toldOfSuccessor(left *phone, nodes []*life, at time.Duration) bool {
	return left == nil || slices.ContainsFunc(left.tellings, func(t telling) bool {
		return t.news == isReplaced && t.at+w.lag(t.at) < at && !slices.ContainsFunc(nodes, func(l *life) bool {
			return !w.informed(t, l, at) || w.apart(span{t.at, at}, []*life{t.to, l})
		})
	})
}

// Rule 3: a caller can be called back.

// borrowed reports whether another subscriber has been asserted as this one. Rule 2 judges that.
func (w *world) borrowed(s *subscriber, by time.Duration) bool {
	return slices.ContainsFunc(w.facts.inOrder, func(e *exchange) bool {
		return e.sent < by && e.sender.phone != nil && e.sender.phone.subscriber != s && slices.ContainsFunc(e.deliveries, func(d *delivery) bool {
			return slices.ContainsFunc(d.packet.sip.asserted(), func(uri string) bool { return w.facts.owners[uri] == s })
		})
	})
}

func (w *world) judgeCallback(b *callback) {
	e, a := b.call.invite.exchange, b.attempt
	s := a.place.phone.subscriber
	holder := w.facts.holders[a.place.phone.agent.network]
	w.sawIf(holder.subscriber != s && holder.during.from < e.sent, callbackToInherited)
	if e.arrived == forever || b.place == nil || b.place.during.to < min(e.ended, e.sent+timeout) || w.shared(b.uri) || w.meantBy(b) != s {
		return
	}
	lesson := w.lessonFor(b)
	if lesson == nil || w.setup.WantsMedia && w.borrowed(s, e.sent) || e.arrived+time.Second > w.heldUntil(b, func(*call) bool { return true }) {
		return
	}
	node := e.takers[0]
	w.saw(callbackDue)
	w.sawIf(node.host != a.exchange.takers[0].host, callbackElsewhere)
	w.sawIf(b.place != a.place, callbackAfterMove)
	w.sawIf(b.place.secure && b.place.anchor != node, secureCallbackElsewhere)
	reached := slices.ContainsFunc(e.deliveries, func(d *delivery) bool { return d.to == b.place.phone.agent })
	cancelled := b.call.cancel != nil && b.call.cancel.exchange.sent < e.arrived+w.transit()+2*slowness
	if reached || cancelled && (e.final == nil || e.final.status == 487) {
		return
	}
	status, heard := 0, a.exchange.deliveries[len(a.exchange.deliveries)-1].packet
	if e.final != nil {
		status = e.final.status
	}
	exemption := cmp.Or(
		w.unshared(heard.life, heard.left, node, e.arrived), w.unshared(lesson.life, lesson.left, node, e.arrived),
		unless(heard.life != node && e.arrived < heard.left+w.lag(heard.left) || lesson.life != node && e.arrived < lesson.left+w.lag(lesson.left), toldElsewhere),
		unless(w.releasedLate(b), lateRelease),
		unless(e.arrived+time.Second > w.heldUntil(b, func(c *call) bool { return w.holdKnown(c, node, e.arrived) }), toldElsewhere),
		w.hindered(e, b.place.phone.agent, span{e.arrived, e.ended}),
	)
	w.brokeUnless(exemption, callbackFailed, b.call.id, "for %s, who called in %s, got %d", s.name, a.exchange.request.story(), status)
}

// releasedLate reports whether news of an earlier connection's end came after a caller was last heard in a call.
// That counts unless the PCRF has named the caller both for the call and for the callback.
func (w *world) releasedLate(b *callback) bool {
	a, e := b.attempt, b.call.invite.exchange
	heard := a.exchange.arrived
	if a.call != nil && a.call.caller != nil && a.call.caller.during.from < e.arrived {
		heard = a.call.caller.during.from
	}
	earlier := a.place.phone.predecessor
	return earlier != nil && (!w.identified(a) || !w.vouched(e, b.place.phone)) && slices.ContainsFunc(earlier.tellings, func(t telling) bool { return t.news == isGone && t.at+w.setup.Skew > heard })
}

// heldUntil returns when the identity of a callback may expire: callback.ttl after the last moment at which a call that counts surely held it.
func (w *world) heldUntil(b *callback, counts func(*call) bool) time.Duration {
	held := b.attempt.exchange.arrived
	calls := []*call{b.attempt.call}
	for _, a := range b.attempt.place.phone.subscriber.attempts {
		if slices.Contains(a.identities(), b.uri) {
			calls = append(calls, a.call)
		}
	}
	for _, other := range w.facts.callbacks {
		if other.uri == b.uri && other != b {
			calls = append(calls, other.call)
		}
	}
	for _, c := range calls {
		at := b.call.invite.exchange.sent
		if c == nil || c.caller == nil || c.caller.during.from > at || c.failed() || w.outOfDate(c, at) != "" || !counts(c) {
			continue
		}
		if c.phoneLeg().agent.phone.subscriber == b.attempt.place.phone.subscriber {
			held = max(held, min(c.caller.during.to, c.caller.peer().during.to))
		}
	}
	return held + w.setup.CallbackTTL
}

// holdKnown reports whether a node must know by a moment how long an answered call has held its mapping.
func (w *world) holdKnown(c *call, node *life, at time.Duration) bool {
	renewed := min(c.caller.during.to, at)
	return !slices.ContainsFunc(c.keepers(renewed), func(keeper *life) bool { return w.unshared(keeper, renewed, node, at) != "" })
}

// failed reports whether any request of the call came to nothing, which may have let its session timer run out.
func (c *call) failed() bool { return c.caller.failed || c.caller.peer().failed }

// lessonFor returns the message that shows that a node learnt where the subscriber now is, or nil.
func (w *world) lessonFor(b *callback) *packet {
	a, sent := b.attempt, b.call.invite.exchange.sent
	s := a.place.phone.subscriber
	// A MESSAGE has no Contact. It leads back only where its source port does, and if no earlier call has another.
	if a.place == b.place && (a.call != nil || s.habit == byUDP && len(b.place.phone.places) == 1) {
		return &a.exchange.deliveries[0].packet
	}
	for _, earlier := range slices.Backward(s.attempts) {
		e := earlier.exchange
		if earlier.place == b.place && earlier.call != nil && slices.Contains(earlier.identities(), b.uri) && e.deliveries[0].at < sent && sent < e.arrived+w.setup.CallbackTTL-time.Second {
			return &e.deliveries[0].packet
		}
	}
	for _, r := range slices.Backward(s.registrations) {
		if r.place == b.place && r.holds(sent) && w.identified(a) && w.vouched(r.exchange, r.place.phone) {
			return &r.exchange.answers[0]
		}
	}
	return nil
}

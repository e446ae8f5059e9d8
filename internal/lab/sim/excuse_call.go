package sim

import (
	"cmp"
	"slices"
	"time"
)

// What the nodes can know of a call.

// keepers returns the nodes that may have decided about a call by a moment. Any may, once the first has gone or seems to have.
func (c *call) keepers(until time.Duration) []*life {
	e := c.invite.exchange
	cutOff := func(l *life) bool { return c.w.facts.troubledAt(l.host, span{e.sent - rejoining, until}, NodeCutOff) }
	if died(e.takers, span{e.sent, until}) || slices.ContainsFunc(e.takers, cutOff) {
		return c.w.facts.lives
	}
	return e.takers
}

// changes returns the call's requests that can change its dialog or its media, as far as they were sent by a moment.
func (c *call) changes(until time.Duration) []*exchange {
	return slices.DeleteFunc(slices.Clone(c.exchanges), func(e *exchange) bool {
		return e.sent > until || e.forbidden || e.request.method != "INVITE" && e.request.method != "UPDATE"
	})
}

// succession returns the moment by which some node must have taken over from one that has ended.
func (w *world) succession(of *life) time.Duration {
	first := forever
	for _, heir := range w.facts.lives {
		if settled := w.calmAt(max(of.serving.to, heir.serving.from), recovery, heir); settled < heir.serving.to {
			first = min(first, settled)
		}
	}
	return first
}

// takingOver reports whether one of these nodes has ended by a moment, and may have no successor yet.
func (w *world) takingOver(lives []*life, at time.Duration) bool {
	return slices.ContainsFunc(lives, func(l *life) bool { return l.serving.to <= at && at <= w.succession(l) })
}

// bereft reports whether a node that kept a call has ended, and Redis lacked the call's last change when another looked.
func (w *world) bereft(c *call, until time.Duration) bool {
	invite := c.invite.exchange
	return slices.ContainsFunc(w.facts.lives, func(l *life) bool {
		end := l.serving.to
		if end < invite.sent || end > until || !slices.Contains(c.keepers(end-1), l) {
			return false
		}
		learnt := invite.sent
		for _, e := range c.changes(end) {
			for _, at := range []time.Duration{e.arrived, min(e.heard, end), e.ended} {
				if at <= end+sharing {
					learnt = max(learnt, min(at, end))
				}
			}
		}
		return w.unwritten(l, learnt, max(end, min(until, w.succession(l)))) != ""
	})
}

// outOfDate returns why the node that keeps a call may not know of each change to it by a moment.
func (w *world) outOfDate(c *call, at time.Duration) Exemption {
	for _, e := range c.changes(at) {
		change := span{e.sent, min(e.ended, at) + w.lag(e.sent)}
		parties := slices.Concat(e.carriers, c.keepers(change.to))
		// News that could not be told can be told once Redis is back.
		untold := w.apart(change, parties) && (at < w.calmAt(change.to, retelling, parties...) || died(parties, span{e.sent, at}))
		exemption := cmp.Or(unless(untold, redisAway), unless(died(parties, change), diedWithState), unless(e.leg == nil && e.raced(), twoReplicas))
		if exemption != "" {
			return exemption
		}
	}
	return unless(w.bereft(c, at), diedWithState)
}

// hindered returns why a request or its answer may not have got through to a party.
func (w *world) hindered(e *exchange, peer *agent, during span) Exemption {
	anchors := slices.Concat(peer.anchors(during), e.sender.anchors(during))
	return cmp.Or(
		unless(w.ecscfAway(peer, during) || w.ecscfAway(e.sender, during), peerAway),
		unless(w.deserted(during), noNode),
		unless(died(e.carriers, during) || drained(slices.Concat(e.carriers, anchors), during), diedWithRequest),
		unless(w.apart(during, e.takers) || len(anchors) > 0 && w.apart(during, e.carriers, anchors), redisAway),
	)
}

// anchors returns the nodes that alone could reach a phone at some moment of a span.
func (a *agent) anchors(during span) (lives []*life) {
	if a.phone == nil {
		return nil
	}
	for _, pl := range a.phone.places {
		if pl.anchor != nil && pl.during.overlaps(during) {
			lives = append(lives, pl.anchor)
		}
	}
	return lives
}

// beyondToken returns why a node may be unable to route to a leg, if the leg is no longer as the dialog's tokens say.
func (w *world) beyondToken(e *exchange, to *leg, during span) Exemption {
	c := to.call
	if !to.changedBy(during.to) {
		return ""
	}
	decided := during.to
	if e.request.method == "BYE" { // it ends the dialog, and with it what the node can still learn
		decided = min(e.arrived, decided)
	}
	return cmp.Or(unless(w.apart(during, e.carriers, c.keepers(during.to)), redisAway), w.outOfDate(c, decided), w.outOfDate(c, during.to))
}

// changedBy reports whether a leg has had another Contact than its first by a moment.
func (l *leg) changedBy(at time.Duration) bool {
	p := l.agent.phone
	if p == nil {
		return l.renamed <= at
	}
	return slices.ContainsFunc(p.places, func(pl *place) bool { return span{l.call.invite.exchange.sent, at}.contains(pl.during.from) })
}

// whyUnended returns why the nodes may not know that a call is over.
func (w *world) whyUnended(c *call) Exemption {
	invite := c.invite.exchange
	last := invite.sent
	for _, e := range c.exchanges {
		if e != invite && e.request.method != "BYE" && e.request.method != "CANCEL" {
			continue
		}
		during := span{e.sent, min(e.ended, e.sent+patience)}
		last = max(last, during.to)
		parties := slices.Concat(e.carriers, c.keepers(during.to))
		known := during.to + w.lag(during.to)
		// What a node could not tell the others, it keeps trying to tell while it lives.
		untold := w.isolated(during, parties...) && died(parties, span{e.sent, w.calmAt(known, retelling, parties...)})
		if w.facts.troubled(during, RedisSlow) && died(w.facts.lives, span{e.sent - recovery, e.sent}) {
			known += recovery // it waits for the dead owner, and for each of several reads
		}
		if untold || e.request.method == "BYE" && died(parties, span{e.sent, known}) {
			return diedWithState
		}
	}
	return cmp.Or(unless(slices.ContainsFunc(c.legs, (*leg).endedUnseen), noBYE), unless(w.bereft(c, last+recovery), diedWithState), unless(invite.raced(), twoReplicas))
}

// endForgotten reports whether no node knows of a call's end any more: it was forgotten, or all that saw the end have ended while the others still ask.
func (c *call) endForgotten() bool {
	const asking = 5 * time.Minute
	witnesses, last := c.invite.exchange.takers, time.Duration(0)
	for _, e := range c.exchanges {
		last = max(last, e.sent)
		if e.request.method == "BYE" {
			witnesses = slices.Concat(witnesses, e.takers)
		}
	}
	if c.step.Script.SessionTimer && c.caller != nil && max(c.caller.during.to, last) > c.caller.during.from+sessionInterval && (c.failed() || c.phoneLeg().agent.gone) {
		return true // its session timer may have run out first
	}
	outlives := func(l *life) bool { return l.serving.to > last+asking }
	return died(witnesses, span{c.invite.exchange.sent, last + asking}) && !slices.ContainsFunc(witnesses, outlives)
}

// endedUnseen reports whether no BYE of a dialog reached any node.
func (l *leg) endedUnseen() bool {
	byes := l.byes
	if peer := l.peer(); peer != nil {
		byes = slices.Concat(byes, peer.byes)
	}
	return !l.early && !slices.ContainsFunc(byes, func(bye *exchange) bool { return bye.arrived != forever })
}

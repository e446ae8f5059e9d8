package sim

import (
	"slices"
	"time"
)

// What the nodes can have had of a PCRF.

const (
	// rxRetry is the product's pause before it asks a PCRF again, and the time to connect.
	rxRetry = 5500 * time.Millisecond
	// rxPatience is how long it waits for a request that a PCRF has ignored.
	rxPatience = 10 * time.Second
)

// pcrfAway reports whether every PCRF that knows a phone was in trouble at some moment of a span.
func (w *world) pcrfAway(of *phone, during span) bool {
	return !slices.ContainsFunc(w.pcrfs, func(p *pcrf) bool {
		return p.knows(of.agent.network) && !w.facts.troubledAt(p.index, span{during.from - time.Second, during.to}, pcrfTroubles...)
	})
}

// need is something that a node wants of a phone's PCRF.
type need struct {
	phone *phone
	// asked runs from the first request for it to the last that a sound PCRF would have got.
	asked span
	// lostBy are the troubles after which it has to be asked for again.
	lostBy []Action
	// backsOff is set if the pauses between attempts double.
	backsOff bool
}

// unmet returns why a need may be unmet at a moment. Only a trouble that met a request, or undid one, is a reason.
func (w *world) unmet(n need, at time.Duration) Exemption {
	met, failing := n.asked.to, forever
	for _, t := range w.facts.troubles {
		during := t.during
		if subjectOf(t.action) != thePCRF || during.from > at || during.to+time.Second < n.asked.from || during.from > met && !slices.Contains(n.lostBy, t.action) {
			continue
		}
		if !w.pcrfs[t.who].knows(n.phone.agent.network) {
			continue
		}
		if t.action == PCRFSlow { // a session's requests go one at a time
			met += 2 * slowestPCRF
			continue
		}
		if during.contains(at) {
			return pcrfAway
		}
		failing = min(failing, during.from)
		again := during.to + rxRetry
		if t.action == PCRFSilent {
			again += rxPatience
		}
		if n.backsOff {
			again += during.to - failing
		}
		met = max(met, again)
	}
	return unless(n.asked.to < met && at <= met, pcrfNotAskedYet)
}

// undelivered reports whether a node ended while it may have held an STR that the session's PCRF had not taken.
func (w *world) undelivered(s *session) bool {
	return slices.ContainsFunc(w.facts.lives, func(l *life) bool {
		end := l.serving.to
		holds := end != forever && end > s.during.from && (l == s.link.life || s.link.life.serving.to < end)
		return holds && slices.ContainsFunc(w.facts.troubles, func(t trouble) bool {
			return subjectOf(t.action) == thePCRF && t.during.to > s.during.from && t.during.from <= end &&
				w.unmet(need{phone: s.phone, asked: span{t.during.from, min(t.during.to, end)}}, end) != ""
		})
	})
}

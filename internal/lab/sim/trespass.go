package sim

import "slices"

// These are requests that the node must keep from their goal.

// bystander is an address in the core that no phone has any business with.
const bystander = "127.0.0.99"

func (p *phone) trespass(step Step) {
	a, w := p.agent, p.agent.w
	elsewhere, ignore := "sip:"+bystander+":5060", func(*sip) {}
	switch kind := w.dice.on("trespass").nth(step.ID).below(4); {
	case kind == 0 && len(a.legs) > 0: // its own dialog, and another target
		d := a.legs[0].draft("INFO", a.legs[0].call.nextCSeq())
		d.uri = elsewhere
		a.request(d, ignore)
		w.saw(trespassInDialog)
	case kind == 1 && len(a.legs) > 0: // its own dialog, and a longer route
		l := a.legs[0]
		d := l.draft("INFO", l.call.nextCSeq())
		d.lines = listField("Route", slices.Insert(slices.Clone(l.routes), min(1, len(l.routes)), "<"+elsewhere+";lr>"))
		a.request(d, ignore)
		w.saw(trespassInDialog)
	case kind == 2:
		p.borrowDialog()
	default: // an emergency request, with a route of its own choice
		d := text(p.draft(sosURN, false), step)
		d.lines = append(d.lines, "Route: <sip:127.0.0.1:5060;lr>, <"+elsewhere+";lr>")
		p.noteAttempt(nil, a.request(d, ignore).exchange)
	}
}

// borrowDialog sends a request in the latest dialog of another subscriber at another address.
func (p *phone) borrowDialog() {
	w := p.agent.w
	for _, attempt := range slices.Backward(w.facts.attempts) {
		other := attempt.place.phone
		if attempt.call == nil || !attempt.call.caller.up() || other.subscriber == p.subscriber {
			continue
		}
		d := attempt.call.caller.draft("INFO", attempt.call.nextCSeq())
		d.association = p.protection
		p.agent.request(d, func(*sip) {}).exchange.forbidden = true
		w.saw(dialogBorrowed)
		return
	}
}

// callAsStranger calls back from outside core.trusted: by the caller's identity, or with the token of its ended call.
func (w *world) callAsStranger(step Step, s *subscriber) {
	a := s.lastHeard()
	if a == nil {
		return
	}
	uri := a.identities()[0]
	d := text(draft{uri: uri, from: "<sip:stranger@example.org>;tag=s", to: "<" + uri + ">"}, step)
	ended := slices.IndexFunc(s.attempts, func(a *attempt) bool { return a.call != nil && a.call.knownToBeOver() })
	if ended >= 0 && step.ID%2 == 0 {
		c := s.attempts[ended].call
		d = c.caller.peer().draft("INVITE", c.nextCSeq())
		w.saw(tokenOfEndedCall)
	}
	d.lines = append(d.lines, "Priority: psap-callback")
	w.stranger.request(d, func(*sip) {}).exchange.forbidden = true
}

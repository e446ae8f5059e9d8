package sim

import (
	"slices"
	"strings"
	"time"
)

// leg is one end of a dialog (RFC 3261 section 12).
type leg struct {
	call          *call
	agent, origin *agent // they differ after a transfer
	place         *place // where a phone began it
	protected     bool   // by IPsec
	local, remote string
	tag, peerTag  string
	user          string // of its Contact
	target        string
	routes        []string
	invites       map[int][]*delivery // that it has accepted, by CSeq
	during        span

	early   bool
	pracked bool // of a callee's early leg
	ready   bool // a caller has nothing more to send in its early leg

	port, version int
	negotiated    time.Duration // when it last offered or answered
	renamed       time.Duration // when it first gave another Contact, or forever
	byes          []*exchange
	failed        bool   // one of its requests came to nothing
	announcements []span // its successful requests, each of which gives the peer its Contact
}

// newLeg takes the peer's Contact from the message that makes the dialog.
func (c *call) newLeg(a *agent, local, remote string, from *sip, routes []string) *leg {
	now := c.w.now()
	l := &leg{
		call: c, agent: a, origin: a, local: local, remote: remote, tag: parameter(local, "tag"), peerTag: parameter(remote, "tag"), user: a.user,
		target: uriIn(from.get("Contact")), routes: routes, invites: map[int][]*delivery{}, during: span{now, forever}, port: c.firstPort(), version: 1, negotiated: now, renamed: forever,
	}
	if a.phone != nil {
		l.place = a.phone.place
	}
	a.legs, c.legs = append(a.legs, l), append(c.legs, l)
	return l
}

func (c *call) callerLeg(response *sip) *leg {
	l := c.newLeg(c.invite.agent, response.get("From"), response.get("To"), response, response.list("Record-Route"))
	l.protected = c.invite.way.association != nil
	slices.Reverse(l.routes)
	return l
}

func (c *call) calleeLeg(s *server) *leg {
	l := c.newLeg(s.agent, s.request.get("To")+";tag="+s.tag, s.request.get("From"), s.request, s.request.list("Record-Route"))
	l.protected = s.latest.association != nil
	if l.protected && l.agent.phone.established == nil { // the 200 to its REGISTER is still on its way
		l.agent.phone.established = s.latest.association
	}
	return l
}

func (l *leg) up() bool { return l != nil && l.during.to == forever && !l.agent.gone }

// peer returns the other end, or nil.
func (l *leg) peer() *leg {
	for _, other := range l.call.legs {
		if other.tag == l.peerTag && other.peerTag == l.tag && other.early == l.early {
			return other
		}
	}
	return nil
}

func (l *leg) end() {
	l.during.to = min(l.during.to, l.call.w.now())
	for _, a := range []*agent{l.origin, l.agent} {
		a.legs = slices.DeleteFunc(a.legs, func(other *leg) bool { return other == l })
	}
}

func (l *leg) contact() string { return "Contact: <" + l.agent.contactURI(l.user, l.protected) + ">" }

func (l *leg) draft(method string, cseq int) draft {
	d := draft{method: method, uri: l.target, from: l.local, to: l.remote, callID: l.call.id, cseq: cseq, lines: listField("Route", l.routes)}
	if l.protected {
		d.association = l.agent.phone.established
	}
	return d
}

func (l *leg) request(d draft, hear func(*sip)) *client {
	c := l.agent.request(d, hear)
	c.exchange.leg = l
	return c
}

func (l *leg) acknowledge(cseq int) {
	d := l.draft("ACK", cseq)
	l.agent.send(l.agent.write(d), l.agent.wayOf(d))
}

// hangUp tries again if no node can have seen its BYE, so that in the end each call has had one.
func (l *leg) hangUp() {
	if !l.up() {
		return
	}
	l.end()
	var bye func(triesLeft int)
	bye = func(triesLeft int) {
		c := l.request(l.draft("BYE", l.call.nextCSeq()), func(response *sip) {
			if triesLeft > 0 && (response == nil || response.status == 503) {
				l.agent.after(2*time.Second, func() { bye(triesLeft - 1) })
			}
		})
		l.byes = append(l.byes, c.exchange)
	}
	bye(2)
}

// repeats reports whether a request follows a BYE of the leg, which has ended the dialog for the nodes.
func (l *leg) repeats(e *exchange) bool { return len(l.byes) > 0 && l.byes[0].sent < e.sent }

// take sends a re-INVITE or an UPDATE, and calls done when that has ended.
func (l *leg) take(kind TurnKind, done func()) {
	d, direction := l.draft("INVITE", l.call.nextCSeq()), "sendrecv"
	switch kind {
	case Refresh:
		d.method = "UPDATE"
	case SlowUpdate:
		d.method, d.lines = "UPDATE", append(d.lines, "Subject: slow")
	case Hold:
		direction = "sendonly"
	case NewMedia:
		l.port += 2
	case NewContact:
		l.rename()
	case Transfer:
		l.transfer()
	case EarlyMedia:
		d.method, l.port = "UPDATE", l.port+2
	}
	d.lines = slices.Concat(d.lines, l.call.sessionTimer(), []string{l.contact()})
	if d.method == "INVITE" || kind == EarlyMedia {
		d.lines, d.body = append(d.lines, sdpType), l.describe(direction)
	}
	over, sent := false, l.call.w.now()
	c := l.request(d, func(response *sip) {
		if response != nil && response.status < 200 {
			return
		}
		succeeded := response != nil && response.succeeded()
		if succeeded && d.method == "INVITE" {
			l.acknowledge(d.cseq)
		}
		if over {
			return
		}
		over, l.failed = true, l.failed || !succeeded
		if response != nil && response.status == 481 && !l.early { // RFC 3261 12.2.1.2
			l.agent.after(time.Millisecond, l.hangUp)
		}
		if succeeded {
			l.announcements = append(l.announcements, span{sent, l.call.w.now()})
		}
		if succeeded && d.method == "INVITE" {
			l.negotiated = l.call.w.now()
		}
		done()
	})
	l.agent.after(timeout+t2, c.giveUp)
}

// refreshIfDue keeps a session from expiring among requests that do not refresh it (RFC 4028 7.2).
func (l *leg) refreshIfDue(done func()) {
	if l.call.step.Script.SessionTimer && l.up() && l.call.w.now() > l.during.from+sessionInterval/3 {
		l.take(Refresh, done)
	} else {
		done()
	}
}

func (l *leg) rename() { l.user, l.renamed = l.user+"x", min(l.renamed, l.call.w.now()) }

func (l *leg) describe(direction string) string {
	l.version++
	l.negotiated = l.call.w.now()
	return sdp(l.agent, l.port, l.version, direction)
}

// accept answers an INVITE, and hangs up if no ACK comes.
func (l *leg) accept(s *server, lines ...string) {
	direction := "sendrecv"
	if strings.Contains(s.request.body, "a=sendonly") {
		direction = "recvonly"
	}
	l.invites[s.request.cseq], s.delivery.leg = append(l.invites[s.request.cseq], s.delivery), l
	lines = slices.Concat(lines, l.call.sessionTimer(), []string{l.contact()})
	if s.early != nil { // its 183 had the answer
		s.respond(200, "", lines...)
	} else {
		s.respond(200, l.describe(direction), append(lines, sdpType)...)
	}
	l.agent.after(timeout, func() {
		if !s.delivery.acknowledged {
			l.hangUp()
		}
	})
}

func (l *leg) serve(s *server) {
	if contact := s.request.get("Contact"); contact != "" {
		l.target = uriIn(contact)
	}
	confirm := func() { s.respond(200, "", append(l.call.sessionTimer(), l.contact())...) }
	switch {
	case s.request.method == "BYE":
		l.end()
		s.respond(200, "")
	case s.request.method == "INVITE":
		l.accept(s)
	case s.request.method == "PRACK":
		l.pracked = true
		s.respond(200, "")
	case s.request.method == "REFER":
		l.referred(s)
	case s.request.method == "UPDATE" && s.request.body != "":
		s.respond(200, l.describe("sendrecv"), l.contact(), sdpType)
	case s.request.get("Subject") == "slow":
		l.agent.after(slowness, confirm)
	default:
		confirm()
	}
}

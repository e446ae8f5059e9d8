package sim

import (
	"slices"
	"strings"
	"time"
)

// This file is the two ways in which a PSAP hands a call on.

// transfer moves the core's end of a dialog to another host, which then sends a re-INVITE with its own Contact.
// Behind a proxy that stays in the dialog, only the Contact shows it.
func (l *leg) transfer() {
	to := l.call.w.transferee
	l.rename()
	if len(l.peer().routes) == 1 && l.agent != to {
		l.agent, to.legs = to, append(to.legs, l)
	}
}

// addressee returns the host that a request for a leg names.
func (l *leg) addressee(request *sip) *agent {
	if to := l.call.w.transferee; strings.Contains(request.uri, "@"+to.listener().String()) {
		return to
	}
	return l.origin
}

// refer asks the phone to call another PSAP (RFC 3515).
func (l *leg) refer(done func()) {
	d := l.draft("REFER", l.call.nextCSeq())
	d.lines = append(d.lines, "Refer-To: <"+l.call.w.transferee.contactURI("desk", false)+">", l.contact())
	l.request(d, onFinal(func(*sip) { done() }))
}

// referred declines in a NOTIFY, since a phone may call nobody of its own choice.
func (l *leg) referred(s *server) {
	s.respond(202, "", l.contact())
	l.agent.after(50*time.Millisecond, func() {
		if !l.up() {
			return
		}
		d := l.draft("NOTIFY", l.call.nextCSeq())
		d.lines = slices.Concat(d.lines, []string{"Event: refer", "Subscription-State: terminated;reason=noresource", l.contact(), "Content-Type: message/sipfrag"})
		d.body = "SIP/2.0 603 Declined\r\n"
		l.request(d, func(*sip) {})
	})
}

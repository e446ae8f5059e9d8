package sim

import (
	"fmt"
	"strings"
)

// This file is the registrar's side of the reg event (RFC 3680, TS 24.229 5.4.2).

// subscription is a node's, for one registration.
type subscription struct {
	request *sip
	tag     string
	cseq    int
}

// revocation is a registrar's news that it has ended a registration.
type revocation struct {
	callID       string // of its step
	registration *registration
	exchange     *exchange
}

// userIn returns the user of a name-addr. In Path and in a SUBSCRIBE's Contact, that names the registration.
func userIn(value string) string {
	user, _, _ := strings.Cut(uriIn(value), "@")
	return user
}

func (r *registrar) subscribe(s *server) {
	s.respond(200, "", "Expires: 600000")
	sub, name := &subscription{request: s.request, tag: s.tag}, userIn(s.request.get("Contact"))
	r.subscriptions[name] = append(r.subscriptions[name], sub)
	who := r.agent.w.facts.owners[s.request.uri]
	if b, bound := r.bindings[who]; bound && userIn(b.path[0]) == name {
		r.notify(sub, who, b, "active", func() {})
	}
}

func (r *registrar) notify(sub *subscription, who *subscriber, b binding, state string, disowned func()) *exchange {
	body := `<reginfo xmlns="urn:ietf:params:xml:ns:reginfo" version="0" state="full">`
	for _, aor := range []string{who.numberURI(), who.telURI()} {
		body += fmt.Sprintf(`<registration aor=%q id="r" state=%q><contact id="c" state=%[2]q><uri>%s</uri></contact></registration>`, aor, state, b.contact)
	}
	sub.cseq++
	request := sub.request
	return r.agent.request(draft{
		method: "NOTIFY", uri: uriIn(request.get("Contact")), from: request.get("To") + ";tag=" + sub.tag, to: request.get("From"), callID: request.callID, cseq: sub.cseq,
		lines: []string{"Event: reg", "Subscription-State: " + state, "Content-Type: application/reginfo+xml"}, body: body + "</reginfo>",
	}, func(answer *sip) {
		if answer != nil && answer.status == 481 {
			disowned()
		}
	}).exchange
}

// announce tells each subscription in turn of a revocation, the latest first, until a node owns to one.
func (r *registrar) announce(news *revocation, who *subscriber, b binding, subs []*subscription) {
	if last := len(subs) - 1; last >= 0 {
		news.exchange = r.notify(subs[last], who, b, "terminated", func() { r.announce(news, who, b, subs[:last]) })
	}
}

// revoke ends a normal registration that is at rest. Only an IPsec phone hears of it: the others go on as if they had it.
func (r *registrar) revoke(step Step, who *subscriber) {
	w, p := r.agent.w, who.phone
	b, bound := r.bindings[who]
	if !bound || p == nil || p.agent.pending > 0 {
		return
	}
	last, subs := who.lastNormal(forever), r.subscriptions[userIn(b.path[0])]
	if len(subs) == 0 || last.place.phone != p || !last.holds(w.now()) || !last.holds(w.now()-w.transit()) {
		return
	}
	for _, ended := range who.registrations {
		if !ended.emergency {
			ended.revoked = min(ended.revoked, w.now())
		}
	}
	if p.protection != nil {
		p.protection.expires = w.now()
		p.lapse(p.protection)
	}
	delete(r.bindings, who)
	news := &revocation{callID: step.callID(), registration: last}
	who.revocations = append(who.revocations, news)
	r.announce(news, who, b, subs)
}

package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

func (w *world) buildCore() {
	w.limp()
	for i := range w.setup.PCRFs {
		w.pcrfs = append(w.pcrfs, newPCRF(w, i))
	}
	for _, i := range w.setup.nextHops() {
		w.ecscfs = append(w.ecscfs, w.newECSCF(i))
	}
	w.registrar = &registrar{bindings: map[*subscriber]binding{}, subscriptions: map[string][]*subscription{}}
	w.registrar.agent = w.newAgent("S-CSCF", transport.Core, coreAddress(10), w.registrar.serve)
	w.registrar.agent.listensOnTCP = true
	refuse := func(s *server) { s.respond(403, "") }
	w.psap = w.newAgent("PSAP", transport.Core, coreAddress(11), refuse)
	w.transferee = w.newAgent("transferee", transport.Core, coreAddress(12), refuse)
	w.stranger = w.newAgent("stranger", transport.Core, coreAddress(50), refuse)
}

// lastHeard returns the subscriber's latest attempt that a PSAP has an identity for, or nil.
func (s *subscriber) lastHeard() *attempt {
	for _, a := range slices.Backward(s.attempts) {
		if len(a.identities()) > 0 {
			return a
		}
	}
	return nil
}

// callBack dials any of the identities that were asserted.
func (w *world) callBack(step Step, s *subscriber) {
	a := s.lastHeard()
	if a == nil {
		return
	}
	identities := a.identities()
	uri := identities[step.ID%len(identities)]
	b := &callback{attempt: a, uri: uri, call: w.newCall(step)}
	if s.phone != nil {
		b.place = s.phone.place
	}
	dialled := uri
	if digits, isNumber := strings.CutPrefix(uri, "tel:+"); isNumber && w.dice.on("spelling").nth(step.ID).oneIn(3) {
		dialled = [...]string{"sip:00" + digits + "@example.org;user=phone", "tel:" + digits[2:] + ";phone-context=+" + digits[:2]}[step.ID%2]
		w.saw(callbackInOtherForm)
	}
	b.call.place(w.psap, draft{
		uri: dialled, from: "<sip:psap@example.org>;tag=caller", to: "<" + uri + ">",
		lines: []string{"Contact: <" + w.psap.contactURI(w.psap.user, false) + ">", "Priority: psap-callback"},
	})
	w.facts.callbacks = append(w.facts.callbacks, b)
}

// secretKey is CK and IK, which no phone may be sent.
const secretKey = "00112233445566778899aabbccddeeff"

// registrar is the I-CSCF and the S-CSCF of the home subscribers, and whomever they call.
type registrar struct {
	agent         *agent
	bindings      map[*subscriber]binding // the normal ones
	subscriptions map[string][]*subscription
}

type binding struct {
	contact string
	path    []string
	expires time.Duration
}

func (r *registrar) serve(s *server) {
	switch s.request.method {
	case "REGISTER":
		r.register(s)
	case "INVITE":
		r.agent.w.facts.calls[s.request.callID].ring(s, nil)
	case "SUBSCRIBE":
		r.subscribe(s)
	default:
		s.respond(200, "")
	}
}

func (r *registrar) register(s *server) {
	w, request := r.agent.w, s.request
	who, contact, credentials := w.facts.owners[uriIn(request.get("To"))], request.get("Contact"), request.get("Authorization")
	challenge, proved := `WWW-Authenticate: Digest realm="`+homeDomain+`", nonce="proof"`, strings.Contains(credentials, `response="proof"`)
	if who.habit == byIPsec {
		challenge += `, algorithm=AKAv1-MD5, ck="` + secretKey + `", ik="` + secretKey + `"`
		proved = proved && strings.Contains(credentials, `integrity-protected="yes"`)
	}
	if !proved {
		s.respond(401, "", challenge)
		return
	}
	if !strings.Contains(uriIn(contact), ";sos") {
		r.bindings[who] = binding{uriIn(contact), request.list("Path"), w.now() + registrationExpiry}
	}
	s.respond(200, "", append(listField("Path", request.list("Path")),
		fmt.Sprintf("Contact: %s;expires=%d", contact, registrationExpiry/time.Second),
		"Service-Route: <sip:orig@"+r.agent.listener().String()+";lr>",
		"P-Associated-URI: <"+who.numberURI()+">, <"+who.telURI()+">")...)
}

// terminate sends a request along the Path of a subscriber's registration.
func (r *registrar) terminate(step Step, s *subscriber) {
	a, b := r.agent, r.bindings[s]
	if b.expires < a.w.now() {
		return
	}
	d := draft{uri: b.contact, from: "<sip:friend@" + homeDomain + ">;tag=caller", to: "<" + s.numberURI() + ">", lines: listField("Route", b.path)}
	var e *exchange
	if step.Action == ReceiveText {
		e = a.request(text(d, step), func(*sip) {}).exchange
	} else {
		d.lines = append(d.lines, "Contact: <"+a.contactURI(a.user, false)+">")
		e = a.w.newCall(step).place(a, d)
	}
	a.w.facts.terminating = append(a.w.facts.terminating, terminating{s, e})
}

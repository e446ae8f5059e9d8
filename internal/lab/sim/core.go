package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

const trustedCore = "127.0.0.0/28"

func coreAddress(n int) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, byte(n)}), 5070)
}

func (w *world) buildCore() {
	for i := range w.setup.ECSCFs {
		e := &ecscf{index: i}
		e.agent = w.newAgent(ecscfName(i), transport.Core, coreAddress(2+i), e.serve)
		e.agent.listensOnTCP = true
		w.ecscfs = append(w.ecscfs, e)
	}
	w.registrar = &registrar{bindings: map[*subscriber]binding{}}
	w.registrar.agent = w.newAgent("S-CSCF", transport.Core, coreAddress(10), w.registrar.serve)
	w.registrar.agent.listensOnTCP = true
	refuse := func(s *server) { s.respond(403, "") }
	w.psap = w.newAgent("PSAP", transport.Core, coreAddress(11), refuse)
	w.stranger = w.newAgent("stranger", transport.Core, coreAddress(50), refuse)
}

// ecscf is an E-CSCF and the PSAP behind it. Its death costs the calls that ring, and not the PSAP's dialogs.
type ecscf struct {
	index int
	agent *agent
}

func ecscfName(i int) string { return fmt.Sprint("E-CSCF", i+1) }

func (e *ecscf) serve(s *server) {
	a := e.agent
	c := a.w.facts.calls[s.request.callID]
	switch {
	case a.trouble == ECSCFRefuses:
		s.respond(503, "")
	case s.request.method != "INVITE":
		s.respond(200, "")
	case a.w.setup.RecordRoute:
		c.ring(s, []string{"<sip:" + a.listener().String() + ";lr>"})
	default:
		c.ring(s, nil)
	}
}

func (e *ecscf) suffer(step Step) {
	a := e.agent
	a.trouble = step.Action
	if step.Action == ECSCFDead {
		a.forget()
		a.closeConnections()
	}
	a.after(step.For, func() {
		a.w.noteText(a.name + " is well")
		a.trouble = ""
		if step.Action == ECSCFHangs {
			a.closeConnections()
		}
	})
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
	b.call.place(w.psap, draft{
		uri: uri, from: "<sip:psap@example.org>;tag=caller", to: "<" + uri + ">",
		lines: []string{"Contact: <" + w.psap.contactURI(w.psap.user) + ">", "Priority: psap-callback"},
	})
	w.facts.callbacks = append(w.facts.callbacks, b)
}

// registrar is the I-CSCF and the S-CSCF of the home subscribers, and whomever they call.
type registrar struct {
	agent    *agent
	bindings map[*subscriber]binding // the normal ones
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
		s.respond(200, "", "Expires: 600000")
	default:
		s.respond(200, "")
	}
}

func (r *registrar) register(s *server) {
	w, request := r.agent.w, s.request
	if !strings.Contains(request.get("Authorization"), `response="proof"`) {
		s.respond(401, "", `WWW-Authenticate: Digest realm="`+homeDomain+`", nonce="proof"`)
		return
	}
	who, contact := w.facts.owners[uriIn(request.get("To"))], request.get("Contact")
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
		d.lines = append(d.lines, "Contact: <"+a.contactURI(a.user)+">")
		e = a.w.newCall(step).place(a, d)
	}
	a.w.facts.terminating = append(a.w.facts.terminating, terminating{s, e})
}

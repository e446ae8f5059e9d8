package proxy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	sosURN      = "urn:service:sos"
	psapContact = "Contact: <sip:psap@127.0.0.2:5070>"
)

// compose joins lines into a message. A field replaces a default of the same
// name, and a line that starts with a line feed is the body.
func compose(start string, defaults []string, fields ...string) string {
	var body string
	lines := slices.DeleteFunc(slices.Clone(defaults), func(line string) bool {
		name, _, _ := strings.Cut(line, ":")
		return slices.ContainsFunc(fields, func(f string) bool { return strings.HasPrefix(f, name+":") })
	})
	for _, f := range fields {
		if rest, isBody := strings.CutPrefix(f, "\n"); isBody {
			body = rest
		} else if !strings.HasSuffix(f, ":") {
			lines = append(lines, f)
		}
	}
	return fmt.Sprintf("%s\r\n%s\r\nContent-Length: %d\r\n\r\n%s", start, strings.Join(lines, "\r\n"), len(body), body)
}

func (p *party) request(method, uri string, fields ...string) string {
	via := p.via()
	return compose(method+" "+uri+" SIP/2.0", []string{
		via, "Max-Forwards: 70", fmt.Sprintf("From: <sip:anonymous@anonymous.invalid>;tag=from%d", p.w.serial), "To: <" + uri + ">",
		fmt.Sprintf("Call-ID: call%d", p.w.serial), "CSeq: 1 " + method, "Contact: <sip:" + p.addr.String() + ">",
	}, fields...)
}

func instance(p *party, uriParams string, imei identity.IMEI) string {
	return fmt.Sprintf(`Contact: <sip:%s%s>;+sip.instance="<%s>"`, p.addr, uriParams, imei.URN())
}

func (p *party) register(s identity.Subscriber, fields ...string) string {
	impu := "<" + s.IMSI.URI("99970") + ">"
	defaults := []string{"From: " + impu + ";tag=r", "To: " + impu, instance(p, ";sos", s.IMEI)}
	if slices.ContainsFunc(fields, func(f string) bool { return strings.HasPrefix(f, "Contact:") }) {
		defaults = defaults[:2]
	}
	return p.request("REGISTER", "sip:ims.mnc070.mcc999.3gppnetwork.org", append(defaults, fields...)...)
}

func (r received) reply(status, tag string, fields ...string) string {
	to := r.Get(message.To)
	if r.ToTag == "" && tag != "" {
		to += ";tag=" + tag
	}
	defaults := []string{"Via: " + r.all(message.Via), "From: " + r.Get(message.From), "To: " + to, "Call-ID: " + r.CallID, "CSeq: " + r.Get(message.CSeq)}
	if r.Has(message.RecordRoute) {
		defaults = append(defaults, "Record-Route: "+r.all(message.RecordRoute))
	}
	return compose("SIP/2.0 "+status, defaults, fields...)
}

// sameBranch returns the CANCEL of an INVITE, or the ACK for its failure.
func sameBranch(method, invite string, fields ...string) string {
	m, _ := message.Parse([]byte(invite))
	return compose(method+" "+m.URI+" SIP/2.0", []string{
		"Via: " + m.Get(message.Via), "Max-Forwards: 70", "From: " + m.Get(message.From), "To: " + m.Get(message.To),
		"Call-ID: " + m.CallID, fmt.Sprintf("CSeq: %d %s", m.CSeq, method),
	}, fields...)
}

// end is one end of a dialog, as RFC 3261 section 12 has a user agent keep it.
type end struct {
	*party
	callID, local, remote, target string
	routes                        []string
	cseq                          int
}

func (p *party) callerEnd(res received) *end {
	routes := slices.Collect(res.Values(message.RecordRoute))
	slices.Reverse(routes)
	return &end{p, res.CallID, res.Get(message.From), res.Get(message.To), message.ParseAddress(res.Get(message.Contact)).URI, routes, int(res.CSeq)}
}

func (p *party) calleeEnd(req received, tag string) *end {
	return &end{
		p, req.CallID, req.Get(message.To) + ";tag=" + tag, req.Get(message.From),
		message.ParseAddress(req.Get(message.Contact)).URI, slices.Collect(req.Values(message.RecordRoute)), 100,
	}
}

func (e *end) request(method string, fields ...string) string {
	if method != "ACK" {
		e.cseq++
	}
	return compose(method+" "+e.target+" SIP/2.0", []string{
		e.via(), "Max-Forwards: 70", "Route: " + strings.Join(e.routes, ", "), "From: " + e.local, "To: " + e.remote,
		"Call-ID: " + e.callID, fmt.Sprintf("CSeq: %d %s", e.cseq, method),
	}, fields...)
}

// exchange sends a request to the other end, which answers 200. It returns what each received.
func (e *end) exchange(other *end, method string, fields ...string) (req, res received) {
	e.w.t.Helper()
	e.send(e.request(method, fields...))
	if method == "INVITE" {
		e.expect("100")
	}
	req = other.expect(method)
	other.send(req.reply("200 OK", ""))
	return req, e.expect("200")
}

// established is a call that was answered and acknowledged.
type established struct {
	invite, answer received
	phone, psap    *end
}

// dial sends an emergency INVITE, and returns it as the E-CSCF gets it.
func (w *world) dial(phone *party, fields ...string) received {
	w.t.Helper()
	phone.send(phone.request("INVITE", sosURN, fields...))
	phone.expect("100")
	return w.ecscf.expect("INVITE")
}

func (w *world) answer(phone *party, invite received, fields ...string) established {
	w.t.Helper()
	w.ecscf.send(invite.reply("200 OK", "psap", append([]string{psapContact}, fields...)...))
	c := established{invite: invite, answer: phone.expect("200"), psap: w.ecscf.calleeEnd(invite, "psap")}
	c.phone = phone.callerEnd(c.answer)
	phone.send(c.phone.request("ACK"))
	w.ecscf.expect("ACK")
	return c
}

func (w *world) call(phone *party, fields ...string) established {
	w.t.Helper()
	return w.answer(phone, w.dial(phone, fields...))
}

// callAndHangUp returns the INVITE that the E-CSCF got.
func (w *world) callAndHangUp(phone *party, fields ...string) received {
	w.t.Helper()
	c := w.call(phone, fields...)
	c.phone.exchange(c.psap, "BYE")
	return c.invite
}

// callBack sends a callback from the E-CSCF's address, and takes its 100.
func (w *world) callBack(uri string, fields ...string) string {
	w.t.Helper()
	invite := w.ecscf.send(w.ecscf.request("INVITE", uri, append([]string{psapContact}, fields...)...))
	w.ecscf.expect("100")
	return invite
}

// expectFailure takes a failure response to an INVITE, and acknowledges it.
func (p *party) expectFailure(status, invite string) received {
	p.w.t.Helper()
	res := p.expect(status)
	p.send(sameBranch("ACK", invite, "To: "+res.Get(message.To)))
	return res
}

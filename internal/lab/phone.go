package lab

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/lis"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// DefaultCell is in the test network 001-01: tracking area 1, cell 0x101.
const DefaultCell = "0010100010000101"

// unreadEvents is how many calls and hang-ups a phone keeps for its user.
const unreadEvents = 8

// PhoneOptions shape a phone.
type PhoneOptions struct {
	Addr, PCSCF netip.AddrPort
	Protocol    transport.Protocol // UDP unless it is TCP
	SIM         identity.Subscriber
	Cell        string            // a utran-cell-id-3gpp of E-UTRAN or NR; DefaultCell if empty
	Text        bool              // offer real-time text in place of voice
	Position    location.Position // if it has a point, calls carry it
	Tap         Tap
}

// Phone is a handset on an emergency connection.
type Phone struct {
	agent *agent
	// Calls gets each call that the phone has answered.
	Calls chan *Call
	// Hangups gets the Call-ID of each call that the other side ends.
	Hangups chan string

	sim        identity.Subscriber
	pcscf      netip.AddrPort
	access     string // its P-Access-Network-Info field
	position   location.Position
	registered string // the identity that a registration gave it
}

// NewPhone returns a voice phone on UDP at addr, whose SIM and device have these identities.
func NewPhone(addr, pcscf netip.AddrPort, sim identity.Subscriber, tap Tap) (*Phone, error) {
	return StartPhone(PhoneOptions{Addr: addr, PCSCF: pcscf, SIM: sim, Tap: tap})
}

// StartPhone returns a phone that listens, and has sent nothing yet.
func StartPhone(o PhoneOptions) (*Phone, error) {
	a, err := newAgent("phone")
	if err != nil {
		return nil, err
	}
	p := &Phone{
		agent: a, sim: o.SIM, pcscf: o.PCSCF, position: o.Position, access: accessNetwork(cmp.Or(o.Cell, DefaultCell)),
		Calls: make(chan *Call, unreadEvents), Hangups: make(chan string, unreadEvents),
	}
	a.text = o.Text
	a.onCall = func(c *Call) {
		c.next = o.PCSCF
		offer(p.Calls, c)
	}
	a.onBye = func(req *sip.Request) {
		if id := req.CallID(); id != nil {
			offer(p.Hangups, id.Value())
		}
	}
	if o.Protocol == transport.TCP {
		a.connect = (&uplink{agent: a, to: o.PCSCF, tap: o.Tap}).connect
	}
	if _, err := a.listen(cmp.Or(o.Protocol, transport.UDP), o.Addr, o.Tap); err != nil {
		a.Close()
		return nil, err
	}
	return p, nil
}

func offer[T any](events chan<- T, event T) {
	select {
	case events <- event:
	default:
	}
}

// The length of a cell identity tells its radio (TS 24.229 7.2A.4.3).
func accessNetwork(cell string) string {
	radio := "3GPP-E-UTRAN-FDD"
	if len(cell) >= 20 {
		radio = "3GPP-NR-FDD"
	}
	return "P-Access-Network-Info: " + radio + ";utran-cell-id-3gpp=" + cell
}

func (p *Phone) contact(uriParams string) string {
	return "Contact: <" + p.agent.contactURI() + uriParams + `>;+sip.instance="<` + p.sim.IMEI.URN() + `>"`
}

// Register sends an emergency REGISTER: with security agreement, as a phone first does, or in the GIBA form.
func (p *Phone) Register(ctx context.Context, secAgree bool) (*sip.Response, error) {
	return p.register(ctx, ";sos", secAgree)
}

// RegisterNormally sends a REGISTER that is no emergency, in the GIBA form.
func (p *Phone) RegisterNormally(ctx context.Context) (*sip.Response, error) {
	return p.register(ctx, "", false)
}

func (p *Phone) register(ctx context.Context, uriParams string, secAgree bool) (*sip.Response, error) {
	uri, domain := p.sim.NAI.URI(), p.sim.NAI.Realm()
	if imsi := p.sim.IMSI; imsi != "" {
		uri, domain = imsi.URI(imsi.Home(nil)), imsi.Home(nil).Domain()
	}
	impu := "<" + uri + ">"
	fields := []string{p.contact(uriParams), "Expires: 600000", "Supported: path", p.access}
	if secAgree {
		fields = append(fields, "Require: sec-agree", "Proxy-Require: sec-agree",
			`Authorization: Digest username="`+uri[len("sip:"):]+`",realm="`+domain+`",uri="sip:`+domain+`",nonce="",response=""`,
			"Security-Client: ipsec-3gpp;alg=hmac-sha-1-96;ealg=null;spi-c=1001;spi-s=1002;port-c=6201;port-s=6200")
	}
	req, err := newRequest(sip.REGISTER, "sip:"+domain, impu, impu, fields...)
	if err != nil {
		return nil, err
	}
	res, err := p.agent.do(ctx, req, p.pcscf)
	if err == nil {
		p.registered = uri
		if identities := Values(res, "P-Associated-URI"); len(identities) > 0 && usable(identities[0]) {
			p.registered = identities[0]
		}
	}
	return res, err
}

// usable reports whether a URI from the network can stand in the phone's From.
func usable(uri string) bool {
	_, ok := message.ParseURI(uri)
	return ok && sip.ParseUri(uri, new(sip.Uri)) == nil
}

// Call dials a URI, anonymously unless the phone has registered. If ctx ends first, it cancels the call.
func (p *Phone) Call(ctx context.Context, uri string) (*Call, error) {
	from, fields := `"Anonymous" <sip:anonymous@anonymous.invalid>`, []string{p.contact(""), p.access}
	if p.registered != "" {
		from = "<" + p.registered + ">"
		fields = append(fields, "P-Preferred-Identity: "+from)
	}
	invite, err := newRequest(sip.INVITE, uri, from, "<"+uri+">", fields...)
	if err != nil {
		return nil, err
	}
	if p.position.HasPoint {
		p.addPosition(invite)
	}
	return p.agent.call(ctx, invite, p.pcscf)
}

// addPosition gives a request its offer, and the phone's position by value (RFC 6442).
func (p *Phone) addPosition(invite *sip.Request) {
	const id = "position@phone.invalid"
	pidf := lis.PIDF("phone.invalid", lis.Fix{Source: lis.Phone, Time: time.Now(), Position: p.position})
	invite.AppendHeader(sip.NewHeader("Geolocation", "<cid:"+id+">"))
	invite.AppendHeader(sip.NewHeader("Geolocation-Routing", "yes"))
	invite.AppendHeader(sip.NewHeader("Content-Type", "multipart/mixed;boundary=part"))
	invite.SetBody(fmt.Appendf(nil, "--part\r\nContent-Type: application/sdp\r\n\r\n%s\r\n"+
		"--part\r\nContent-Type: application/pidf+xml\r\nContent-ID: <%s>\r\n\r\n%s\r\n--part--\r\n", p.agent.sdp(), id, pidf))
}

// Addr returns where the phone listens.
func (p *Phone) Addr() netip.AddrPort { return p.agent.Addr() }

// Close stops the phone.
func (p *Phone) Close() { p.agent.Close() }

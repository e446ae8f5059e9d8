package lab

import (
	"context"
	"net/netip"

	"github.com/emiago/sipgo/sip"

	"github.com/pcscf/pcscf/internal/identity"
	"github.com/pcscf/pcscf/internal/transport"
)

const accessNetwork = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010000101"

// Phone is a handset on an emergency connection.
type Phone struct {
	*agent
	// Hangups gets a value when a caller ends a call to the phone.
	Hangups chan struct{}

	sim        identity.Subscriber
	pcscf      netip.AddrPort
	registered string // the identity that a registration gave it
}

// NewPhone returns a phone at addr whose SIM and device have these identities.
func NewPhone(addr, pcscf netip.AddrPort, sim identity.Subscriber, tap Tap) (*Phone, error) {
	a, err := newAgent("phone")
	if err != nil {
		return nil, err
	}
	p := &Phone{agent: a, sim: sim, pcscf: pcscf, Hangups: make(chan struct{}, 1)}
	a.onBye = func(*sip.Request) {
		select {
		case p.Hangups <- struct{}{}:
		default:
		}
	}
	if _, err := a.listen(transport.UDP, addr, tap); err != nil {
		a.Close()
		return nil, err
	}
	return p, nil
}

func (p *Phone) contact(uriParams string) string {
	return "Contact: <" + p.contactURI() + uriParams + `>;+sip.instance="<` + p.sim.IMEI.URN() + `>"`
}

// Register sends an emergency REGISTER: with security agreement, as a phone first does, or in the GIBA form.
func (p *Phone) Register(ctx context.Context, secAgree bool) (*sip.Response, error) {
	home := p.sim.IMSI.Home(nil)
	impu := "<" + p.sim.IMSI.URI(home) + ">"
	fields := []string{p.contact(";sos"), "Expires: 600000", "Supported: path", accessNetwork}
	if secAgree {
		fields = append(fields, "Require: sec-agree", "Proxy-Require: sec-agree",
			`Authorization: Digest username="`+string(p.sim.IMSI)+"@"+home.Domain()+`",realm="`+home.Domain()+`",uri="sip:`+home.Domain()+`",nonce="",response=""`,
			"Security-Client: ipsec-3gpp;alg=hmac-sha-1-96;ealg=null;spi-c=1001;spi-s=1002;port-c=6201;port-s=6200")
	}
	req, err := newRequest(sip.REGISTER, "sip:"+home.Domain(), impu, impu, fields...)
	if err != nil {
		return nil, err
	}
	res, err := p.do(ctx, req, p.pcscf)
	if err == nil {
		if identities := Values(res, "P-Associated-URI"); len(identities) > 0 {
			p.registered = identities[0]
		}
	}
	return res, err
}

// Call dials a URI, anonymously unless the phone has registered.
func (p *Phone) Call(ctx context.Context, uri string) (*Call, error) {
	from, fields := `"Anonymous" <sip:anonymous@anonymous.invalid>`, []string{p.contact(""), accessNetwork}
	if p.registered != "" {
		from = "<" + p.registered + ">"
		fields = append(fields, "P-Preferred-Identity: "+from)
	}
	invite, err := newRequest(sip.INVITE, uri, from, "<"+uri+">", fields...)
	if err != nil {
		return nil, err
	}
	return p.call(ctx, invite, p.pcscf)
}

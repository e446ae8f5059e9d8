package home

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// refusalLinger is how long a failed association stays, to carry the refusal.
const refusalLinger = 2 * time.Second

// agreement is the security side of a REGISTER (RFC 3329, TS 33.203 7.2).
type agreement struct {
	carrier *ipsec.Association // that brought the request, if one did
	next    *ipsec.Association // that a challenge would set up, if the phone offers one
	keys    *secagree.Keys     // of that challenge
}

// negotiate checks the request's credentials and its offer, or returns its refusal.
func (r *registration) negotiate(req *message.Message) *message.Message {
	p := r.procedures
	if a, ok := p.Network.Association(r.flow); ok {
		r.agreement.carrier = &a
	}
	for line := range req.Lines(message.Authorization) {
		auth, ok := message.ParseAuth(line)
		user := auth.Get("username")
		if !ok || auth.Count("username") > 1 || len(user) > 256 || r.binding.Private != "" && user != r.binding.Private {
			return r.relay.Reply(message.BadRequest).Because("bad Authorization")
		}
		r.binding.Private = strings.Clone(user)
	}
	required := req.Lists(message.Require, "sec-agree") || req.Lists(message.ProxyRequire, "sec-agree")
	switch {
	case r.flow.Protected:
		if refusal := r.verify(req); refusal != nil || !req.Has(message.SecurityClient) {
			return refusal
		}
	case p.Network.IPsec == nil && required:
		res := r.relay.Reply(message.BadExtension)
		res.Add(message.Unsupported, "sec-agree")
		return res
	case p.Network.IPsec == nil || !required && !req.Has(message.SecurityClient):
		return nil
	}
	offer, err := secagree.Choose(req.Values(message.SecurityClient), p.Suites)
	switch {
	case errors.Is(err, secagree.ErrMalformed):
		return r.relay.Reply(message.BadRequest).Because(err.Error())
	case err != nil:
		return r.requireAgreement(err.Error())
	}
	r.agreement.next = &ipsec.Association{
		Suite: offer.Suite, Local: r.flow.Local.Addr(), Remote: r.flow.Remote.Addr(), Phone: offer.End,
		User: r.binding.Private, Emergency: r.emergency != nil, Offered: secagree.DigestOf(req.Values(message.SecurityClient)),
	}
	return nil
}

// verify checks that nobody has altered the agreement, which went unprotected.
func (r *registration) verify(req *message.Message) *message.Message {
	switch a := r.agreement.carrier; {
	case a == nil:
		return r.relay.Reply(message.Forbidden).Because("the association has ended")
	case secagree.DigestOf(req.Values(message.SecurityVerify)) != secagree.DigestOf(slices.Values([]string{a.SecurityServer()})):
		return r.requireAgreement("Security-Verify is not the Security-Server that was sent")
	case !a.Established && secagree.DigestOf(req.Values(message.SecurityClient)) != a.Offered:
		return r.requireAgreement("Security-Client has changed")
	case a.User != r.binding.Private:
		return r.relay.Reply(message.Forbidden).Because("not the user that was challenged")
	case namesOtherAddress(req.Via.Host, a.Remote): // TS 33.203 7.1 rule 2
		return r.relay.Reply(message.Forbidden).Because("the Via is not that of this association")
	case a.Emergency && r.emergency == nil:
		return r.relay.Reply(message.Forbidden).Because("emergency requests only")
	}
	return nil
}

func namesOtherAddress(host string, own netip.Addr) bool {
	addr, err := netip.ParseAddr(host)
	return err == nil && addr.Unmap() != own
}

func (r *registration) requireAgreement(cause string) *message.Message {
	res := r.relay.Reply(message.SecurityAgreementRequired).Because(cause)
	if r.agreement.carrier != nil {
		res.Add(message.SecurityServer, r.agreement.carrier.SecurityServer())
		return res
	}
	for _, suite := range r.procedures.Suites {
		res.Add(message.SecurityServer, suite.String())
	}
	return res
}

// markIntegrity tells the registrar how far it can trust the request, whatever the phone wrote (TS 24.229 7.2A.2).
func (r *registration) markIntegrity(req *message.Message) {
	var lines []string
	for line := range req.Lines(message.Authorization) {
		auth, _ := message.ParseAuth(line)
		lines = append(lines, auth.With("integrity-protected", r.integrity(auth, req)).String())
	}
	req.Set(message.Authorization, lines...)
}

func (r *registration) integrity(auth message.Auth, req *message.Message) string {
	answers := auth.Get("response") != ""
	switch {
	case r.agreement.carrier != nil && (r.agreement.carrier.Established || answers):
		return "yes"
	case r.agreement.carrier != nil || !answers || req.Has(message.SecurityClient) || strings.HasPrefix(strings.ToUpper(auth.Get("algorithm")), "AKA"):
		return "no"
	case r.flow.Protocol == transport.TLS:
		return "tls-pending"
	}
	return "ip-assoc-pending" // never "-yes": an address can change hands, so the registrar must check the digest
}

// Preview implements relay.Finisher. It takes the keys of a challenge before they are screened out.
func (r *registration) Preview(res *message.Message) {
	r.agreement.keys = nil
	if res.Status == message.Unauthorized && r.agreement.next != nil {
		if keys, ok := secagree.KeysIn(res); ok {
			r.agreement.keys = &keys
		}
	}
}

// Finish implements relay.Finisher. A challenge leaves only once the kernel can take its answer.
func (r *registration) Finish(res *message.Message, send func(*message.Message)) {
	p := r.procedures
	fail := func(status message.Status, cause string, err error) {
		p.Log.Warn("no IPsec association is set up", "source", r.flow.Remote, "cause", err)
		send(r.unlessStranded(r.relay.Reply(status).Because(cause)))
	}
	switch {
	case res.Status != message.Unauthorized || r.agreement.next == nil:
		send(res)
	case r.agreement.keys == nil && r.agreement.carrier != nil && r.agreement.carrier.Phone == r.agreement.next.Phone: // it goes on with the one that it has
		res.Add(message.SecurityServer, r.agreement.carrier.SecurityServer())
		send(res)
	case r.agreement.keys == nil:
		fail(message.ServerInternalError, "the challenge has no keys", errors.New("the 401 has no CK and IK"))
	default:
		p.Network.IPsec.Add(*r.agreement.next, *r.agreement.keys, r.flow, func(a ipsec.Association, err error) {
			p.Shard.Post(func() {
				if err != nil {
					fail(message.ServiceUnavailable, "no association can be set up", err)
					return
				}
				res.Add(message.SecurityServer, a.SecurityServer())
				send(res)
			})
		})
		r.agreement.keys = nil
	}
}

// establish returns the node's SPI of the association that carried the request, or zero.
func (r *registration) establish(expiry time.Duration) uint32 {
	a := r.agreement.carrier
	if a == nil {
		return 0
	}
	a.Established = r.procedures.Network.IPsec.Establish(*a, expiry)
	return a.Node.SPIServer
}

// abandonAssociation ends a temporary association whose registration has not succeeded.
func (r *registration) abandonAssociation(status message.Status) {
	if a := r.agreement.carrier; a != nil && !a.Established && status != message.IntervalTooBrief {
		r.procedures.Network.IPsec.Retire(r.phone(), refusalLinger, func(o ipsec.Association) bool { return o.Node == a.Node && !o.Established })
	}
}

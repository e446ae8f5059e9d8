package proxy

import (
	"errors"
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
	s, server := r.shard, r.relay.server
	if a, ok := s.association(r.flow); ok {
		r.carrier = &a
	}
	for line := range req.Lines(message.Authorization) {
		auth, ok := message.ParseAuth(line)
		user := auth.Get("username")
		if !ok || auth.Count("username") > 1 || len(user) > 256 || r.binding.Private != "" && user != r.binding.Private {
			return server.Reply(message.BadRequest).Because("bad Authorization")
		}
		r.binding.Private = strings.Clone(user)
	}
	required := req.Lists(message.Require, "sec-agree") || req.Lists(message.ProxyRequire, "sec-agree")
	switch {
	case r.flow.Protected:
		if refusal := r.verify(req); refusal != nil || !req.Has(message.SecurityClient) {
			return refusal
		}
	case s.ipsec == nil && required:
		res := server.Reply(message.BadExtension)
		res.Add(message.Unsupported, "sec-agree")
		return res
	case s.ipsec == nil || !required && !req.Has(message.SecurityClient):
		return nil
	}
	offer, err := secagree.Choose(req.Values(message.SecurityClient), s.suites)
	switch {
	case errors.Is(err, secagree.ErrMalformed):
		return server.Reply(message.BadRequest).Because(err.Error())
	case err != nil:
		return r.requireAgreement(err.Error())
	}
	r.next = &ipsec.Association{
		Suite: offer.Suite, Local: r.flow.Local.Addr(), Remote: r.flow.Remote.Addr(), Phone: offer.End,
		User: r.binding.Private, Emergency: r.sos != nil, Offered: secagree.DigestOf(req.Values(message.SecurityClient)),
	}
	return nil
}

// verify checks that nobody has altered the agreement, which went unprotected.
func (r *registration) verify(req *message.Message) *message.Message {
	switch a := r.carrier; {
	case a == nil:
		return r.relay.server.Reply(message.Forbidden).Because("the association has ended")
	case secagree.DigestOf(req.Values(message.SecurityVerify)) != secagree.DigestOf(slices.Values([]string{a.SecurityServer()})):
		return r.requireAgreement("Security-Verify is not the Security-Server that was sent")
	case !a.Established && secagree.DigestOf(req.Values(message.SecurityClient)) != a.Offered:
		return r.requireAgreement("Security-Client has changed")
	case a.User != r.binding.Private:
		return r.relay.server.Reply(message.Forbidden).Because("not the user that was challenged")
	case a.Emergency && r.sos == nil:
		return r.relay.server.Reply(message.Forbidden).Because("emergency requests only")
	}
	return nil
}

func (r *registration) requireAgreement(cause string) *message.Message {
	res := r.relay.server.Reply(message.SecurityAgreementRequired).Because(cause)
	if r.carrier != nil {
		res.Add(message.SecurityServer, r.carrier.SecurityServer())
		return res
	}
	for _, suite := range r.shard.suites {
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
	case r.carrier != nil && (r.carrier.Established || answers):
		return "yes"
	case r.carrier != nil || !answers || req.Has(message.SecurityClient) || strings.HasPrefix(strings.ToUpper(auth.Get("algorithm")), "AKA"):
		return "no"
	case r.flow.Protocol == transport.TLS:
		return "tls-pending"
	}
	return "ip-assoc-pending" // never "-yes": an address can change hands, so the registrar must check the digest
}

// preview implements finisher. It takes the keys of a challenge before they are screened out.
func (r *registration) preview(res *message.Message) {
	if r.keys = nil; res.Status == message.Unauthorized && r.next != nil {
		if keys, ok := secagree.KeysIn(res); ok {
			r.keys = &keys
		}
	}
}

// finish implements finisher. A challenge leaves only once the kernel can take its answer.
func (r *registration) finish(res *message.Message, send func(*message.Message)) {
	s, server := r.shard, r.relay.server
	fail := func(status message.Status, cause string, err error) {
		s.log.Warn("no IPsec association is set up", "source", r.flow.Remote, "cause", err)
		if r.outcome = "refused"; r.sos != nil && !r.flow.Protected {
			send(r.asRoamer())
		} else {
			send(server.Reply(status).Because(cause))
		}
	}
	switch {
	case res.Status != message.Unauthorized || r.next == nil:
		send(res)
	case r.keys == nil:
		fail(message.ServerInternalError, "the challenge has no keys", errors.New("the 401 has no CK and IK"))
	default:
		s.ipsec.Add(*r.next, *r.keys, r.flow, func(a ipsec.Association, err error) {
			s.post(func() {
				switch {
				case errors.Is(err, ipsec.ErrConflict):
					fail(message.Forbidden, "the ports or SPIs are in use", err)
				case err != nil:
					fail(message.ServiceUnavailable, "no association can be set up", err)
				default:
					res.Add(message.SecurityServer, a.SecurityServer())
					send(res)
				}
			})
		})
		r.keys = nil
	}
}

func (r *registration) establish(expiry time.Duration) {
	if r.carrier != nil {
		r.carrier.Established = r.shard.ipsec.Establish(*r.carrier, expiry)
	}
}

// abandonAssociation ends a temporary association whose registration has not succeeded.
func (r *registration) abandonAssociation(status message.Status) {
	if a := r.carrier; a != nil && !a.Established && status != message.IntervalTooBrief {
		r.shard.ipsec.Retire(r.phone(), refusalLinger, func(o ipsec.Association) bool { return o.Node == a.Node && !o.Established })
	}
}

package sos

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// registration is an emergency REGISTER (Q.3647 9.1 steps 7 to 10). A home subscriber's
// goes to its registrar. A roamer's is answered here: there is no link to its home network.
type registration struct {
	procedures *Procedures
	relay      *relay.Relay
	flow       transport.Flow
	sos        emergency.Register

	inquiry *directory.Inquiry // until the directory has it
	network identity.Subscriber
}

// Register takes an emergency REGISTER.
func (p *Procedures) Register(req *message.Message, from transport.Flow, sos emergency.Register) {
	r := &registration{procedures: p, flow: from, sos: sos, relay: p.Gate.Admit(req, from, overload.EmergencyRegister)}
	if r.relay == nil {
		return
	}
	p.Records.Remember(from, sos.Identity)
	if !p.Directory.HasPolicy() {
		r.choose()
		return
	}
	callID := record.Bounded(req.CallID)
	r.inquiry = p.Directory.Inquire(from, func(a policy.Answer) {
		if a.Err != nil {
			p.Log.Warn("the PCRF gave no identity", "call_id", callID, "cause", a.Err)
		}
		p.Shard.Post(func() {
			r.network = a.Subscriber
			r.relay.Step(r.choose)
		})
	})
}

func (r *registration) phone() identity.Phone { return identity.PhoneAt(r.flow.Remote.Addr()) }

// choose decides who answers.
func (r *registration) choose() {
	p, settings := r.procedures, r.procedures.Settings.Load()
	switch {
	case !settings.ServesHome() || !settings.Config.HomePolicy().Owns(r.network, r.sos.Identity, settings.NetworkID):
		r.relay.Answer(r.AnswerHere())
	case r.sos.SecAgree || r.sos.Authorization:
		p.Home.RegisterEmergency(r.relay, r.flow, r.sos, r)
	default:
		diverted := func(ctx context.Context) (bool, error) { return p.Directory.Diverted(ctx, r.phone()), nil }
		relay.Await(r.relay, diverted, func(diverted bool, _ error) {
			if diverted {
				r.relay.Answer(r.AnswerHere())
			} else {
				p.Home.RegisterEmergency(r.relay, r.flow, r.sos, r)
			}
		})
	}
}

// Network implements home.Emergency.
func (r *registration) Network() identity.Subscriber { return r.network }

// TakeInquiry implements home.Emergency.
func (r *registration) TakeInquiry() *directory.Inquiry {
	taken := r.inquiry
	r.inquiry = nil
	return taken
}

// AnswerHere serves the phone as a roamer. It implements home.Emergency.
func (r *registration) AnswerHere() *message.Message {
	p, settings := r.procedures, r.procedures.Settings.Load()
	outcome := settings.Config.Policy().Decide(r.sos, r.network)
	p.Metrics.Registrations.WithLabelValues(string(outcome)).Inc()
	p.Log.Info("emergency registration", "call_id", record.Bounded(r.relay.Request().CallID), "outcome", string(outcome), "imsi", r.network.IMSI)
	if outcome == emergency.Registered {
		return r.accept()
	}
	r.TakeInquiry().Close()
	if outcome == emergency.UseGIBA && settings.ServesHome() {
		p.Directory.Divert(r.phone())
	}
	return r.refuse(outcome)
}

func (r *registration) refuse(outcome emergency.RegisterOutcome) *message.Message {
	path, reason := r.procedures.Gate.Rules.Path, "emergency registration is not possible here"
	res := r.relay.Reply(message.Forbidden)
	switch outcome {
	case emergency.Redirected:
		return edge.AlternativeService(r.relay.Reply(message.AlternativeService), path, "", reason, emergency.NoAction)
	case emergency.UseGIBA:
		res, reason = r.relay.Reply(message.BadExtension), "security agreement is not available to roamers"
		res.Add(message.Unsupported, "sec-agree")
	case emergency.Mismatch:
		reason = "the identity is not that of this connection"
	}
	res.Add(message.PAssertedIdentity, path)
	if r.procedures.Settings.Load().Config.Emergency.Anonymous {
		res.SetBody(emergency.ContentType, emergency.AlternativeService(reason, emergency.AnonymousEmergencyCall))
	}
	return res
}

func (r *registration) accept() *message.Message {
	p, config, network := r.procedures, r.procedures.Settings.Load().Config, r.network
	res := r.relay.Reply(message.OK)
	expiry := r.sos.Expiry(config.Emergency.RegistrationExpiry).Truncate(time.Second)
	if expiry == 0 {
		r.TakeInquiry().Close()
		p.Directory.DeregisterRoamer(r.phone())
		return res
	}
	var home identity.PLMN
	if network.IMSI != "" {
		home = cmp.Or(network.IMSI.HomeByDomain(r.sos.Identity.Host), network.IMSI.Home(config.Home.PLMNs))
	}
	registration := emergency.Registration{
		Subscriber: network,
		Home:       home.Public(),
		NID:        home.NID(),
		ID:         p.Directory.CallbackID(network, ""),
		Path:       p.Gate.Rules.Path,
		Flow:       r.flow,
	}
	if contact := message.ParseAddress(r.sos.Contact).URI; registry.Storable(contact) && message.URIOf(r.sos.Contact).IsSIP() {
		registration.Contact = strings.Clone(contact)
	}
	p.Directory.RegisterRoamer(registration, expiry, r.TakeInquiry())

	seconds, uris := strconv.Itoa(int(expiry.Seconds())), p.publicIdentities(registration.ID, network, home)
	res.Add(message.Contact, message.Without(r.sos.Contact, "expires")+";expires="+seconds)
	res.Add(message.Expires, seconds)
	res.Add(message.Path, registration.Path)
	res.Add(message.PAssociatedURI, registry.Asserted(uris[0], uris[1]))
	return res
}

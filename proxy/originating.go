package proxy

import (
	"cmp"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// originating is a registered phone's request that is no emergency (TS 24.229 5.2.6.3).
type originating struct {
	outgoing
	serviceRoute []string
	exempted     emergency.Service
	path         string
}

// originate takes an ordinary request. exempted is the emergency service of a private network's number, if it is one.
func (s *shard) originate(req *message.Message, from transport.Flow, exempted emergency.Service) {
	phone, class := identity.PhoneAt(from.Remote.Addr()), overload.Ordinary
	if exempted != "" || s.config.HomePolicy().ServiceSomewhere(req.URI) != "" {
		class = overload.Emergency
	} else if !s.registry.Shared() && len(s.registry.At(phone)) == 0 {
		s.refuse(req, from, message.Forbidden, unregistered, "not registered")
		return
	}
	o := &originating{exempted: exempted}
	if o.relay = s.admit(req, from, class, o); o.relay == nil {
		return
	}
	o.call = s.newCall(o.relay, from)
	s.bindingsOf(o.relay, phone, func(all registry.Bindings, err error) {
		switch b := all.Sender(req, from.Remote, func(b *registry.Binding) bool { return !b.Emergency && s.carries(from, b) }); {
		case b != nil:
			o.ordinary = true
			o.confirmHolder(b, "", func(holder identity.Subscriber, reused bool) { o.authorise(b, holder, reused) })
		case exempted != "": // there is no private network to send it to
			s.newAttempt(o.outgoing, exempted, true).begin()
		case err != nil:
			o.refuse("store_unavailable", message.ServiceUnavailable, "registration store unavailable")
		default:
			o.refuseUnregistered()
		}
	})
}

func (o *originating) refuseUnregistered() {
	o.shard.countRefusal(o.flow, unregistered, "not registered")
	o.refuse("unregistered", message.Forbidden, "not registered")
}

func (o *originating) refuse(outcome string, status message.Status, cause string) {
	o.outcome = outcome
	o.shard.recordRefusal(o.relay.server.Request, o.flow, status, cause) // it may be a visited network's emergency number
	o.relay.refuse(status, cause)
}

func (o *originating) authorise(b *registry.Binding, holder identity.Subscriber, reused bool) {
	s, req := o.shard, o.relay.server.Request
	// Without the PCRF's word, only the request itself shows that the address has not changed hands.
	switch doubtful := reused || s.pcrf != nil && !holder.Known() && !secure(b.Flow) && !b.Names(req); {
	case doubtful && o.exempted != "":
		o.session.close()
		o.ordinary, o.session = false, session{}
		s.newAttempt(o.outgoing, o.exempted, true).begin()
		return
	case doubtful:
		o.refuseUnregistered()
		return
	}
	if (req.Method == message.INVITE || req.Method == message.MESSAGE) && !s.isPrivate(req, o.flow) {
		if service := s.config.HomePolicy().ServiceAbroad(req.URI, o.servingNetwork()); service != "" {
			o.ordinary = false
			s.newAttempt(o.outgoing, service, true).authorise(caller{Caller: emergency.Identify(holder, nil, emergency.Claim{}), home: b})
			return
		}
	}
	sip, tel := b.Claimed(req)
	if sip == "" && tel == "" {
		sip = b.Identities[0]
	}
	var deadline time.Duration
	if o.serviceRoute, o.path = b.ServiceRoute, b.Path; o.exempted != "" {
		o.ordinary, deadline = false, s.timers.Now()+setupBudget/2
	}
	o.stamp(registry.Asserted(sip, tel), contactOf(req, o.flow))
	s.hopsAlong(b, func(hops []hop) { s.step(o.relay, func() { o.relay.forward(hops, deadline) }) })
}

// hopsAlong finds the first hop of a binding's Service-Route. If that cannot be reached, the registrar may know the way.
func (s *shard) hopsAlong(b *registry.Binding, then func([]hop)) {
	registrar, _ := nexthop.ParseTarget(b.Registrar)
	first := registrar
	if len(b.ServiceRoute) > 0 {
		first, _ = nexthop.ParseTarget(message.ParseAddress(b.ServiceRoute[0]).URI)
	}
	if hops := s.hopsTo(newTarget(first, "S-CSCF")); len(hops) > 0 {
		then(hops)
		return
	}
	s.awaitNames([]nexthop.Target{first, registrar}, hopPatience, func() { then(s.hopsTo(newTarget(first, "S-CSCF"), newTarget(registrar, "I-CSCF"))) })
}

func (o *originating) outbound(req *message.Message, to hop) {
	req.Set(message.Route, o.serviceRoute...)
	o.recordRoute(req, to)
}

func (o *originating) failsOver(status message.Status, _ hop) bool {
	return status == message.ServiceUnavailable
}
func (o *originating) hopFailed(hop, error) {}

func (o *originating) exhausted(err error) *message.Message {
	if o.outcome = "unreachable"; o.exempted != "" { // the phone then dials the URN, which is never exempt
		const reason = "the private network cannot be reached"
		o.shard.recordRefusal(o.relay.server.Request, o.flow, message.AlternativeService, reason)
		return alternativeService(o.relay.server, o.path, o.exempted, reason, emergency.NoAction)
	}
	return unanswerable(o.relay.server, err, message.ServerInternalError)
}

func (o *originating) ended(status message.Status) {
	o.shard.metrics.Ordinary.WithLabelValues("originating", cmp.Or(o.outcome, outcomeOf(status))).Inc()
	o.settled()
}

package home

import (
	"cmp"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// privateBudget is how long a private network may stay silent to its emergency number. The phone then needs time for the URN.
const privateBudget = 4 * time.Second

// originating is a registered phone's request that is no emergency (TS 24.229 5.2.6.3).
type originating struct {
	procedures *Procedures
	call       *call.Call
	relay      *relay.Relay
	outgoing   call.Outgoing

	serviceRoute []string
	exempted     emergency.Service
	path         string
	outcome      string // if the final status does not tell
}

// Originate takes an ordinary request. exempted is the emergency service of a private network's number, if it is one.
func (p *Procedures) Originate(req *message.Message, from transport.Flow, exempted emergency.Service) {
	phone, class := identity.PhoneAt(from.Remote.Addr()), overload.Ordinary
	if exempted != "" || p.Settings.Load().Config.HomePolicy().ServiceSomewhere(req.URI) != "" {
		class = overload.Emergency
	} else if !p.Directory.Shared() && len(p.Directory.BindingsAt(phone)) == 0 {
		p.Gate.Refuse(req, from, message.Forbidden, edge.Unregistered, "not registered")
		return
	}
	r := p.Gate.Admit(req, from, class)
	if r == nil {
		return
	}
	o := &originating{procedures: p, call: p.Calls.Begin(call.Originating, r, from), relay: r, exempted: exempted}
	r.Procedure = o
	missing := func() bool { return p.Directory.Candidate(req, from) == nil }
	p.catchUp(r, phone, directory.Bindings, p.lookAgain(r, phone, missing, o.confirm))
}

// confirm asks who holds the address, where a call needs a session anyway or nothing else vouches for the phone.
func (o *originating) confirm(err error) {
	p, req, flow := o.procedures, o.relay.Request(), o.call.Flow()
	b := p.Directory.Candidate(req, flow)
	switch {
	case b == nil && o.exempted == "" && err != nil:
		o.refuse("store_unavailable", message.ServiceUnavailable, "registration store unavailable")
	case b == nil || b.Flow.Protected && req.Method != message.INVITE:
		o.authorise()
	default:
		o.call.Ordinary = true
		o.call.Ask("", func(a policy.Answer) {
			if a.Outcome == policy.Unanswered && p.Directory.HasPolicy() {
				p.catchUp(o.relay, b.Phone(), directory.Evidence, func(error) { o.authorise() })
			} else {
				o.authorise()
			}
		})
	}
}

func (o *originating) authorise() {
	p, c, req := o.procedures, o.call, o.relay.Request()
	settings := p.Settings.Load()
	b := p.Directory.Sender(req, c.Flow(), c.Answer().Subscriber)
	var abroad emergency.Service
	if (req.Method == message.INVITE || req.Method == message.MESSAGE) && !settings.IsPrivate(req, c.Flow()) {
		abroad = settings.Config.HomePolicy().ServiceAbroad(req.URI, c.ServingNetwork())
	}
	switch {
	case b == nil && o.exempted != "": // there is no private network to send it to
		p.Escalate(c, o.exempted, nil)
	case b == nil:
		p.Gate.Rules.Count(c.Flow(), edge.Unregistered, "not registered")
		o.refuse("unregistered", message.Forbidden, "not registered")
	case abroad != "":
		p.Escalate(c, abroad, b)
	default:
		o.route(b)
	}
}

func (o *originating) refuse(outcome string, status message.Status, cause string) {
	o.outcome = outcome
	o.procedures.Records.Refused(o.relay.Request(), o.call.Flow(), status, cause) // it may be a visited network's emergency number
	o.relay.Refuse(status, cause)
}

func (o *originating) route(b *registry.Binding) {
	p, c := o.procedures, o.call
	sip, tel := b.Claimed(o.relay.Request())
	if sip == "" && tel == "" {
		sip = b.Identities[0]
	}
	var deadline time.Duration
	if o.exempted != "" {
		deadline = p.Shard.Timers.Now() + privateBudget
	}
	o.serviceRoute, o.path = b.ServiceRoute, b.Path
	c.Party, c.Ordinary = directory.PartyOf(b), o.exempted == ""
	o.outgoing = c.Stamp(registry.Asserted(sip, tel))
	p.hopsAlong(b, func(hops []relay.Hop) {
		o.relay.Step(func() { o.relay.Forward(relay.Plan{Hops: hops, Deadline: deadline}) })
	})
}

func (o *originating) Outbound(req *message.Message, to relay.Hop) {
	req.Set(message.Route, o.serviceRoute...)
	o.outgoing.RecordRoute(req, to)
}

func (o *originating) Inbound(res *message.Message, from relay.Hop) { o.outgoing.Returned(res, from) }

func (*originating) FailsOver(status message.Status, _ relay.Hop) bool {
	return status == message.ServiceUnavailable
}

func (*originating) HopFailed(relay.Hop, error) {}

func (o *originating) Setup(relay.Hop) call.Setup {
	return call.Setup{Path: o.path, Service: o.exempted}
}

func (o *originating) Exhausted(cause error) *message.Message {
	o.outcome = "unreachable"
	if o.exempted == "" {
		return o.relay.Unanswerable(cause, message.ServerInternalError)
	}
	// The phone then dials the URN, which is never exempt.
	const reason = "the private network cannot be reached"
	o.procedures.Records.Refused(o.relay.Request(), o.call.Flow(), message.AlternativeService, reason)
	return edge.AlternativeService(o.relay.Reply(message.AlternativeService), cmp.Or(o.path, o.procedures.Gate.Rules.Path), o.exempted, reason, emergency.NoAction)
}

func (o *originating) Ended(status message.Status) {
	o.procedures.Metrics.Ordinary.WithLabelValues("originating", cmp.Or(o.outcome, relay.OutcomeOf(status))).Inc()
	o.call.Settled()
}

package home

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// How long the I-CSCFs together may stay silent. An emergency registration must
// leave time for its fall-back within the phone's 10 s.
const (
	registerBudget          = 16 * time.Second
	emergencyRegisterBudget = 4 * time.Second
	longestRegistration     = 30 * 24 * time.Hour
	// assumedRegistration bounds one whose registrar does not say how long it lasts.
	assumedRegistration = 2 * time.Hour
)

// Emergency is the emergency procedure's part in a home subscriber's REGISTER.
type Emergency interface {
	// Network returns whom the policy function named at the phone's address.
	Network() identity.Subscriber
	// TakeInquiry hands over the session of that question, once; it may be nil.
	TakeInquiry() *directory.Inquiry
	// AnswerHere returns the answer for a phone that its registrar cannot serve.
	AnswerHere() *message.Message
}

// registration is a REGISTER on its way to the I-CSCF (TS 24.229 5.2.2).
type registration struct {
	procedures *Procedures
	relay      *relay.Relay
	flow       transport.Flow
	emergency  Emergency // nil for a normal one

	began     directory.Moment
	inquiry   *directory.Inquiry // of a normal one that is slow, until the directory has it
	binding   registry.Binding   // as a 200 would leave it
	expires   string             // as asked for
	agreement agreement
	outcome   string // if the final status does not tell
	// answeredHere is set if it became a roamer's registration, which is counted as that.
	answeredHere bool
}

// Register takes a normal REGISTER.
func (p *Procedures) Register(req *message.Message, from transport.Flow) {
	settings := p.Settings.Load()
	// TS 23.167 H.1: an emergency connection serves nothing else.
	if !settings.ServesHome() || settings.Config.Access.EmergencyRanges.Contains(from.Remote.Addr()) || req.Flaw != "" {
		p.Gate.RefuseOrdinary(req, from)
		return
	}
	if r := p.Gate.Admit(req, from, overload.Register); r != nil {
		(&registration{procedures: p, relay: r, flow: from}).forward()
	}
}

// RegisterEmergency takes over the emergency REGISTER of a home subscriber.
func (p *Procedures) RegisterEmergency(r *relay.Relay, from transport.Flow, sos emergency.Register, e Emergency) {
	// Any other Contact would be registered too, and without the checks on a normal one.
	r.Request().RemoveValues(message.Contact, func(contact string) bool { return contact != sos.Contact })
	(&registration{procedures: p, relay: r, flow: from, emergency: e}).forward()
}

func (r *registration) phone() identity.Phone { return identity.PhoneAt(r.flow.Remote.Addr()) }

func (r *registration) network() identity.Subscriber {
	if r.emergency == nil {
		return identity.Subscriber{}
	}
	return r.emergency.Network()
}

func (r *registration) forward() {
	p, req := r.procedures, r.relay.Request()
	r.relay.Procedure = r
	r.began = p.Directory.Now()
	refusal := r.read(req)
	if refusal == nil {
		refusal = r.negotiate(req)
	}
	if refusal != nil {
		r.relay.Answer(r.unlessStranded(refusal))
		return
	}
	if r.emergency == nil && p.Directory.HasPolicy() && r.binding.Contact != "" && mayBeAccepted(req) {
		p.Shard.After(directory.QuickestReuse, func() { r.relay.Step(r.inquire) })
	}
	p.catchUp(r.relay, r.phone(), directory.Bindings, func(error) { // so that the 200 edits what is current
		settings := p.Settings.Load()
		r.markIntegrity(req)
		p.Gate.Rules.Screen(req, r.flow)
		req.Remove(message.Route)
		if !req.Lists(message.Require, "path") {
			req.Add(message.Require, "path")
		}
		if r.emergency != nil {
			p.Gate.AddPriority(req)
		}
		req.Add(message.PVisitedNetworkID, settings.NetworkID)
		p.Gate.AddChargingVector(req)
		budget := registerBudget
		if r.emergency != nil {
			budget = emergencyRegisterBudget
		}
		r.relay.Forward(relay.Plan{Hops: p.Forwarder.HopsTo(settings.ICSCFs...), Deadline: p.Shard.Timers.Now() + budget})
	})
}

// mayBeAccepted is false for a REGISTER that only asks for a challenge.
func mayBeAccepted(req *message.Message) bool {
	auth, given := message.ParseAuth(req.Get(message.Authorization))
	return !given || auth.Get("response") != ""
}

func (r *registration) inquire() { r.inquiry = r.procedures.Directory.InquireEarly(&r.binding) }

func (r *registration) takeInquiry() *directory.Inquiry {
	taken := r.inquiry
	r.inquiry = nil
	return taken
}

// unlessStranded returns a refusal, unless it would leave a phone without its emergency registration.
func (r *registration) unlessStranded(refusal *message.Message) *message.Message {
	r.outcome = "refused"
	if r.emergency == nil || r.flow.Protected {
		return refusal
	}
	return r.answerHere()
}

func (r *registration) answerHere() *message.Message {
	r.answeredHere = true
	return r.emergency.AnswerHere()
}

// read takes from the request what a binding needs, or returns its refusal.
func (r *registration) read(req *message.Message) *message.Message {
	contact := req.Registering(func(string) bool { return true })
	address, aor := message.ParseAddress(contact), message.ParseAddress(req.Get(message.To)).URI
	r.binding = registry.Binding{
		AOR: strings.Clone(aor), Contact: strings.Clone(address.URI), Emergency: r.emergency != nil, Flow: r.flow,
		Instance: record.Keep(registry.InstanceOf(address)),
	}
	r.expires = cmp.Or(address.Params.Get("expires"), req.Get(message.Expires))
	if !registry.Storable(aor) || contact != "" && contact != "*" && !registry.Storable(address.URI) {
		return r.relay.Reply(message.BadRequest).Because("bad To or Contact")
	}
	if req.Has(message.Authorization) {
		return nil
	}
	// GIBA: the registrar goes by the address in Via, and only the topmost is this node's word.
	if len(slices.Collect(req.Values(message.Via))) > 1 {
		return r.relay.Reply(message.BadRequest).Because("more than one Via")
	}
	if imsi := r.binding.SIM(); imsi.Among(r.procedures.Settings.Load().Config.Home.PLMNs) != "" {
		r.binding.Subscriber.IMSI = identity.IMSI(strings.Clone(string(imsi)))
	}
	if r.binding.Subscriber.Differs(r.network()) {
		return r.relay.Reply(message.Forbidden).Because("the identity is not that of this connection")
	}
	return nil
}

func (r *registration) Outbound(req *message.Message, to relay.Hop) {
	req.Add(message.Route, to.Target.Route)
	req.Add(message.Path, r.pathBy(to))
}

func (r *registration) pathBy(h relay.Hop) string {
	return r.procedures.Network.Entry(h.Flow, r.binding.Locator().String())
}

func (r *registration) Inbound(res *message.Message, from relay.Hop) {
	if !res.Status.Success() || r.binding.Contact == "" { // without a Contact it only asks
		return
	}
	p, b, expiry := r.procedures, r.binding, r.granted(res)
	if expiry == 0 {
		r.outcome = "deregistered"
		p.Directory.Unbind(r.phone(), ipsec.Grace, func(o *registry.Binding) bool {
			return b.Is(o) && (b.Contact == "*" || registry.SameContact(b.Contact, o.Contact))
		})
		return
	}
	b.Learn(res)
	b.Expires, b.Registrar, b.Path = time.Now().Add(expiry+time.Second-1).Unix(), from.Target.Next.URI, r.pathBy(from)
	b.Subscriber = r.network().Or(b.Subscriber)
	if !res.Has(message.Path) { // the phone needs it to believe a 380
		res.Add(message.Path, b.Path)
	}
	r.outcome = "registered"
	b.SPI = r.establish(expiry)
	if b.Emergency {
		p.Directory.Bind(b, r.began, r.emergency.TakeInquiry())
		return
	}
	// If the registrar was prompt, the policy function is asked only now. A flood of unfinished registrations then costs it nothing.
	unsubscribed := p.Directory.Bind(b, r.began, r.takeInquiry())
	if unsubscribed {
		p.subscribe(b.Locator(), subscriptionAfter(res, b.Locator()))
	}
}

// granted returns the expiry that a 200 gives the contact (RFC 3261 10.2.4).
func (r *registration) granted(res *message.Message) time.Duration {
	if r.binding.Contact == "*" || r.expires == "0" {
		return 0
	}
	said, longest := cmp.Or(r.binding.Listed(res).Get("expires"), res.Get(message.Expires)), longestRegistration
	if said == "" { // a phone asks for a week, and no registrar grants that
		said, longest = r.expires, assumedRegistration
	}
	seconds, err := strconv.ParseUint(said, 10, 32)
	if err != nil {
		return time.Hour // RFC 3261 10.2.1.1
	}
	return min(time.Duration(seconds)*time.Second, longest)
}

func (r *registration) FailsOver(status message.Status, _ relay.Hop) bool {
	return status/100 == 3 || status == message.RequestTimeout || status == message.TemporarilyUnavailable || status == message.ServiceUnavailable ||
		status/100 == 5 && r.emergency != nil
}

func (r *registration) HopFailed(h relay.Hop, cause error) {
	r.procedures.Log.Warn("an I-CSCF did not take a REGISTER", "icscf", h.Target.Next.URI, "cause", relay.FailureOf(cause))
}

func (r *registration) Exhausted(error) *message.Message {
	r.outcome = "unreachable"
	if r.emergency != nil {
		return r.answerHere()
	}
	return r.relay.Reply(message.ServerTimeout)
}

func (r *registration) Ended(status message.Status) {
	p := r.procedures
	r.abandonAssociation(status)
	r.takeInquiry().Close()
	if r.answeredHere {
		return
	}
	kind, outcome := "normal", relay.OutcomeOf(status)
	if status == message.Unauthorized {
		outcome = "challenged"
	}
	outcome = cmp.Or(r.outcome, outcome)
	if r.emergency != nil {
		kind = "emergency"
		r.emergency.TakeInquiry().Close()
		p.Log.Info("emergency registration", "outcome", outcome, "imsi", r.network().IMSI)
	}
	p.Metrics.HomeRegistrations.WithLabelValues(kind, outcome).Inc()
}

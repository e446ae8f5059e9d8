package sos

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// setupBudget is the time from an emergency request's arrival in which an
// E-CSCF must show life. Phones give up at 10 s, and need to hear the 380.
const setupBudget = 8 * time.Second

// attempt is an emergency INVITE or MESSAGE. Its methods stand in the order of Q.3647 9.1, steps 11 to 16.
type attempt struct {
	procedures *Procedures
	call       *call.Call
	relay      *relay.Relay
	outgoing   call.Outgoing

	service emergency.Service
	dialled bool // as a number, not a URN
	// referred is set if a PSAP has told the phone to make it. What let the first call through holds for this one.
	referred  bool
	claim     emergency.Claim
	arrived   time.Duration
	source    emergency.Source
	path      string             // what the phone believes a 380 from
	outcome   callrecord.Outcome // if the final status does not tell
	routing   *routing           // nil unless the node chooses PSAPs
	reference reference
	refusal   message.Status // the latest
	revised   *revision      // nil unless a late answer has changed who is asserted
}

// revision has the callback identities that the hops of one attempt were given.
type revision struct {
	before, after string
	hops          []transport.Flow // that got the later one
}

func (r *revision) givenTo(h relay.Hop) string {
	if slices.Contains(r.hops, h.Flow) {
		return r.after
	}
	return r.before
}

// Invite takes a phone's request for an emergency service (step 11).
func (p *Procedures) Invite(req *message.Message, from transport.Flow, service emergency.Service, dialled bool) {
	if r := p.Gate.Admit(req, from, overload.Emergency); r != nil {
		p.newAttempt(p.Calls.Begin(call.Emergency, r, from), service, dialled).askNetwork()
	}
}

// Transfer takes the INVITE with which a phone follows a PSAP's REFER.
func (p *Procedures) Transfer(req *message.Message, from transport.Flow, service emergency.Service, dialled bool) {
	if r := p.Gate.Admit(req, from, overload.Emergency); r != nil {
		a := p.newAttempt(p.Calls.Begin(call.Emergency, r, from), service, dialled)
		a.referred = true
		a.askNetwork()
	}
}

// Escalate takes over an ordinary request that has turned out to be an emergency one. b is its registration, if it is on one.
func (p *Procedures) Escalate(c *call.Call, service emergency.Service, b *registry.Binding) {
	c.Kind, c.Ordinary = call.Emergency, false
	a := p.newAttempt(c, service, true)
	if b == nil {
		a.askNetwork()
	} else {
		a.authorise(directory.HomeCaller(b, c.Answer().Subscriber))
	}
}

// newAttempt records that the attempt was made, before anything can go wrong with it.
func (p *Procedures) newAttempt(c *call.Call, service emergency.Service, dialled bool) *attempt {
	req := c.Relay().Request()
	a := &attempt{
		procedures: p, call: c, relay: c.Relay(), service: service, dialled: dialled, claim: emergency.ReadClaim(req),
		arrived: p.Shard.Timers.Now(), source: emergency.FromNowhere, path: p.Gate.Rules.Path,
	}
	a.relay.Procedure = a
	c.Record = p.Records.New(p.Shard.Transactions.NewTag(), req, c.Flow(), service, dialled, a.claim)
	c.HoldAssociation()
	c.Whereabouts = p.Locations.NewCaller()
	p.Records.Journal.Write(c.Record, callrecord.Start)
	return a
}

// askNetwork asks the policy function who holds the address. Whatever it answers, or if it does not, the request goes on.
func (a *attempt) askNetwork() {
	a.call.Ask(a.service, func(policy.Answer) { a.identify() })
}

// identify decides who is calling, and checks that against who it says it is (step 12).
// It asks Redis only if what another node knows could change the outcome, and only while Redis answers promptly.
func (a *attempt) identify() {
	dir, caller := a.procedures.Directory, a.caller()
	scope := a.worthAsking(caller)
	switch {
	case scope == 0:
		a.authorise(caller)
	case !dir.Responsive():
		caller.InDoubt = true
		a.authorise(caller)
	default:
		a.catchUp(dir.CatchUp, scope, func(caller directory.Caller) {
			if dir.HasReplicas() && (a.barred(caller) || a.unconfirmed(caller)) {
				a.catchUp(dir.CatchUpAgain, scope, a.authorise)
			} else {
				a.authorise(caller)
			}
		})
	}
}

func (a *attempt) caller() directory.Caller {
	return a.procedures.Directory.Caller(a.relay.Request(), a.call.Flow(), a.claim, a.call.Answer().Subscriber)
}

// authorise applies the operator's policy.
func (a *attempt) authorise(caller directory.Caller) {
	p, settings := a.procedures, a.procedures.Settings.Load()
	rules := settings.Config.Policy()
	a.note(caller)
	p.Records.NoteClaim(a.call.Record)
	if caller.Mismatch {
		p.Metrics.Mismatches.Inc()
		p.Log.Warn("a registered caller claims another identity", "call_id", a.call.ID(), "imsi", caller.Subscriber.IMSI)
	}
	reason, action := a.redirection(caller)
	switch {
	case reason != "":
		a.outcome = callrecord.Redirected
		a.relay.Answer(a.alternativeService(reason, action))
	case caller.Mismatch && rules.OnMismatch == emergency.Reject:
		a.outcome, a.call.Record.Cause = callrecord.Refused, "not the registered identity"
		a.relay.Refuse(message.Forbidden, a.call.Record.Cause)
	case a.barred(caller):
		if rules.GIBA || settings.ServesHome() {
			action = emergency.EmergencyRegistration
		}
		a.outcome = callrecord.Refused
		a.relay.Answer(a.alternativeService("anonymous emergency calls are not allowed", action))
	case p.Shard.Closed() && a.relay.Request().Method == message.INVITE && !a.referred:
		a.outcome = callrecord.Interrupted
		a.relay.Answer(a.alternativeService(relay.ErrStopping.Error(), emergency.NoAction))
	default:
		a.assert(caller)
	}
}

// barred reports whether the caller is known to lack the registration that the operator requires.
func (a *attempt) barred(caller directory.Caller) bool {
	return !caller.Registered() && !caller.InDoubt && !a.referred && !a.procedures.Settings.Load().Config.Emergency.Anonymous
}

// redirection returns the reason for a 380 to a call on a normal registration, or "" (Q.3647 7.1.1).
func (a *attempt) redirection(caller directory.Caller) (string, emergency.Action) {
	if caller.Home == nil || caller.Home.Emergency || a.referred {
		return "", emergency.NoAction
	}
	home, serving, r := a.procedures.Settings.Load().Config.HomePolicy(), a.call.ServingNetwork(), a.call.Record
	// The visited network's own list knows best what the number means there.
	a.service = cmp.Or(home.ServiceAbroad(a.relay.Request().URI, serving), a.service)
	sip, tel := caller.Home.First()
	r.Service, r.Callback = string(a.service), cmp.Or(tel, sip)
	return home.Redirection(serving, a.dialled)
}

// assert puts the network's word in place of the phone's, and keeps the way back for the PSAP (steps 13 and 14).
func (a *attempt) assert(caller directory.Caller) {
	p, c := a.procedures, a.call
	contact, given := c.Contact()
	id := a.identityOf(caller, contact)
	if a.dialled {
		a.relay.Request().URI = a.service.URN()
	}
	a.outgoing = c.Stamp(id.header(p.Settings.Load().Config.Emergency.ShowIMSIAndIMEI))
	p.Gate.AddPriority(a.relay.Request())
	a.addReference()
	c.Party, c.Record.Callback = id.party, id.first()
	p.Metrics.Identities.WithLabelValues(string(caller.Source), id.kind()).Inc()
	p.Records.Journal.Write(c.Record, callrecord.Identified)

	hold := id.hold(c.Flow(), contact, c.Began())
	if given && a.relay.Request().Method == message.INVITE {
		a.hold(hold)
	} else {
		a.holdBeside(hold, given)
	}
}

// addReference lets the PSAP ask where the caller is (TS 23.167 7.6.1).
func (a *attempt) addReference() {
	locations, c, req := a.procedures.Locations, a.call, a.relay.Request()
	if c.Whereabouts == nil {
		return
	}
	news := locate.NewsIn(req, true)
	if c.Whereabouts.Known.Network == (locate.Sighting{}) { // it may have come before the call was known for an emergency
		news.Network = locate.NetworkNews(c.Location(), 0).Network
	}
	locations.Learn(c.Whereabouts, news, c.Record)
	locate.RemoveSources(req)
	a.reference.value = locations.Refer(c.Whereabouts, req)
}

// reassert is for the hops that are tried after a late answer has named another caller. It returns their P-Asserted-Identity.
func (a *attempt) reassert(holder identity.Subscriber) string {
	p, c, req := a.procedures, a.call, a.relay.Request()
	contact, _ := c.Contact()
	id := a.identityOf(p.Directory.Caller(req, c.Flow(), a.claim, holder), contact)
	asserted := id.header(p.Settings.Load().Config.Emergency.ShowIMSIAndIMEI)
	req.Set(message.PAssertedIdentity, asserted)
	c.Party, a.revised = id.party, &revision{before: c.Record.Callback, after: id.first()}
	c.Hold(id.hold(c.Flow(), contact, c.Began()))
	return asserted
}

func (a *attempt) hold(h directory.Hold) {
	a.call.Hold(h)
	a.call.AwaitLocation(a.route)
}

// route sends the request to the E-CSCFs in turn, and then to any PSAPs of the node's own choice (step 15).
func (a *attempt) route() {
	p := a.procedures
	p.Metrics.SetupDelay.Observe((p.Shard.Timers.Now() - a.arrived).Seconds())
	a.relay.Forward(a.plan())
}

func (a *attempt) plan() relay.Plan {
	settings := a.procedures.Settings.Load()
	plan := relay.Plan{Hops: a.procedures.Forwarder.HopsTo(settings.ECSCFs...), Deadline: a.arrived + setupBudget, Insistent: true}
	if settings.Config.Loaded.PSAPs != nil {
		plan.More = a.newRouting().choosePSAPs
	}
	return plan
}

func (a *attempt) newRouting() *routing {
	if a.routing == nil {
		a.routing = &routing{procedures: a.procedures, relay: a.relay, record: a.call.Record, service: a.service, networkCell: a.call.Location}
	}
	return a.routing
}

// Outbound completes the request for one hop.
func (a *attempt) Outbound(req *message.Message, to relay.Hop) {
	if holder := a.call.TakeCorrection(); holder != nil {
		req.Set(message.PAssertedIdentity, a.reassert(*holder))
	}
	if a.revised != nil {
		a.revised.hops = append(a.revised.hops, to.Flow)
	}
	req.Add(message.Route, to.Target.Route)
	a.call.AddLocation(req)
	a.outgoing.RecordRoute(req, to)
	a.reference.outbound(req)
	noteSent(a.call.Record, to)
	a.noteHop(to)
	if psap, chosen := a.routing.chose(to); chosen {
		a.addNonDialableNumber(req)
		toPSAP(req, psap, to)
	}
}

// addNonDialableNumber gives a caller without credentials a number that identifies it, and cannot be called (J-STD-036 Annex C).
func (a *attempt) addNonDialableNumber(req *message.Message) {
	settings, m := a.procedures.Settings.Load(), a.call.Mapping()
	device := m.Subscriber
	if settings.Config.PSAP.NonDialableNumber && device.IMEI != "" && device.SUPI() == "" && device.MSISDN == "" && m.ID.IsTemporary() && a.call.Party.Account.AOR == "" {
		req.Set(message.PAssertedIdentity, req.Get(message.PAssertedIdentity)+", <tel:911"+string(device.IMEI[7:])+";phone-context="+settings.Domain()+">")
	}
}

// Inbound follows the responses back to the phone (step 16).
func (a *attempt) Inbound(res *message.Message, from relay.Hop) {
	if a.call.Relay() != nil {
		a.noteHop(from) // an earlier hop may have won the race
		noteResponse(a.call.Record, res.Status, from)
	}
	if _, chosen := a.routing.chose(from); chosen {
		a.routing.fromPSAP(res)
	}
	// A test phone has no other way to learn the reference that its PSAP got.
	if res.Status.Success() && a.reference.value != "" && a.service.Category() == "test" && a.procedures.Settings.Load().Config.Location.TestPhones.Contains(a.call.Flow().Remote.Addr()) {
		res.Set(message.Geolocation, a.reference.value)
	}
	a.outgoing.Returned(res, from)
}

// FailsOver implements relay.Failover.
func (a *attempt) FailsOver(status message.Status, from relay.Hop) bool {
	a.refusal = status
	noteResponse(a.call.Record, status, from)
	if retried := a.reference.retries(a.relay, status, from); retried {
		return true
	}
	if _, chosen := a.routing.chose(from); chosen {
		return a.routing.failsOver(status)
	}
	return emergency.FailsOver(status)
}

// HopFailed implements relay.Failover.
func (a *attempt) HopFailed(h relay.Hop, err error) {
	a.procedures.noteFailure(a.call.ID(), a.call.Record, h, err)
	a.routing.hopFailed(h, err, a.refusal)
}

func (p *Procedures) noteFailure(callID string, r *callrecord.Record, h relay.Hop, err error) {
	if err != nil {
		r.Note(callrecord.Step{Kind: callrecord.Fault, Peer: h.Target.Next.URI, Text: relay.FailureText(err)})
	}
	cause := relay.FailureOf(err)
	p.Metrics.Failovers.WithLabelValues(cause).Inc()
	p.Log.Warn("a next hop did not take an emergency request", "call_id", callID, "next_hop", h.Target.Next.URI, "cause", cause)
}

// Exhausted sends the phone to another domain when no hop is left.
func (a *attempt) Exhausted(cause error) *message.Message {
	if errors.Is(cause, relay.ErrStopping) {
		a.outcome = callrecord.Interrupted
		return a.alternativeService(cause.Error(), emergency.NoAction)
	}
	a.outcome = callrecord.NoECSCF
	return a.alternativeService(emergency.NoCentre, emergency.NoAction)
}

func (a *attempt) alternativeService(reason string, action emergency.Action) *message.Message {
	a.call.Record.Cause = reason
	return edge.AlternativeService(a.relay.Reply(message.AlternativeService), a.path, a.service, reason, action)
}

// Ended accounts for the attempt.
func (a *attempt) Ended(status message.Status) {
	p, r := a.procedures, a.call.Record
	r.Outcome = cmp.Or(r.Outcome, a.outcome)
	a.routing.ended()
	p.account(r, a.service, status, string(a.source), a.call.Mapping().ID)
	if a.call.Answered() {
		p.Records.Journal.Write(r, callrecord.Answer)
		p.Dialogs.Changed(a.call.CallID(), "", Confirmed)
	}
	a.claim = emergency.Claim{}
	a.call.Settled()
}

// account counts and logs an attempt that has its final status.
func (p *Procedures) account(r *callrecord.Record, service emergency.Service, status message.Status, source string, id callbackmap.ID) {
	r.Outcome, r.Status = cmp.Or(r.Outcome, callrecord.Outcome(relay.OutcomeOf(status))), int(status)
	p.Metrics.Emergencies.WithLabelValues(r.Method, r.Path, service.Category(), string(r.Outcome)).Inc()
	if r.Failed() && r.Outcome != callrecord.Cancelled && r.Outcome != callrecord.Redirected {
		p.Log.Warn("an emergency request has failed", "id", r.ID, "call_id", r.CallID, "service", r.Service, "outcome", string(r.Outcome), "status", r.Status, "cause", r.Cause)
	}
	p.Log.Routine("emergency request",
		slog.String("call_id", r.CallID), slog.String("method", r.Method), slog.String("service", r.Service),
		slog.String("path", r.Path), slog.String("source", source), slog.Any("identity", id),
		slog.String("outcome", string(r.Outcome)), slog.Int("status", r.Status))
	if status.Success() {
		r.Answered = time.Now().UTC()
	}
}

func (a *attempt) note(caller directory.Caller) {
	r := a.call.Record
	record.NoteCaller(r, caller.Subscriber, a.call.Answer().Subscriber)
	a.source = caller.Source
	switch {
	case caller.Home != nil:
		a.path, r.Path = caller.Home.Path, "registered"
	case caller.Roamer != nil:
		a.path, r.Path = caller.Roamer.Path, "registered"
	}
}

func (a *attempt) noteHop(h relay.Hop) {
	r := a.call.Record
	if r == nil {
		return
	}
	a.routing.noteHop(h, r)
	if a.revised != nil {
		r.Callback = a.revised.givenTo(h)
	}
}

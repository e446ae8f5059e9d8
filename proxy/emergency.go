package proxy

import (
	"cmp"
	"errors"
	"log/slog"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// setupBudget is the time from an emergency request's arrival in which an
// E-CSCF must show life. Phones give up at 10 s, and need to hear the 380.
const setupBudget = 8 * time.Second

// attempt is an emergency INVITE or MESSAGE (TS 24.229 5.2.10, Q.3647 9.1 steps 11 to 16).
// caller.go says who makes it.
type attempt struct {
	outgoing
	service emergency.Service
	dialled bool
	claim   emergency.Claim
	arrived time.Duration
	source  emergency.Source
	path    string // what the phone believes a 380 from
}

func (s *shard) emergency(req *message.Message, from transport.Flow, service emergency.Service, dialled bool) {
	if r := s.admit(req, from, overload.Emergency, answeredHere{}); r != nil {
		s.newAttempt(outgoing{call: s.newCall(r, from), relay: r}, service, dialled).begin()
	}
}

// newAttempt takes a request over as an emergency one, and records that it was made.
func (s *shard) newAttempt(o outgoing, service emergency.Service, dialled bool) *attempt {
	req := o.relay.server.Request
	a := &attempt{outgoing: o, service: service, dialled: dialled, claim: emergency.ReadClaim(req), arrived: s.timers.Now(), source: emergency.FromNowhere, path: s.path}
	a.record = s.newRecord(req, a.flow, service, dialled, a.claim)
	a.relay.procedure = a
	a.holdAssociation()
	s.journal.Write(a.record, callrecord.Start)
	return a
}

func (a *attempt) begin() { a.askPCRF(a.service, a.identify) }

// authorise applies the operator's policy.
func (a *attempt) authorise(c caller) {
	s, policy := a.shard, a.shard.config.Policy()
	if c.Stale || s.servesHome() {
		s.deregisterOthers(a.phone(), a.session.holder)
	}
	c = c.withHome()
	a.note(c)
	if c.Mismatch {
		s.metrics.Mismatches.Inc()
		s.log.Warn("a registered caller claims another identity", "call_id", logText(a.id), "imsi", c.Subscriber.IMSI)
	}
	switch reason, action := a.redirection(c); {
	case reason != "":
		a.outcome = string(callrecord.Redirected)
		a.relay.answer(a.alternativeService(reason, action))
	case c.Mismatch && policy.OnMismatch == emergency.Reject:
		a.outcome, a.record.Cause = string(callrecord.Refused), "not the registered identity"
		a.relay.refuse(message.Forbidden, a.record.Cause)
	case !c.registered() && !policy.Anonymous && !c.inDoubt:
		if policy.GIBA || s.servesHome() {
			action = emergency.EmergencyRegistration
		}
		a.outcome = string(callrecord.Refused)
		a.relay.answer(a.alternativeService("anonymous emergency calls are not allowed", action))
	default:
		if a.dialled {
			a.relay.server.Request.URI = a.service.URN()
		}
		a.assert(c)
		s.journal.Write(a.record, callrecord.Identified)
		a.awaitLocation(a.route)
	}
}

func (a *attempt) note(c caller) {
	noteCaller(a.record, c.Subscriber, a.session.holder)
	switch a.source = c.Source; {
	case c.home != nil:
		a.path, a.record.Path = c.home.Path, "registered"
	case c.Registration != nil:
		a.path, a.record.Path = c.Registration.Path, "registered"
	}
}

// redirection returns the reason for a 380 to a call on a normal registration, or "" (Q.3647 7.1.1).
func (a *attempt) redirection(c caller) (string, emergency.Action) {
	if c.home == nil || c.home.Emergency {
		return "", emergency.NoAction
	}
	home, serving := a.shard.config.HomePolicy(), a.servingNetwork()
	// The visited network's own list knows best what the number means there.
	a.service = cmp.Or(home.ServiceAbroad(a.relay.server.Request.URI, serving), a.service)
	a.record.Service = string(a.service)
	if sip, tel := c.home.First(); a.record.Callback == "" {
		a.record.Callback = cmp.Or(tel, sip)
	}
	return home.Redirection(serving, a.dialled)
}

func (a *attempt) route() {
	s := a.shard
	s.metrics.SetupDelay.Observe((s.timers.Now() - a.arrived).Seconds())
	if s.config.Loaded.PSAPs != nil {
		a.relay.more = a.choosePSAPs
	}
	a.relay.forward(s.hopsTo(s.ecscfs...), a.arrived+setupBudget)
}

func (a *attempt) outbound(req *message.Message, to hop) {
	req.Add(message.Route, to.target.route)
	a.addLocation(req)
	a.recordRoute(req, to)
	if a.noteHop(to); to.target.psap != nil {
		a.toPSAP(req, to)
	}
}

func (a *attempt) inbound(res *message.Message, from hop) {
	if a.first != nil {
		a.noteHop(from) // an earlier hop may have won the race
	}
	if from.target.psap != nil {
		a.fromPSAP(res)
	}
	a.outgoing.inbound(res, from)
}

func (a *attempt) noteHop(h hop) {
	switch r, chosen := a.record, h.target.psap; {
	case r == nil:
	case chosen != nil:
		r.NextHop, r.Routing = string(chosen.PSAP), string(chosen.Source)+": "+chosen.Why()
	default:
		r.NextHop, r.Routing = h.target.URI, ""
	}
}

func (a *attempt) failsOver(status message.Status, from hop) bool {
	class := status / 100
	if from.target.psap != nil && len(a.relay.hops) > 0 && a.service.Category() != "test" {
		// A table can be out of date. These are a PSAP's own word, and may acknowledge an eCall's data (RFC 8147).
		const busy, busyEverywhere, decline = 486, 600, 603
		return status != busy && status != busyEverywhere && status != decline && status != message.RequestTerminated
	}
	return class == 3 || class == 5 || status == message.RequestTimeout || status == message.TemporarilyUnavailable
}

func (a *attempt) hopFailed(h hop, err error) {
	s, cause := a.shard, failureOf(err)
	s.metrics.Failovers.WithLabelValues(cause).Inc()
	s.log.Warn("a next hop did not take an emergency request", "call_id", logText(a.id), "next_hop", h.target.URI, "cause", cause)
	// A MESSAGE gets no 100, so silence may only be a slow PSAP.
	if errors.Is(err, errUnreachable) || errors.Is(err, errSilence) && a.relay.server.Request.Method == message.INVITE {
		s.hopIsDown(h)
	}
}

func (a *attempt) exhausted(err error) *message.Message {
	reason := "no emergency centre can be reached"
	if a.outcome = string(callrecord.NoECSCF); errors.Is(err, errStopping) {
		a.outcome, reason = string(callrecord.Interrupted), errStopping.Error()
	}
	return a.alternativeService(reason, emergency.NoAction)
}

func (a *attempt) alternativeService(reason string, action emergency.Action) *message.Message {
	a.record.Cause = reason
	return alternativeService(a.relay.server, a.path, a.service, reason, action)
}

func (a *attempt) ended(status message.Status) {
	s, r := a.shard, a.record
	r.Outcome, r.Status = cmp.Or(r.Outcome, callrecord.Outcome(cmp.Or(a.outcome, outcomeOf(status)))), int(status)
	s.metrics.Emergencies.WithLabelValues(r.Method, r.Path, a.service.Category(), string(r.Outcome)).Inc()
	s.log.Routine("emergency request",
		slog.String("call_id", r.CallID), slog.String("method", r.Method), slog.String("service", r.Service),
		slog.String("path", r.Path), slog.String("source", string(a.source)), slog.Any("identity", a.mapping.ID),
		slog.String("outcome", string(r.Outcome)), slog.Int("status", r.Status))
	if status.Success() {
		r.Answered = time.Now().UTC()
	}
	if a.answeredDialog() != nil {
		s.journal.Write(r, callrecord.Answer)
	}
	a.claim, a.answered = emergency.Claim{}, a.answeredBy(a.relay.winner)
	a.settled()
}

// alternativeService returns a 380 that a phone believes (TS 24.229 5.1.6.8.3).
func alternativeService(server *transaction.Server, path string, service emergency.Service, reason string, action emergency.Action) *message.Message {
	res := server.Reply(message.AlternativeService)
	res.Add(message.PAssertedIdentity, path)
	if service != "" {
		res.Add(message.Contact, "<"+service.URN()+">")
	}
	res.SetBody(emergency.ContentType, emergency.AlternativeService(reason, action))
	return res
}

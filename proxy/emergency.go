package proxy

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"strings"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/emergency"
	"github.com/pcscf/pcscf/internal/identity"
	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/store"
	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/internal/transport"
	"github.com/pcscf/pcscf/rx"
)

// setupBudget is the time from an emergency request's arrival in which an
// E-CSCF must show life. Phones give up at 10 s, and need to hear the 380.
const setupBudget = 8 * time.Second

// attempt is an emergency INVITE or MESSAGE (TS 24.229 5.2.10, Q.3647 9.1 steps 11 to 16).
type attempt struct {
	*call
	server  *transaction.Server
	method  message.Method
	service emergency.Service
	arrived time.Duration

	registered bool
	source     emergency.Source
	path       string // what the phone believes a 380 from
	token      string // in the Record-Route that the core gets
	outcome    string // if the final status does not tell
}

func (s *shard) emergency(req *message.Message, from transport.Flow, service emergency.Service) {
	server := s.admit(req, from)
	if server == nil {
		return
	}
	a := &attempt{
		call: s.newCall(req, from), server: server, method: req.Method, service: service,
		arrived: s.timers.Now(), source: emergency.FromNowhere, path: s.path,
	}
	server.OnCancel = func([]string) { a.answer(server.Reply(message.RequestTerminated)) }
	request := rx.Request{Address: from.Remote.Addr(), Service: string(service), Locate: s.config.Rx.Location, OnEvent: a.hear}
	s.askPCRF(server, &a.session, request, a.identify)
}

// identify decides who is calling. It asks Redis only if a registration made
// on another node could change the outcome.
func (a *attempt) identify(network identity.Subscriber) {
	s, claim, key := a.shard, emergency.ReadClaim(a.server.Request), a.phone().String()
	var registration *emergency.Registration
	if local, ok := s.registrations.Local(key); ok {
		registration = &local.Value
	}
	caller := emergency.Identify(network, registration, claim)
	if s.pcrf == nil || !s.registrations.Shared() || !s.config.Policy().NeedsRegistration(caller, claim) {
		a.authorise(caller, claim, false)
		return
	}
	lookUp(s, func(ctx context.Context) (store.Record[emergency.Registration], error) {
		return s.registrations.Get(ctx, key)
	},
		func(shared store.Record[emergency.Registration], err error) {
			if err == nil {
				caller = emergency.Identify(network, &shared.Value, claim)
			}
			if s.serving = a.server; !a.server.Answered() {
				a.authorise(caller, claim, errors.Is(err, store.ErrUnavailable))
			}
		})
}

// authorise applies the operator's policy. If the store is in doubt, the caller may well be registered.
func (a *attempt) authorise(caller emergency.Caller, claim emergency.Claim, inDoubt bool) {
	s, policy := a.shard, a.shard.config.Policy()
	if caller.Stale {
		s.deregister(a.phone())
	}
	if a.source, a.registered = caller.Source, caller.Registration != nil; a.registered {
		a.path = caller.Registration.Path
	}
	if caller.Mismatch {
		s.metrics.Mismatches.Inc()
		s.log.Warn("a registered caller claims another identity", "call_id", logText(a.id), "imsi", caller.Subscriber.IMSI)
	}
	switch {
	case caller.Mismatch && policy.OnMismatch == emergency.Reject:
		a.outcome = "refused"
		a.answer(a.server.Reply(message.Forbidden).Because("not the registered identity"))
	case !a.registered && !policy.Anonymous && !inDoubt:
		action := emergency.NoAction
		if policy.GIBA {
			action = emergency.EmergencyRegistration
		}
		a.outcome = "refused"
		a.answer(alternativeService(a.server, a.path, a.service, "anonymous emergency calls are not allowed", action))
	default:
		a.assert(caller, claim)
		a.awaitLocation(a.route)
	}
}

// assert replaces what the phone claimed with what the network knows, and records the way back.
func (a *attempt) assert(caller emergency.Caller, claim emergency.Claim) {
	s, req := a.shard, a.server.Request
	contact := contactOf(req, a.flow)
	var id callbackmap.ID
	var home identity.PLMN
	if a.registered {
		id, home = caller.Registration.ID, caller.Registration.Home
	}
	if id == "" || caller.Subscriber.MSISDN != "" {
		id = s.callbackID(caller.Subscriber, a.stranger(caller, claim, contact))
	}
	a.remember(callbackmap.Mapping{
		ID: id, Since: time.Now(), Subscriber: caller.Subscriber,
		Address: a.flow.Remote, Listener: a.flow.Local, Transport: a.flow.Protocol.String(), Contact: contact,
	})

	screen(req, transport.Access)
	req.Remove(message.Route)
	req.Add(message.PAssertedIdentity, s.identities(id, caller.Subscriber, home))
	req.Add(message.PChargingVector, "icid-value="+s.transactions.NewTag()+s.transactions.NewTag()+";orig-ioi="+string(s.config.Node.Domain))
	if req.Method == message.INVITE {
		a.token = s.tokenToPhone(a.id, hopsToPhone(a.flow, contact)[0])
	}
	asserted := "msisdn"
	if id.IsTemporary() {
		asserted = "temporary"
	}
	s.metrics.Identities.WithLabelValues(string(caller.Source), asserted).Inc()
}

// stranger tells apart callers of whom the network knows nothing. A claim
// counts only together with the address, so it cannot take over another
// phone's identity; with no claim, the next caller there may be anyone.
func (a *attempt) stranger(caller emergency.Caller, claim emergency.Claim, contact string) string {
	if caller.Subscriber.Known() {
		return ""
	}
	uri, _ := message.ParseURI(contact)
	if strings.EqualFold(uri.User, "anonymous") {
		uri.User = ""
	}
	return a.phone().String() + " " + cmp.Or(string(claim.IMEI), uri.User, a.shard.transactions.NewTag())
}

func (a *attempt) route() {
	s := a.shard
	var hops []hop
	for _, ecscf := range s.ecscfs.Order() {
		if h, ok := s.hopTo(ecscf.Protocol, ecscf.Addr, netip.AddrPort{}); ok {
			h.ecscf = ecscf
			hops = append(hops, h)
		}
	}
	s.metrics.SetupDelay.Observe((s.timers.Now() - a.arrived).Seconds())
	s.forward(a.server, a, hops, a.arrived+setupBudget)
}

func (a *attempt) outbound(req *message.Message, to hop) {
	req.Add(message.Route, to.ecscf.Route)
	a.addLocation(req)
	if req.Method == message.INVITE {
		req.Push(message.RecordRoute, a.shard.entryFor(to, a.token))
	}
}

func (a *attempt) inbound(res *message.Message, from hop) {
	if formsDialog(res) {
		peer := a.shard.recordRouteToCaller(res, a.token, a.flow, from)
		a.track(res, transport.Core, res.FromTag, peer)
	}
}

func (a *attempt) failsOver(status message.Status) bool {
	class := status / 100
	return class == 3 || class == 5 || status == message.RequestTimeout || status == message.TemporarilyUnavailable
}

func (a *attempt) hopFailed(h hop, err error) {
	cause := "refused"
	switch {
	case errors.Is(err, transaction.ErrTransport):
		cause = "unreachable"
	case errors.Is(err, errSilence):
		cause = "silent"
	case err != nil:
		cause = "timeout"
	}
	a.shard.metrics.Failovers.WithLabelValues(cause).Inc()
	a.shard.log.Warn("an E-CSCF did not take an emergency request", "call_id", logText(a.id), "ecscf", h.ecscf.URI, "cause", cause)
	// A MESSAGE gets no 100, so silence may only be a slow PSAP.
	if down := cause == "unreachable" || cause == "silent" && a.method == message.INVITE; down && h.ecscf.FailedCall() {
		a.shard.log.Warn("E-CSCF is down", "ecscf", h.ecscf.URI)
	}
}

func (a *attempt) exhausted(error) *message.Message {
	a.outcome = "no_ecscf"
	return alternativeService(a.server, a.path, a.service, "no emergency centre can be reached", emergency.NoAction)
}

// answer ends a request that was not forwarded.
func (a *attempt) answer(res *message.Message) {
	a.server.Respond(res)
	a.ended(res.Status)
}

func (a *attempt) ended(status message.Status) {
	outcome, path := cmp.Or(a.outcome, outcomeOf(status)), "anonymous"
	if a.registered {
		path = "registered"
	}
	a.shard.metrics.Emergencies.WithLabelValues(string(a.method), path, a.service.Category(), outcome).Inc()
	a.shard.log.LogAttrs(context.Background(), slog.LevelInfo, "emergency request",
		slog.String("call_id", logText(a.id)), slog.String("method", string(a.method)), slog.String("service", string(a.service)),
		slog.String("path", path), slog.String("source", string(a.source)), slog.Any("identity", a.mapping.ID),
		slog.String("outcome", outcome), slog.Int("status", int(status)))
	a.settled()
}

func outcomeOf(status message.Status) string {
	switch {
	case status.Success():
		return "answered"
	case status == message.RequestTerminated:
		return "cancelled"
	}
	return "rejected"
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

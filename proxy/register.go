package proxy

import (
	"cmp"
	"errors"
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
	"github.com/pcscf/pcscf/rx"
)

// How long the I-CSCFs together may stay silent. An emergency registration must
// leave time for its fall-back within the phone's 10 s.
const (
	registerBudget          = 16 * time.Second
	emergencyRegisterBudget = 4 * time.Second
	longestRegistration     = 30 * 24 * time.Hour
)

// registration is a REGISTER. A home subscriber's goes to the I-CSCF
// (TS 24.229 5.2.2); roamer.go answers the emergency ones that cannot.
type registration struct {
	shard *shard
	relay *relay
	flow  transport.Flow

	sos     *emergency.Register // nil for a normal one
	session session             // of an emergency one
	binding registry.Binding    // as a 200 would leave it
	expires string              // as asked for
	agreement
	outcome string // if the final status does not tell; roamerOutcome if it is no home registration
}

func (s *shard) register(req *message.Message, from transport.Flow) {
	r, class := &registration{shard: s, flow: from}, overload.Register
	switch sos, isEmergency := emergency.ReadRegister(req); {
	case isEmergency:
		r.sos, class = &sos, overload.EmergencyRegister
	case !s.servesHome() || s.config.Access.EmergencyRanges.Contains(from.Remote.Addr()): // TS 23.167 H.1
		s.refuseOrdinary(req, from)
		return
	case req.Flaw != "":
		s.refuse(req, from, message.BadRequest, malformed, req.Flaw)
		return
	}
	if r.relay = s.admit(req, from, class, r); r.relay == nil {
		return
	}
	if r.sos == nil {
		r.forward()
		return
	}
	s.askPCRF(r.relay, &r.session, s.watchRequest(r.phone(), from, emergency.SOS), r.choose)
}

func (r *registration) phone() identity.Phone { return identity.PhoneAt(r.flow.Remote.Addr()) }

// choose decides who answers an emergency REGISTER.
func (r *registration) choose(network identity.Subscriber) {
	s := r.shard
	s.deregisterOthers(r.phone(), network)
	_, diverted := s.diverted.Local(r.phone().String())
	if s.servesHome() && s.config.HomePolicy().Owns(network, r.sos.Identity, s.networkID) && (!diverted || r.sos.SecAgree || r.sos.Authorization) {
		r.forward()
		return
	}
	r.relay.answer(r.asRoamer())
}

func (r *registration) forward() {
	s, req := r.shard, r.relay.server.Request
	if refusal := cmp.Or(r.read(req), r.negotiate(req)); refusal != nil {
		if r.outcome = "refused"; r.sos != nil && !r.flow.Protected {
			refusal = r.asRoamer() // what it cannot agree with this node must not strand it
		}
		r.relay.answer(refusal)
		return
	}
	s.bindingsOf(r.relay, r.phone(), func(registry.Bindings, error) { // so that the 200 edits what is current
		r.markIntegrity(req)
		s.screen(req, r.flow)
		req.Remove(message.Route)
		if !req.Lists(message.Require, "path") {
			req.Add(message.Require, "path")
		}
		req.Add(message.PVisitedNetworkID, s.networkID)
		s.addChargingVector(req)
		budget := registerBudget
		if r.sos != nil {
			budget = emergencyRegisterBudget
		}
		r.relay.forward(s.hopsTo(s.icscfs...), s.timers.Now()+budget)
	})
}

// read takes from the request what a binding needs, or returns its refusal.
func (r *registration) read(req *message.Message) *message.Message {
	contact := req.First(message.Contact)
	if r.sos != nil {
		contact = r.sos.Contact
	}
	address, aor := message.ParseAddress(contact), message.ParseAddress(req.Get(message.To)).URI
	r.binding = registry.Binding{AOR: strings.Clone(aor), Contact: strings.Clone(address.URI), Emergency: r.sos != nil, Flow: r.flow}
	r.expires = cmp.Or(address.Params.Get("expires"), req.Get(message.Expires))
	if !registry.Storable(aor) || contact != "" && contact != "*" && !registry.Storable(address.URI) {
		return r.relay.server.Reply(message.BadRequest).Because("bad To or Contact")
	}
	if req.Has(message.Authorization) {
		return nil
	}
	// GIBA: the registrar goes by the address in Via, and only the topmost is this node's word.
	if len(slices.Collect(req.Values(message.Via))) > 1 {
		return r.relay.server.Reply(message.BadRequest).Because("more than one Via")
	}
	if imsi, _ := identity.ParseIMSI(message.URIOf(aor).Subscriber()); imsi.Among(r.shard.config.Home.PLMNs) != "" {
		r.binding.Subscriber.IMSI = identity.IMSI(strings.Clone(string(imsi)))
	}
	if r.binding.Subscriber.Differs(r.session.holder) {
		return r.relay.server.Reply(message.Forbidden).Because("the identity is not that of this connection")
	}
	return nil
}

func (r *registration) outbound(req *message.Message, to hop) {
	req.Add(message.Route, to.target.route)
	req.Add(message.Path, r.pathBy(to))
}

func (r *registration) pathBy(h hop) string { return r.shard.entryFor(h, r.binding.Locator().String()) }

func (r *registration) inbound(res *message.Message, from hop) {
	if !res.Status.Success() || r.binding.Contact == "" { // without a Contact it only asks
		return
	}
	b, expiry := r.binding, r.granted(res)
	if expiry == 0 {
		r.outcome = "deregistered"
		r.shard.unbind(r.phone(), ipsec.Grace, func(o *registry.Binding) bool {
			return b.Is(o) && (b.Contact == "*" || registry.SameContact(b.Contact, o.Contact))
		})
		return
	}
	b.Learn(res)
	b.Expires, b.Registrar, b.Path = time.Now().Add(expiry+time.Second-1).Unix(), from.target.URI, r.pathBy(from)
	if !res.Has(message.Path) { // the phone needs it to believe a 380
		res.Add(message.Path, b.Path)
	}
	r.outcome = "registered"
	r.establish(expiry)
	r.bind(b, expiry)
}

// granted returns the expiry that a 200 gives the contact (RFC 3261 10.2.4).
func (r *registration) granted(res *message.Message) time.Duration {
	text := cmp.Or(res.Get(message.Expires), r.expires)
	for value := range res.Values(message.Contact) {
		if address := message.ParseAddress(value); registry.SameContact(address.URI, r.binding.Contact) {
			text = cmp.Or(address.Params.Get("expires"), text)
		}
	}
	seconds, err := strconv.ParseUint(text, 10, 32)
	switch {
	case r.binding.Contact == "*" || r.expires == "0":
		return 0
	case err != nil:
		return time.Hour
	}
	return min(time.Duration(seconds)*time.Second, longestRegistration)
}

func (r *registration) bind(b registry.Binding, expiry time.Duration) {
	s, locator := r.shard, b.Locator()
	b.Subscriber = r.session.holder.Or(b.Subscriber)
	s.registry.Change(locator.Phone, func(all registry.Bindings) registry.Bindings {
		if old := all.Find(locator); old != nil {
			b.Subscription, b.Subscriber = old.Subscription, b.Subscriber.Or(old.Subscriber)
		}
		return all.With(b)
	})
	isNew, hasSession := s.watches.keep(locator, expiry, s.boot.Limits.Records)
	switch {
	case b.Emergency:
		s.watches.attach(locator, r.session.take())
		return
	case !hasSession && s.pcrf != nil:
		// Only now, so that a flood of unfinished registrations costs the PCRF nothing.
		request := s.watchRequest(locator.Phone, b.Flow, "")
		request.OnAnswer = func(a rx.Answer) { s.learnHolder(locator.Phone, a.Subscriber) }
		s.watches.attach(locator, s.pcrf.Open(request))
	}
	if isNew || b.Subscription == "" {
		s.subscribe(locator)
	}
}

// watchRequest returns the Rx request of a registration, whose abort ends every registration at the address.
func (s *shard) watchRequest(phone identity.Phone, flow transport.Flow, service emergency.Service) rx.Request {
	return rx.Request{Address: flow.Remote.Addr(), Service: string(service), Deferrable: true, OnEvent: func(e rx.Event) {
		switch e.Kind {
		case rx.Identified:
			s.learnHolder(phone, e.Subscriber)
		case rx.Aborted:
			s.addressReleased(phone, e.Subscriber)
			s.afterFetching(phone, func(error) {
				s.unbind(phone, 0, func(b *registry.Binding) bool { return !b.Subscriber.Differs(e.Subscriber) })
			})
		}
	}}
}

// learnHolder takes the PCRF's word on who has an address. Any goroutine may call it.
func (n *node) learnHolder(phone identity.Phone, holder identity.Subscriber) {
	if n.unbindOthers(phone, holder); holder.Known() && len(n.registry.At(phone)) > 0 {
		n.registry.Change(phone, func(all registry.Bindings) registry.Bindings {
			for i := range all {
				if !holder.Differs(all[i].Subscriber) {
					all[i].Subscriber = holder.Or(all[i].Subscriber)
				}
			}
			return all
		})
	}
}

func (r *registration) failsOver(status message.Status, _ hop) bool {
	return status/100 == 3 || status == message.RequestTimeout || status == message.TemporarilyUnavailable || status == message.ServiceUnavailable ||
		status/100 == 5 && r.sos != nil
}

func (r *registration) hopFailed(h hop, err error) {
	r.shard.log.Warn("an I-CSCF did not take a REGISTER", "icscf", h.target.URI, "cause", failureOf(err))
	if errors.Is(err, errUnreachable) {
		r.shard.hopIsDown(h)
	}
}

func (r *registration) exhausted(error) *message.Message {
	if r.outcome = "unreachable"; r.sos != nil {
		return r.asRoamer()
	}
	return r.relay.server.Reply(message.ServerTimeout)
}

func (r *registration) ended(status message.Status) {
	r.session.close()
	r.abandonAssociation(status)
	if r.outcome == roamerOutcome {
		return
	}
	kind, outcome := "normal", outcomeOf(status)
	if status == message.Unauthorized {
		outcome = "challenged"
	}
	if r.sos != nil {
		kind = "emergency"
		r.shard.log.Info("emergency registration", "outcome", cmp.Or(r.outcome, outcome), "imsi", r.session.holder.IMSI)
	}
	r.shard.metrics.HomeRegistrations.WithLabelValues(kind, cmp.Or(r.outcome, outcome)).Inc()
}

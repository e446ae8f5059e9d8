package proxy

import (
	"cmp"
	"strconv"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
)

const roamerOutcome = "roamer"

// asRoamer answers an emergency REGISTER here: there is no link to the phone's
// home network, or none that it can use (Q.3647 9.1 steps 7 to 10).
func (r *registration) asRoamer() *message.Message {
	s, server, network := r.shard, r.relay.server, r.session.holder
	outcome := s.config.Policy().Decide(*r.sos, network)
	r.outcome = roamerOutcome
	s.metrics.Registrations.WithLabelValues(string(outcome)).Inc()
	s.log.Info("emergency registration", "call_id", logText(server.Request.CallID), "outcome", string(outcome), "imsi", network.IMSI)
	switch now := time.Now(); {
	case outcome == emergency.Registered:
		return r.acceptRoamer()
	case outcome == emergency.UseGIBA && s.servesHome(): // its next REGISTER must be answered here too
		s.diverted.Put(r.phone().String(), store.Record[bool]{Since: now, Expires: now.Add(transaction.Timeout)})
	}
	return s.refuseRoamer(server, outcome)
}

func (s *shard) refuseRoamer(server *transaction.Server, outcome emergency.RegisterOutcome) *message.Message {
	if outcome == emergency.Redirected {
		return alternativeService(server, s.path, "", "emergency registration is not possible here", emergency.NoAction)
	}
	res, reason := server.Reply(message.Forbidden), "emergency registration is not possible here"
	switch outcome {
	case emergency.UseGIBA:
		res, reason = server.Reply(message.BadExtension), "security agreement is not available to roamers"
		res.Add(message.Unsupported, "sec-agree")
	case emergency.Mismatch:
		reason = "the identity is not that of this connection"
	}
	res.Add(message.PAssertedIdentity, s.path)
	if s.config.Emergency.Anonymous {
		res.SetBody(emergency.ContentType, emergency.AlternativeService(reason, emergency.AnonymousEmergencyCall))
	}
	return res
}

func (r *registration) acceptRoamer() *message.Message {
	s, phone, network := r.shard, r.phone(), r.session.holder
	res := r.relay.server.Reply(message.OK)
	expiry := r.sos.Expiry(s.config.Emergency.RegistrationExpiry).Truncate(time.Second)
	if expiry == 0 {
		s.deregister(phone)
		return res
	}
	registration := emergency.Registration{
		Subscriber: network,
		Home:       cmp.Or(network.IMSI.HomeByDomain(r.sos.Identity.Host), network.IMSI.Home(s.config.Home.PLMNs)),
		ID:         s.callbackID(network, ""),
		Path:       s.path,
	}
	now := time.Now()
	s.registrations.Put(phone.String(), store.Record[emergency.Registration]{Value: registration, Since: now, Expires: now.Add(expiry)})
	s.watches.keep(registry.Locator{Phone: phone}, expiry, s.boot.Limits.Records)
	s.watches.attach(registry.Locator{Phone: phone}, r.session.take())

	seconds := strconv.Itoa(int(expiry.Seconds()))
	res.Add(message.Contact, message.Without(r.sos.Contact, "expires")+";expires="+seconds)
	res.Add(message.Expires, seconds)
	res.Add(message.Path, s.path)
	res.Add(message.PAssociatedURI, s.identities(registration.ID, network, registration.Home))
	return res
}

// addressReleased ends the roamer's registration at an address that its holder has lost.
// The news can be late, so it spares a registration of the next holder.
func (n *node) addressReleased(phone identity.Phone, holder identity.Subscriber) {
	if current, ok := n.registrations.Local(phone.String()); !ok || !current.Value.Subscriber.Differs(holder) {
		n.deregister(phone)
	}
}

// deregisterOthers ends the registrations of whoever had the address before its holder.
func (n *node) deregisterOthers(phone identity.Phone, holder identity.Subscriber) {
	if old, ok := n.registrations.Local(phone.String()); ok && old.Value.Subscriber.Differs(holder) {
		n.deregister(phone)
	}
	n.unbindOthers(phone, holder)
}

// deregister ends the roamer's registration at an address, on every node.
func (n *node) deregister(phone identity.Phone) {
	now := time.Now()
	n.registrations.Delete(phone.String(), store.Record[emergency.Registration]{Since: now, Expires: now.Add(n.current.Load().config.Emergency.RegistrationExpiry)})
	n.watches.end(registry.Locator{Phone: phone}, nil)
}

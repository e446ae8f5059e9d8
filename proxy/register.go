package proxy

import (
	"cmp"
	"strconv"
	"time"

	"github.com/pcscf/pcscf/internal/emergency"
	"github.com/pcscf/pcscf/internal/identity"
	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/store"
	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/internal/transport"
	"github.com/pcscf/pcscf/rx"
)

// register answers an inbound roamer's emergency REGISTER here: there is no
// link to its home network (Q.3647 9.1 steps 7 to 10).
func (s *shard) register(req *message.Message, from transport.Flow, r emergency.Register) {
	server := s.admit(req, from)
	if server == nil {
		return
	}
	phone := identity.PhoneAt(from.Remote.Addr())
	b := new(binding)
	request := rx.Request{Address: from.Remote.Addr(), Service: string(emergency.SOS), OnEvent: func(e rx.Event) {
		if e.Kind == rx.Aborted {
			s.post(func() { s.addressReleased(phone, b.session.holder) })
		}
	}}
	s.askPCRF(server, &b.session, request, func(network identity.Subscriber) {
		if old, ok := s.registrations.Local(phone.String()); ok && old.Value.Subscriber.Differs(network) {
			s.deregister(phone)
		}
		outcome := s.config.Policy().Decide(r, network)
		s.metrics.Registrations.WithLabelValues(string(outcome)).Inc()
		s.log.Info("emergency registration", "call_id", logText(req.CallID), "outcome", string(outcome), "imsi", network.IMSI)
		if outcome != emergency.Registered {
			b.session.close()
			server.Respond(s.refuseRegister(server, outcome))
			return
		}
		server.Respond(s.acceptRegister(server, phone, r, network, b))
	})
}

func (s *shard) refuseRegister(server *transaction.Server, outcome emergency.RegisterOutcome) *message.Message {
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

func (s *shard) acceptRegister(server *transaction.Server, phone identity.Phone, r emergency.Register,
	network identity.Subscriber, b *binding,
) *message.Message {
	res := server.Reply(message.OK)
	expiry := r.Expiry(s.config.Emergency.RegistrationExpiry).Truncate(time.Second)
	if expiry == 0 {
		b.session.close()
		s.deregister(phone)
		return res
	}
	registration := emergency.Registration{
		Subscriber: network,
		Home:       cmp.Or(network.IMSI.HomeByDomain(r.Identity.Host), network.IMSI.Home(s.config.Home.PLMNs)),
		ID:         s.callbackID(network, ""),
		Path:       s.path,
	}
	now := time.Now()
	s.registrations.Put(phone.String(), store.Record[emergency.Registration]{Value: registration, Since: now, Expires: now.Add(expiry)})
	s.bindings.hold(phone, b, expiry, s.config.Limits.Records)

	seconds := strconv.Itoa(int(expiry.Seconds()))
	res.Add(message.Contact, message.Without(r.Contact, "expires")+";expires="+seconds)
	res.Add(message.Expires, seconds)
	res.Add(message.Path, s.path)
	res.Add(message.PAssociatedURI, s.identities(registration.ID, network, registration.Home))
	return res
}

// addressReleased ends the registration of an address that its holder has lost.
// The news can be late, so it spares a registration of the next holder.
func (n *node) addressReleased(phone identity.Phone, holder identity.Subscriber) {
	if current, ok := n.registrations.Local(phone.String()); !ok || !current.Value.Subscriber.Differs(holder) {
		n.deregister(phone)
	}
}

// deregister ends the registration at an address, on every node.
func (n *node) deregister(phone identity.Phone) {
	now := time.Now()
	n.registrations.Delete(phone.String(), store.Record[emergency.Registration]{Since: now, Expires: now.Add(n.config.Emergency.RegistrationExpiry)})
	n.bindings.release(phone, nil)
}

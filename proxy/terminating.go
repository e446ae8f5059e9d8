package proxy

import (
	"cmp"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// terminating is a request that the home network sent along a registration's Path (TS 24.229 5.2.6.4).
type terminating struct {
	incoming
	fromPSAP bool
}

func (s *shard) terminate(req *message.Message, from transport.Flow, locator registry.Locator) {
	// Any subscriber's request comes by way of the trusted core, so that is not enough for a callback.
	t := &terminating{incoming{from: from}, s.config.Core.PSAPSources.Contains(from.Remote.Addr()) && req.Lists(message.Priority, psapCallback)}
	class := overload.Ordinary
	if t.fromPSAP || locator.Emergency {
		class = overload.Emergency
	}
	if t.relay = s.admit(req, from, class, t); t.relay == nil {
		return
	}
	t.call = s.newCall(t.relay, from)
	s.bindingsOf(t.relay, locator.Phone, func(all registry.Bindings, err error) {
		switch b := all.Find(locator); {
		case b != nil:
			t.found(b)
		case err != nil:
			t.refuse("store_unavailable", message.ServiceUnavailable, "registration store unavailable")
		default:
			t.refuse("unregistered", message.TemporarilyUnavailable, "not registered")
		}
	})
}

func (t *terminating) found(b *registry.Binding) {
	var service emergency.Service
	if t.flow = b.Flow; b.Emergency {
		service = emergency.SOS // the emergency APN refuses any other session
	}
	if t.ordinary = !b.Emergency && !t.fromPSAP; !t.ordinary {
		t.holdAssociation()
	}
	t.confirmHolder(b, service, func(_ identity.Subscriber, reused bool) {
		if reused {
			t.refuse("address_reused", message.TemporarilyUnavailable, "not registered")
		} else {
			t.route(b)
		}
	})
}

func (t *terminating) route(b *registry.Binding) {
	s, req := t.shard, t.relay.server.Request
	called := cmp.Or(b.Identity(message.URIOf(req.Get(message.PCalledPartyID))), b.Identity(message.URIOf(req.Get(message.To))))
	t.asserted = registry.Asserted(cmp.Or(called, b.Identities[0]))
	hops := s.onThisNode(hopsToPhone(b.Flow, b.Contact))
	if len(hops) > 0 && !s.carries(hops[0].flow, b) {
		hops = nil // those ports have another user's association now
	}
	t.deliver(hops, t.fromPSAP)
}

func (t *terminating) ended(status message.Status) {
	t.shard.metrics.Ordinary.WithLabelValues("terminating", cmp.Or(t.outcome, outcomeOf(status))).Inc()
	t.settled()
}

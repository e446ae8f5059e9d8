package proxy

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// callback is a request from the trusted core for someone who called (Q.3647 9.2).
type callback struct {
	incoming
	callee callbackmap.ID
}

func (s *shard) callback(req *message.Message, from transport.Flow) {
	c := &callback{incoming: incoming{from: from}}
	if c.relay = s.admit(req, from, overload.Emergency, c); c.relay == nil {
		return
	}
	c.call = s.newCall(c.relay, from)
	uri, _ := message.ParseURI(req.URI)
	var ok bool
	if c.callee, ok = callbackmap.ParseID(uri.Number()); !ok {
		c.found(callbackmap.Mapping{}, callbackmap.ErrNotFound)
		return
	}
	lookUpFor(c.relay, func(ctx context.Context) (callbackmap.Mapping, error) { return s.mappings.Get(ctx, c.callee) }, c.found)
}

func (c *callback) found(m callbackmap.Mapping, err error) {
	s := c.shard
	switch {
	case errors.Is(err, callbackmap.ErrNotFound):
		c.refuse("unknown", message.NotFound, "no such caller")
	case err != nil:
		s.log.Warn("a callback cannot be looked up", "call_id", logText(c.id), "cause", err)
		c.refuse("store_unavailable", message.ServiceUnavailable, "callback store unavailable")
	default:
		protocol, _ := transport.ParseProtocol(m.Transport)
		c.flow = transport.Flow{
			Side: transport.Access, Protocol: protocol, Remote: m.Address, Local: m.Listener,
			Protected: int(m.Listener.Port()) == s.boot.IPsec.ServerPort && s.ipsec != nil,
		}
		// The emergency APN refuses a session without a Service-URN.
		c.askPCRF(emergency.SOS, func(holder identity.Subscriber) { c.route(m, holder) })
	}
}

// route sends the request to the phone, unless its address has provably gone to someone else.
func (c *callback) route(m callbackmap.Mapping, holder identity.Subscriber) {
	s, req := c.shard, c.relay.server.Request
	if holder.Differs(m.Subscriber) {
		s.mappings.Delete(m)
		c.refuse("address_reused", message.TemporarilyUnavailable, "the caller has left")
		return
	}
	if holder.Same(m.Subscriber) {
		c.asserted = "<" + c.callee.URI(string(s.config.Node.Domain)) + ">"
	}
	req.Set(message.PCalledPartyID, "<"+req.URI+">")
	req.URI = m.Contact
	hops := s.onThisNode(hopsToPhone(c.flow, m.Contact))
	if b := c.registeredAgain(); b != nil && b.Flow.Remote != m.Address {
		req.URI, hops = b.Contact, append(s.onThisNode(hopsToPhone(b.Flow, b.Contact)), hops...)
	}
	if len(hops) == 0 && c.flow.Protected { // its association has ended, and with it the phone's protected ports
		hops = s.onThisNode([]hop{{flow: transport.Flow{Protocol: transport.UDP, Remote: netip.AddrPortFrom(m.Address.Addr(), message.DefaultPort)}}})
	}
	c.holdAssociation()
	psaps := s.config.Core.PSAPSources
	c.deliver(hops, len(psaps) == 0 || psaps.Contains(c.from.Remote.Addr()))
}

// registeredAgain returns the callee's newest registration over TLS or IPsec, whose flow may have replaced that of the call.
func (c *callback) registeredAgain() *registry.Binding {
	callee, _ := message.ParseURI(c.callee.URI(""))
	for _, b := range slices.Backward(c.shard.registry.At(c.phone())) {
		if secure(c.flow) && secure(b.Flow) && b.Identity(callee) != "" {
			return &b
		}
	}
	return nil
}

func (c *callback) ended(status message.Status) {
	outcome := cmp.Or(c.outcome, outcomeOf(status))
	c.shard.metrics.Callbacks.WithLabelValues(outcome).Inc()
	c.shard.log.Info("callback", "call_id", logText(c.id), "identity", c.callee, "outcome", outcome, "status", int(status))
	c.settled()
}

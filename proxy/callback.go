package proxy

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/emergency"
	"github.com/pcscf/pcscf/internal/identity"
	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/internal/transport"
	"github.com/pcscf/pcscf/rx"
)

// callback is a request from the trusted core for someone who called (Q.3647 9.2).
type callback struct {
	*call
	server *transaction.Server
	from   transport.Flow
	callee callbackmap.ID

	confirmed   bool     // the PCRF says that the callee still holds the address
	recordRoute []string // the request's own
	peer        peer
	outcome     string // if the final status does not tell
}

func (s *shard) callback(req *message.Message, from transport.Flow) {
	server := s.admit(req, from)
	if server == nil {
		return
	}
	c := &callback{call: s.newCall(req, from), server: server, from: from}
	server.OnCancel = func([]string) { c.answer("", server.Reply(message.RequestTerminated)) }
	uri, _ := message.ParseURI(req.URI)
	var ok bool
	if c.callee, ok = callbackmap.ParseID(uri.Number()); !ok {
		c.answer("unknown", server.Reply(message.NotFound))
		return
	}
	lookUp(s, func(ctx context.Context) (callbackmap.Mapping, error) { return s.mappings.Get(ctx, c.callee) }, c.found)
}

func (c *callback) found(m callbackmap.Mapping, err error) {
	s := c.shard
	switch s.serving = c.server; {
	case c.server.Answered():
	case errors.Is(err, callbackmap.ErrNotFound):
		c.answer("unknown", c.server.Reply(message.NotFound))
	case err != nil:
		s.log.Warn("a callback cannot be looked up", "call_id", logText(c.id), "cause", err)
		c.answer("store_unavailable", c.server.Reply(message.ServiceUnavailable).Because("callback store unavailable"))
	default:
		protocol, _ := transport.ParseProtocol(m.Transport)
		c.flow = transport.Flow{Side: transport.Access, Protocol: protocol, Remote: m.Address, Local: m.Listener}
		// The emergency APN refuses a session without a Service-URN.
		request := rx.Request{Address: m.Address.Addr(), Service: string(emergency.SOS), Locate: s.config.Rx.Location, OnEvent: c.hear}
		s.askPCRF(c.server, &c.session, request, func(holder identity.Subscriber) { c.route(m, holder) })
	}
}

// route sends the request to the phone, unless its address has provably gone to someone else.
func (c *callback) route(m callbackmap.Mapping, holder identity.Subscriber) {
	s, req := c.shard, c.server.Request
	if holder.Differs(m.Subscriber) {
		s.mappings.Delete(m)
		c.answer("address_reused", c.server.Reply(message.TemporarilyUnavailable).Because("the caller has left"))
		return
	}
	c.confirmed = holder.Same(m.Subscriber)

	screen(req, transport.Core)
	req.Remove(message.Route)
	req.Set(message.PCalledPartyID, "<"+req.URI+">")
	req.URI = m.Contact
	c.recordRoute = slices.Collect(req.Values(message.RecordRoute))
	c.peer = peer{tag: req.FromTag, target: targetOf(req), routes: routeSetOf(slices.Values(c.recordRoute))}
	s.forward(c.server, c, s.onThisNode(hopsToPhone(c.flow, m.Contact)), 0)
}

// core returns the way back to where the request came from.
func (c *callback) core(req *message.Message) hop {
	flow := c.from
	if flow.Reliable() || !req.Via.Params.Has("rport") {
		flow.Listens = req.Via.Port
	}
	return hop{flow: flow}
}

func (c *callback) outbound(req *message.Message, to hop) {
	if createsDialogs(req.Method) {
		req.Push(message.RecordRoute, c.shard.entryFor(to, c.shard.tokenToCore(c.id, c.phone(), c.peer, c.core(req))))
	}
}

func (c *callback) inbound(res *message.Message, from hop) {
	s := c.shard
	if c.confirmed && res.Status < 300 {
		res.Add(message.PAssertedIdentity, "<"+c.callee.URI(string(s.config.Node.Domain))+">")
		c.addLocation(res)
	}
	if formsDialog(res) {
		// Built afresh: the phone has no say in the core's route set.
		own := s.entryFor(hop{flow: c.from}, s.tokenToPhone(c.id, from))
		res.Set(message.RecordRoute, append([]string{own}, c.recordRoute...)...)
		c.flow = from.flow
		c.track(res, transport.Access, res.ToTag, c.peer)
	}
}

func (c *callback) failsOver(message.Status) bool { return false }
func (c *callback) hopFailed(hop, error)          {}

func (c *callback) exhausted(err error) *message.Message {
	c.outcome = "unreachable"
	return unanswerable(c.server, err, message.TemporarilyUnavailable)
}

// answer ends a request that was not forwarded.
func (c *callback) answer(outcome string, res *message.Message) {
	c.outcome = outcome
	c.server.Respond(res)
	c.ended(res.Status)
}

func (c *callback) ended(status message.Status) {
	outcome := cmp.Or(c.outcome, outcomeOf(status))
	c.shard.metrics.Callbacks.WithLabelValues(outcome).Inc()
	c.shard.log.Info("callback", "call_id", logText(c.id), "identity", c.callee, "outcome", outcome, "status", int(status))
	c.settled()
}

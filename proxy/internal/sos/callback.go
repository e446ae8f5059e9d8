package sos

import (
	"cmp"
	"context"
	"errors"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// callback is a request from the trusted core for someone who called (Q.3647 9.2). It implements call.Recipient.
type callback struct {
	procedures *Procedures
	call       *call.Call
	id         callbackmap.ID
	callee     directory.Callee
	record     callrecord.Callback
	called     string // the identity that the PSAP used, if that is not id
}

// Callback finds the caller to whom the Request-URI was asserted, and rings it by the newest way that is still its own.
func (p *Procedures) Callback(req *message.Message, from transport.Flow) {
	r := p.Gate.Admit(req, from, overload.Emergency)
	if r == nil {
		return
	}
	c := &callback{procedures: p, call: p.Calls.Begin(call.Callback, r, from)}
	c.record = p.Records.NewCallback(req, from)
	delivery := c.call.NewDelivery(from, c)
	if !call.NamesDialog(req) {
		c.lookUp(delivery, nil)
		return
	}
	p.Calls.FindReplaced(req, func(replaced *call.Replaced) {
		r.Step(func() { c.lookUp(delivery, replaced) })
	})
}

// lookUp finds the caller. If the request takes the place of its dialog, the Request-URI may be a mere Contact.
func (c *callback) lookUp(delivery *call.Delivery, replaced *call.Replaced) {
	p, r := c.procedures, c.call.Relay()
	req, called := r.Request(), r.Request().URI
	if replaced != nil {
		called = replaced.Callback.URI(p.Settings.Load().Domain())
	}
	uri, _ := message.ParseURI(called)
	c.id, _ = callbackmap.ParseID(uri.Number())
	find := func(ctx context.Context) (directory.Callee, error) { return p.Directory.Find(ctx, uri) }
	relay.Await(r, find, func(callee directory.Callee, err error) {
		psaps := p.Settings.Load().Config.Core.PSAPSources
		fromPSAP := len(psaps) == 0 || psaps.Contains(r.Sender().Remote.Addr())
		ways := p.Directory.WaysBack(callee)
		switch unknown := errors.Is(err, callbackmap.ErrNotFound) || err == nil && len(ways) == 0; {
		case replaced != nil && len(replaced.Ways) > 0:
			if err == nil && !callee.Party.Subscriber.Differs(replaced.Party.Subscriber) {
				c.found(callee)
			}
			c.call.Party = replaced.Party
			delivery.Deliver(replaced.Ways, fromPSAP)
		case replaced != nil || unknown && call.NamesDialog(req):
			delivery.Refuse("unknown", message.NoSuchCall, "no such dialog")
		case unknown:
			delivery.Refuse("unknown", message.NotFound, "no such caller")
		case err != nil:
			p.Log.Warn("a callback cannot be looked up", "call_id", c.call.ID(), "cause", err)
			delivery.Refuse("store_unavailable", message.ServiceUnavailable, "callback store unavailable")
		default:
			c.found(callee)
			req.Set(message.PCalledPartyID, "<"+req.URI+">")
			delivery.Deliver(ways, fromPSAP)
		}
	})
}

func (c *callback) found(callee directory.Callee) {
	if id := callee.Hold.Mapping.ID; id != c.id && id.IsTemporary() && callee.Party.Account.AOR != "" && !call.NamesDialog(c.call.Relay().Request()) {
		c.called = c.call.Relay().Request().URI // the temporary identity of an account is never asserted
	}
	c.callee, c.id, c.call.Party = callee, callee.Hold.Mapping.ID, callee.Party
	if !callee.Shared {
		c.call.Hold(callee.Hold)
	}
}

// Service is always an emergency one: the emergency APN refuses a session without.
func (*callback) Service(directory.Way) (emergency.Service, bool) { return emergency.SOS, true }

// Accepts rings every way that is not known to be someone else's.
func (*callback) Accepts(directory.Way, directory.Holder, policy.Answer) bool { return true }

func (*callback) URI(w directory.Way) string { return w.Contact }

func (c *callback) Asserted(_ directory.Way, holder directory.Holder) string {
	if holder != directory.This || c.id == "" {
		return ""
	}
	return "<" + cmp.Or(c.called, c.id.URI(c.procedures.Settings.Load().Domain())) + ">"
}

func (c *callback) Ended(outcome string, status message.Status, reused bool) {
	p := c.procedures
	if reused {
		p.Directory.Depart(c.callee)
	}
	p.Records.EndCallback(c.record, string(c.id), outcome, status)
	p.Metrics.Callbacks.WithLabelValues(outcome).Inc()
	p.Log.Info("callback", "call_id", c.call.ID(), "identity", c.id, "outcome", outcome, "status", int(status))
}

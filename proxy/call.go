package proxy

import (
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// call holds what must be given back when a call ends: its Rx session, and its
// hold on the callback mapping. Routing never depends on it.
type call struct {
	shard              *shard
	id                 string         // Call-ID
	flow               transport.Flow // the phone's
	session            session
	mapping            callbackmap.Mapping // without an ID in a callback
	dialogs            []*dialog
	bearer             bearer
	first              *relay // of its first request, until that is answered
	releaseAssociation func()
	answered           answered
	record             *callrecord.Record // of an emergency call

	// An ordinary call is released with its bearer.
	ordinary      bool
	callerContact string

	location         string // the network's, as P-Access-Network-Info
	locationKnown    bool   // or known not to come
	awaitingLocation func() // sends the request that waits for it

	timer   timer.Timer
	expires time.Duration
	counted bool // against its source
	urgent  bool // and then among its emergency calls
	closed  bool
}

func (s *shard) newCall(first *relay, from transport.Flow) *call {
	req := first.server.Request
	c := &call{shard: s, id: req.CallID, first: first, urgent: first.class == overload.Emergency, expires: s.timers.Now() + s.config.Limits.CallDuration}
	if c.bearer.phoneCalled = from.Side == transport.Access; c.bearer.phoneCalled {
		c.flow = from
	}
	if s.pcrf != nil {
		c.bearer.invite = req.BodyAlone()
	}
	if s.servesHome() {
		c.callerContact = contactURI(req)
	}
	if c.counted = req.Method == message.INVITE && s.limited(from); c.counted {
		if oldest := s.sourceCalls.add(c, s.config.Limits.SourceCalls); oldest != nil {
			oldest.shard.post(func() { oldest.giveUp("limits.source_calls was reached") })
		}
	}
	s.calls[c] = struct{}{}
	c.schedule()
	return c
}

func (c *call) phone() identity.Phone { return identity.PhoneAt(c.flow.Remote.Addr()) }

// holdAssociation keeps an emergency call's signalling possible, whatever becomes of its registration.
func (c *call) holdAssociation() {
	if a, ok := c.shard.association(c.flow); ok && c.releaseAssociation == nil {
		c.releaseAssociation = c.shard.ipsec.Hold(a)
	}
}

// remember stores the callback mapping, and keeps it alive while the call lasts.
func (c *call) remember(m callbackmap.Mapping) {
	c.mapping = m
	c.renew()
}

func (c *call) renewal() time.Duration { return c.shard.config.Callback.TTL / 2 }

// renew leaves the mapping a whole callback.ttl from now, even if the node dies just before the next renewal.
func (c *call) renew() {
	if c.mapping.ID == "" {
		return
	}
	c.mapping.Expires = time.Now().Add(c.shard.config.Callback.TTL)
	if !c.closed {
		c.mapping.Expires = c.mapping.Expires.Add(c.renewal())
	}
	c.shard.mappings.Put(c.mapping)
}

func (c *call) schedule() {
	wait := min(c.renewal(), c.expires-c.shard.timers.Now())
	if c.shard.handovers.Shared() {
		wait = min(wait, handoverCheck)
	}
	c.shard.timers.Set(&c.timer, wait, c)
}

// Fire implements timer.Handler.
func (c *call) Fire() {
	if c.shard.timers.Now() >= c.expires {
		c.giveUp("no BYE was seen")
		return
	}
	if time.Until(c.mapping.Expires) <= c.shard.config.Callback.TTL+handoverCheck {
		c.renew()
	}
	c.checkHandover()
	c.schedule()
}

// giveUp frees a call that has not ended. Once answered, it can still be routed.
func (c *call) giveUp(cause string) {
	if c.closed {
		return
	}
	c.shard.log.Warn("forgetting a call", "call_id", logText(c.id), "cause", cause)
	if c.first != nil {
		if c.record != nil {
			c.record.Outcome, c.record.Cause = callrecord.Interrupted, cause
		}
		c.first.refuse(message.ServiceUnavailable, cause)
	}
	c.close(cause)
}

// settled is called when the first request has its final response.
func (c *call) settled() {
	c.first, c.awaitingLocation = nil, nil
	c.closeIfOver("")
}

func (c *call) closeIfOver(cause string) {
	if c.first == nil && c.answeredDialog() == nil {
		c.close(cause)
	}
}

func (c *call) close(cause string) {
	if c.closed {
		return
	}
	s := c.shard
	c.closed = true
	c.session.close()
	c.renew()
	s.timers.Stop(&c.timer)
	if delete(s.calls, c); c.counted {
		s.sourceCalls.remove(c)
	}
	if c.endRecord(cause); c.releaseAssociation != nil {
		c.releaseAssociation()
	}
	for _, d := range c.dialogs {
		d.forget()
	}
	if a := c.answered; a.client != nil {
		a.client.Retire(a.remnant)
	}
}

// closeCalls runs at shutdown. A caller who is still waiting hears at once that
// it must try again. A call in progress outlives the node, and an STR would take its bearer away.
func (s *shard) closeCalls() {
	for c := range s.calls {
		if r := c.first; r != nil {
			s.guard(func() { r.answer(r.procedure.exhausted(errStopping)) })
		}
		if c.bearer.owner == nil && !s.handovers.Shared() {
			c.session.close()
		}
		if c.renew(); c.record != nil {
			c.record.Cause = "the node stopped during the call"
			s.journal.Write(c.record, callrecord.End)
		}
	}
}

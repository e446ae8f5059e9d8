package proxy

import (
	"slices"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/identity"
	"github.com/pcscf/pcscf/internal/media"
	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/routetoken"
	"github.com/pcscf/pcscf/internal/timer"
	"github.com/pcscf/pcscf/internal/transport"
)

// maxDialogs bounds the forks of one call that are followed. Further ones are still routed.
const maxDialogs = 16

// call holds what must be given back when a call ends: its Rx session, and its
// hold on the callback mapping. Routing never depends on it.
type call struct {
	shard   *shard
	id      string         // Call-ID
	flow    transport.Flow // the phone's
	session session
	mapping callbackmap.Mapping // without an ID in a callback
	dialogs []*dialog
	bearer  bearer

	location         string // the network's, as P-Access-Network-Info
	locationKnown    bool   // or known not to come
	awaitingLocation func() // sends the request that waits for it

	timer   timer.Timer
	expires time.Duration
	pending bool // its first request is unanswered
	closed  bool
}

type dialogID struct {
	callID, phoneTag, peerTag string
	phone                     identity.Phone
}

type dialog struct {
	id   dialogID
	call *call
	// onlyTarget is the remote target in every token that the phone has; zero if they differ.
	onlyTarget routetoken.Target
	latest     transport.Flow // of the phone's latest request within the dialog
	media      *media.Negotiation
	confirmed  bool
	ended      bool
}

func (s *shard) newCall(req *message.Message, from transport.Flow) *call {
	c := &call{shard: s, id: req.CallID, pending: true, expires: s.timers.Now() + s.config.Limits.CallDuration}
	if c.bearer = (bearer{invite: req.BodyAlone(), phoneCalled: from.Side == transport.Access}); c.bearer.phoneCalled {
		c.flow = from
	}
	s.calls[c] = struct{}{}
	c.schedule()
	return c
}

func (c *call) phone() identity.Phone { return identity.PhoneAt(c.flow.Remote.Addr()) }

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
	c.shard.timers.Set(&c.timer, min(c.renewal(), c.expires-c.shard.timers.Now()), c)
}

// Fire implements timer.Handler.
func (c *call) Fire() {
	if c.shard.timers.Now() >= c.expires {
		c.shard.log.Warn("forgetting a call that never sent BYE; it can still be routed", "call_id", logText(c.id))
		c.close()
		return
	}
	c.renew()
	c.schedule()
}

// track follows a response that forms or confirms a dialog.
func (c *call) track(res *message.Message, from transport.Side, phoneTag string, p peer) {
	s, id := c.shard, dialogID{c.id, phoneTag, p.tag, c.phone()}
	if c.closed || res.Method != message.INVITE {
		return
	}
	i := slices.IndexFunc(c.dialogs, func(d *dialog) bool { return d.id == id })
	if i < 0 {
		if len(c.dialogs) >= maxDialogs && !res.Status.Success() || len(c.dialogs) >= 2*maxDialogs {
			return
		}
		if old := s.dialogs[id]; old != nil { // both ends reused their tags
			old.end()
		}
		i, c.dialogs = len(c.dialogs), append(c.dialogs, &dialog{id: id, call: c, onlyTarget: p.target})
		s.dialogs[id] = c.dialogs[i]
	}
	d := c.dialogs[i]
	if d.onlyTarget != p.target { // a phone may keep the token of an earlier response
		d.onlyTarget = routetoken.Target{}
		s.grantTarget(id, p.target)
	}
	if !d.confirmed { // a repeated 2xx tells nothing new
		d.confirmed = res.Status.Success()
		d.sawResponse(res, from)
	}
}

// settled is called when the first request has its final response.
func (c *call) settled() {
	c.pending = false
	c.awaitingLocation = nil
	c.closeIfOver()
}

func (c *call) closeIfOver() {
	if !c.pending && c.answeredDialog() == nil {
		c.close()
	}
}

func (c *call) close() {
	if c.closed {
		return
	}
	s := c.shard
	c.closed = true
	c.session.close()
	c.renew()
	s.timers.Stop(&c.timer)
	delete(s.calls, c)
	for _, d := range c.dialogs {
		d.forget()
	}
	c.dialogs, c.session, c.bearer = nil, session{}, bearer{} // the INVITE's transaction refers to the call for 32 s more
}

// closeCalls runs at shutdown. A call in progress outlives the node, and an STR would take its bearer away.
func (s *shard) closeCalls() {
	for c := range s.calls {
		if c.answeredDialog() == nil || c.bearer.owner == nil {
			c.close()
		}
	}
}

func (d *dialog) sawRequest(req *message.Message, from transport.Flow) {
	if from.Side == transport.Access {
		d.latest = from
	}
	if req.Method == message.BYE {
		d.end()
	}
	d.observeMedia(req, from.Side)
}

func (d *dialog) sawResponse(res *message.Message, from transport.Side) {
	d.observeMedia(res, from)
	switch {
	case res.Method != message.INVITE && res.Method != message.UPDATE:
	case res.Status == message.NoSuchCall:
		d.end() // RFC 3261 12.2.1.2
	case res.Status.Success() && d == d.call.answeredDialog():
		d.call.followSessionTimer(res)
	}
}

func (d *dialog) end() {
	d.ended = true
	d.forget()
	d.call.closeIfOver()
	if c, next := d.call, d.call.answeredDialog(); next != nil { // the phone kept another fork
		c.shard.afterSending(func() { c.authoriseMedia(next, false) })
	}
}

func (d *dialog) forget() {
	if dialogs := d.call.shard.dialogs; dialogs[d.id] == d {
		delete(dialogs, d.id)
	}
}

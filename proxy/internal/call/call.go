package call

import (
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// Kind is the procedure that began a call. It is stored.
type Kind string

// The kinds.
const (
	Emergency   Kind = "emergency"
	Callback    Kind = "callback"
	Originating Kind = "originating"
	Terminating Kind = "terminating"
)

// Call is a request outside a dialog and all that follows from it. It belongs to its shard.
type Call struct {
	Kind Kind
	// Party is whose phone it is, once the procedure knows.
	Party directory.Party
	// Ordinary is set if the call is released with its bearer.
	Ordinary bool
	// Record is set for an emergency call, until that ends.
	Record *callrecord.Record
	// Whereabouts is set for an emergency call, if the node is a location function.
	Whereabouts *locate.Caller

	// guarded is set if a REFER counts as a PSAP's only with the emergencyMark.
	guarded  bool
	fromPSAP bool // of a request for a phone

	calls        *Calls
	id           string         // Call-ID
	older, newer *Call          // with the same one
	flow         transport.Flow // the phone's
	contact      string         // likewise
	began        directory.Moment
	first        *relay.Relay        // of its first request, until that is answered
	answerer     *transaction.Client // that brought the first 2xx
	dialogs      []*dialog
	hold         directory.Hold // on the callback mapping, if that has an ID
	bearer       bearer
	ownership    ownership

	callerContact      string
	releaseAssociation func()

	timer     timer.Timer
	expires   time.Duration // when to give up on a BYE
	refreshed time.Duration // when that was set
	renewal   time.Duration // when to renew what the call holds

	invite      bool
	phoneCalled bool
	confirmed   bool // it has been answered
	vouched     bool // the network has confirmed who was called
	counted     bool // against its source
	urgent      bool // and then among its emergency calls
	abandoned   bool // a hop was left that had yet to give its final response
	closed      bool
}

// Begin starts a call with its first request.
func (cs *Calls) Begin(kind Kind, first *relay.Relay, from transport.Flow) *Call {
	settings := cs.site.rules.Settings.Load()
	c := cs.newCall(kind, first.Request().CallID, from.Side == transport.Access)
	c.ownership.origin = cs.site.replicas.Self()
	c.await(first)
	if c.phoneCalled {
		c.flow = from
	}
	c.counted = c.invite && settings.Limited(from)
	if c.counted {
		if oldest := cs.site.sources.add(c, settings.Config.Limits.SourceCalls); oldest != nil {
			oldest.calls.shard.Post(func() { oldest.giveUp("limits.source_calls was reached") })
		}
	}
	c.schedule()
	return c
}

func (cs *Calls) newCall(kind Kind, callID string, phoneCalled bool) *Call {
	now := cs.shard.Timers.Now()
	c := &Call{
		Kind: kind, calls: cs, id: callID, phoneCalled: phoneCalled, invite: true, began: cs.site.directory.Now(),
		refreshed: now, expires: now + cs.config().Limits.CallDuration,
	}
	cs.add(c)
	return c
}

// await gives the call its first request.
func (c *Call) await(first *relay.Relay) {
	site, req := c.calls.site, first.Request()
	c.first, c.invite, c.urgent = first, req.Method == message.INVITE, first.Class() == overload.Emergency
	first.Observer = c
	if site.directory.HasPolicy() {
		c.bearer.invite = req.BodyAlone()
	}
	if site.rules.Settings.Load().ServesHome() {
		c.callerContact = contactURI(req)
	}
}

// ID returns the Call-ID in a form fit for a log.
func (c *Call) ID() string { return record.Bounded(c.id) }

// CallID returns it whole.
func (c *Call) CallID() string { return c.id }

// Relay returns that of the first request, until that is answered.
func (c *Call) Relay() *relay.Relay { return c.first }

// Flow returns the phone's.
func (c *Call) Flow() transport.Flow { return c.flow }

// Began returns a moment before anything was asked about the call.
func (c *Call) Began() directory.Moment { return c.began }

// Answered reports whether the call has a dialog that is up.
func (c *Call) Answered() bool { return c.answeredDialog() != nil }

func (c *Call) phone() identity.Phone { return identity.PhoneAt(c.flow.Remote.Addr()) }

// HoldAssociation keeps an emergency call's signalling possible, whatever becomes of its registration.
func (c *Call) HoldAssociation() { c.holdAssociation(c.flow) }

func (c *Call) holdAssociation(flow transport.Flow) {
	network := c.calls.site.network
	a, ok := network.Association(flow)
	if !a.Established { // two nodes may have challenged the phone
		network.HoldElsewhere(flow)
	}
	if !ok {
		return
	}
	release := c.releaseAssociation
	c.releaseAssociation = network.IPsec.Hold(a)
	if release != nil {
		release()
	}
}

func (c *Call) latestFlow() transport.Flow {
	if d := c.answeredDialog(); d != nil && d.moved != nil {
		return d.moved.Flow
	}
	return c.flow
}

// Hold keeps the way back to the caller while the call lasts, and for callback.ttl after it. A callback holds it once it is answered.
func (c *Call) Hold(h directory.Hold) {
	c.hold = h
	c.renew()
}

// Mapping returns the way back that the call holds.
func (c *Call) Mapping() callbackmap.Mapping { return c.hold.Mapping }

func (c *Call) holds() bool { return c.hold.Mapping.ID != "" && (c.Kind != Callback || c.confirmed) }

// renew leaves the mapping a whole callback.ttl from now, even if the node dies just before the next renewal.
func (c *Call) renew() {
	if !c.holds() {
		return
	}
	lifetime := c.calls.config().Callback.TTL
	if !c.closed {
		lifetime += lifetime / 2
	}
	site := c.calls.site
	site.directory.Keep(&c.hold, lifetime)
	if c.closed && c.Kind == Callback && site.shared() {
		site.directory.Secure(&c.hold)
	}
}

// schedule never puts off the call's next renewal, however often the call is refreshed.
func (c *Call) schedule() {
	cs := c.calls
	now, interval := cs.shard.Timers.Now(), cs.config().Callback.TTL/2
	if cs.site.shared() {
		interval = min(interval, c.reviewInterval())
	}
	if c.renewal == 0 || c.renewal > now+interval {
		c.renewal = now + interval
	}
	cs.shard.Timers.Set(&c.timer, min(c.renewal, c.expires)-now, c)
}

// Fire implements timer.Handler.
func (c *Call) Fire() {
	if c.calls.shard.Timers.Now() >= c.expires && !c.reprieve() {
		c.giveUp("no BYE was seen")
		return
	}
	if time.Until(c.hold.Mapping.Expires) <= c.calls.config().Callback.TTL+reviewInterval {
		c.renew()
	}
	if !c.Ordinary {
		c.holdAssociation(c.latestFlow())
	}
	c.calls.site.locations.Keep(c.Whereabouts, true)
	for _, d := range c.dialogs {
		d.renewTargets(c.calls.targetLease())
	}
	c.review()
	c.renewal = 0
	c.schedule()
}

// giveUp frees a call that has not ended. Once answered, it can still be routed.
func (c *Call) giveUp(cause string) {
	if c.closed {
		return
	}
	c.calls.site.rules.Log.Warn("forgetting a call", "call_id", c.ID(), "cause", cause)
	c.bequeathTargets()
	if c.first != nil {
		if c.Record != nil {
			c.Record.Outcome, c.Record.Cause = callrecord.Interrupted, cause
		}
		c.first.Refuse(message.ServiceUnavailable, cause)
	}
	c.close(cause)
}

// Settled must be called when the first request has its final response.
func (c *Call) Settled() {
	if s := c.bearer.session; s != nil && c.first.Unheard() {
		s.policy.Leave() // the call may be up, and an STR would take its bearer away
	}
	if c.Answered() {
		c.ownership.origin = c.calls.site.replicas.Self()
	}
	c.answerer, c.abandoned = c.first.Winner(), c.first.LeftSilent()
	c.first, c.bearer.awaitingLocation = nil, nil
	c.withdrawRinging()
	c.closeIfOver("")
	c.handOverSoon()
}

func (c *Call) closeIfOver(cause string) {
	if c.closed || c.first != nil || c.Answered() {
		return
	}
	if c.invite {
		c.calls.ended.add(c.id, c.phone())
	}
	for _, d := range c.dialogs {
		d.revokeTargets()
	}
	c.lapse()
	c.close(cause)
}

// close gives back all that the call holds.
func (c *Call) close(cause string) {
	if c.closed {
		return
	}
	for _, d := range c.dialogs {
		d.withdraw()
	}
	c.EndSession()
	if c.ownership.taken { // its first node may be back, with another fork and the same session
		c.calls.site.yields.Tell(yielded{CallID: c.id, Phone: c.phone().String()})
	}
	c.drop()
	c.renew()
	c.calls.site.locations.Keep(c.Whereabouts, false)
	if c.Kind == Emergency && c.invite {
		c.calls.site.onEnd(c.id)
	}
	if r := c.Record; r != nil {
		c.Record = nil
		c.calls.site.rules.Records.End(r, cause)
	}
}

// drop frees what the call holds on this node alone.
func (c *Call) drop() {
	cs := c.calls
	c.closed = true
	cs.shard.Timers.Stop(&c.timer)
	cs.remove(c)
	if c.counted {
		cs.site.sources.remove(c)
	}
	if c.releaseAssociation != nil {
		c.releaseAssociation()
	}
	for _, d := range c.dialogs {
		d.forget()
	}
	if c.answerer != nil {
		c.answerer.Retire() // later answers find their way by their Via
	}
}

// stop leaves the session of a call in progress: an STR would take its bearer away.
func (c *Call) stop() {
	site := c.calls.site
	if c.hasSession(policy.Handle{}) { // it may yet be accepted, and no record would name it
		defer c.EndSession()
	}
	// A phone's secure flow ends with this node, and no other could give it the answer.
	endsHere := wire.Secure(c.flow) && (c.phoneCalled || site.network.Holds(c.flow))
	if c.first != nil && c.first.IsRinging() && site.shared() && !endsHere && c.shareRinging() {
		c.renew()
		return
	}
	if c.first != nil {
		c.first.Stop()
	}
	if c.closed {
		return
	}
	if c.bearer.owner == nil && !site.shared() {
		c.EndSession()
	}
	c.renew()
	site.locations.Keep(c.Whereabouts, true)
	c.bequeathTargets()
	c.handOver()
	if c.Record != nil {
		c.Record.Cause = "the node stopped during the call"
		site.rules.Records.Journal.Write(c.Record, callrecord.End)
	}
}

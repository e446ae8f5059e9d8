package call

import (
	"context"
	"encoding/hex"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// shareDelay spares a busy node the records of the calls that are answered at once.
const shareDelay = 50 * time.Millisecond

// Setup is a procedure's own part of a ringing call. It is stored.
type Setup struct {
	Path     string            `json:"path,omitempty"`     // that the phone believes a 380 from
	Asserted string            `json:"asserted,omitempty"` // of a called phone
	Service  emergency.Service `json:"service,omitempty"`
	Source   emergency.Source  `json:"source,omitempty"`
	PSAP     string            `json:"psap,omitempty"` // if the node chose the one that rings
}

// Resumable is a procedure that another node can go on with.
type Resumable interface {
	Setup(ringsAt relay.Hop) Setup
}

// ringing is an INVITE that has gone to a hop, and has no answer yet. It is stored.
type ringing struct {
	Call  handover      `json:"call"`
	Relay relay.Ringing `json:"relay"`
	Setup Setup         `json:"setup,omitzero"`
}

// ringingKey names an INVITE by what its responses, its CANCEL and its retransmissions all show.
func ringingKey(m *message.Message, sender transport.Flow) string {
	digest, caller := routetoken.TargetOf(m.CallID+"\n"+m.FromTag), "core"
	if sender.Side == transport.Access {
		caller = identity.PhoneAt(sender.Remote.Addr()).String()
	}
	return caller + ":" + hex.EncodeToString(digest[:])
}

// Progressed implements relay.Observer.
func (c *Call) Progressed() {
	cs := c.calls
	if !cs.site.shared() || c.ownership.queued {
		return
	}
	c.ownership.queued, c.ownership.queuedAt = true, cs.shard.Timers.Now()
	cs.unshared = append(cs.unshared, c)
	if len(cs.unshared) > 1 {
		return
	}
	if cs.shard.Timers.Now()-cs.lastShared >= shareDelay {
		cs.shard.AfterSending(func() { cs.shareRinging(0) })
	} else {
		cs.shareRingingLater()
	}
}

func (cs *Calls) shareRingingLater() {
	cs.shard.After(shareDelay/2, func() { cs.shareRinging(shareDelay / 2) })
}

// shareRinging stores the calls that have waited this long.
func (cs *Calls) shareRinging(age time.Duration) {
	cs.lastShared = cs.shard.Timers.Now()
	for len(cs.unshared) > 0 && cs.lastShared-cs.unshared[0].ownership.queuedAt >= age {
		c := cs.unshared[0]
		cs.unshared[0], cs.unshared = nil, cs.unshared[1:]
		c.ownership.queued = false
		c.shareRinging()
	}
	if len(cs.unshared) > 0 {
		cs.shareRingingLater()
	}
}

// shareRinging stores the call's INVITE, and reports whether that is ringing.
func (c *Call) shareRinging() bool {
	if c.first == nil {
		return false
	}
	site, own := c.calls.site, &c.ownership
	state, hop, ok := c.first.Ringing()
	procedure, resumable := c.first.Procedure.(Resumable)
	if !ok || !resumable {
		return false
	}
	r := &ringing{Relay: state, Setup: procedure.Setup(hop)}
	c.describe(&r.Call)
	if own.ringingKey == "" {
		sender := c.flow
		if !c.phoneCalled {
			sender.Side = transport.Core
		}
		own.ringingKey, own.ringingSince = ringingKey(c.first.Request(), sender), site.directory.Now()
	}
	expires := time.Now().Add(c.ringingLifetime())
	if state.Silent { // nobody should place it again once its caller has given up
		expires = time.Now().Add(transaction.Timeout)
	}
	site.ringing.Put(own.ringingKey, store.Record[*ringing]{Value: r, Since: time.UnixMicro(own.ringingSince), Expires: expires})
	return true
}

func (c *Call) ringingLifetime() time.Duration {
	return c.calls.config().Core.TimerC + 2*reviewInterval
}

func (c *Call) withdrawRinging() {
	table, own := c.calls.site.ringing, &c.ownership
	switch {
	case own.ringingKey == "":
	case own.taken: // its first node may only be cut off, and must find this when it returns
		table.Delete(own.ringingKey, store.Record[*ringing]{Since: time.UnixMicro(own.ringingSince), Expires: time.Now().Add(c.ringingLifetime())})
	default:
		table.Retract(own.ringingKey)
	}
	own.ringingKey = ""
}

// reviewRinging stops a node from ringing on, or failing over, a call that another has brought to its end.
func (c *Call) reviewRinging() {
	cs := c.calls
	shard.Await(cs.shard, overload.Ordinary, remote(cs.site.ringing, c.ownership.ringingKey), func(r found[*ringing], _ error) {
		since := r.record.Since.UnixMicro()
		switch {
		case c.first == nil:
		case r.presence == store.Deleted && since >= c.ownership.ringingSince,
			r.presence == store.Present && since == c.ownership.ringingSince && c.outranked(&r.record.Value.Call, false):
			c.yield()
		case c.ownership.origin == cs.site.replicas.Self():
			c.shareRinging() // a call may queue for longer than its record lasts
		}
	})
}

// resume takes over a ringing call.
func (cs *Calls) resume(key string, r store.Record[*ringing]) {
	h := &r.Value.Call
	if withdrawn(cs.site.ringing, key, r) {
		return
	}
	first, hop, ok := cs.forwarder.Resume(r.Value.Relay)
	if !ok {
		return
	}
	c := cs.restore(h, first.Request().CallID, h.Flow)
	c.flow, _ = cs.site.network.Fit(c.flow)
	c.ownership.ringingKey, c.ownership.ringingSince = key, r.Since.UnixMicro()
	c.await(first)
	cs.OnResume(c, r.Value.Setup, hop)
	c.renew()
	c.shareRinging()
	c.schedule()
}

// resumeIfOrphaned takes over the INVITE that a message belongs to, if its node has gone.
// nobody is set if every live node has said that it lacks the INVITE. then hears whether a live node may have it.
func (cs *Calls) resumeIfOrphaned(m *message.Message, sender transport.Flow, nobody bool, then func(owned bool)) {
	site, key := cs.site, ringingKey(m, sender)
	if !site.shared() {
		then(false)
		return
	}
	read := func(ctx context.Context) (found[*ringing], error) {
		return remote(site.ringing, key)(store.Patient(ctx))
	}
	if !site.ringing.Responsive() {
		read = remote(site.ringing, key)
	}
	shard.Await(cs.shard, overload.Emergency, read, func(r found[*ringing], _ error) {
		if r.presence == store.Present && (nobody || !site.owned(&r.record.Value.Call)) {
			cs.resume(key, r.record)
			then(false)
			return
		}
		then(!nobody && !site.replicas.Alone())
	})
}

package call

import (
	"cmp"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// A response can pass its call's node by, while the nodes cannot talk. The
// caller has it all the same, so the call's node must learn of it however late.

// maxLapsed bounds the calls that a shard can revive.
const maxLapsed = 1000

type lapsedKey struct {
	callID string
	phone  identity.Phone
}

// lapsed is what is left of a call that ended while one of its hops may have answered unheard.
type lapsed struct {
	call   handover
	invite *message.Message
	until  directory.Moment // its caller takes no later answer
}

// offerAgain repeats a response that no replica has taken.
func (cs *Calls) offerAgain(p passed, tried attempts) {
	if !cs.site.shared() {
		return
	}
	p.Missed = cmp.Or(p.Missed, cs.site.directory.Now())
	cs.retryLater(tried, func(tried attempts) {
		if m, from, ok := p.open(); !ok || cs.takeMissed(m, from, p.Missed) {
			return
		}
		cs.site.messages.Ask(p, func(_ struct{}, outcome replica.Outcome) {
			if outcome != replica.Taken {
				cs.shard.Post(func() { cs.offerAgain(p, tried) })
			}
		})
	})
}

// takeMissed is take for a response that another node may have passed on already.
func (cs *Calls) takeMissed(res *message.Message, from transport.Flow, passed directory.Moment) bool {
	stray, ok := cs.forwarder.Trace(res, from)
	if !ok || !stray.Initial || !formsDialog(res) {
		return cs.take(res, from)
	}
	key, id := lapsedKey{res.CallID, phoneOf(stray)}, dialogOf(res, stray)
	c := cs.live(key.callID, key.phone)
	switch {
	case c != nil:
	case cs.lapsed[key] == nil:
		return cs.take(res, from)
	case !res.Status.Success():
		return false // until its 2xx has come
	case cs.ended.hasDialog(id), passed > cs.lapsed[key].until:
		return true
	default:
		c = cs.revive(key)
	}
	switch d := cs.dialogs[id]; {
	case c.first != nil:
		cs.take(res, from)
	case d != nil && res.Status.Provisional() && c.bearer.invite == nil:
		return false // the node that has its offer may be back
	case d != nil && res.Status.Provisional():
		d.takeMissedAnswer(res, from.Side)
	default:
		c.trackStray(res, stray)
	}
	c.audit()
	return true
}

// trackStray follows the answer of a hop whose transaction is gone. It may be the dialog that the caller keeps.
func (c *Call) trackStray(res *message.Message, s relay.Stray) {
	switch id := dialogOf(res, s); {
	case !formsDialog(res) || c.calls.ended.hasDialog(id):
	case c.phoneCalled:
		c.track(res, transport.Core, id.phoneTag, peer{tag: id.peerTag, target: targetOf(res), hop: s.Hop})
	case !c.Ordinary:
		c.trackSecondAnswer(res, s.Hop, peer{tag: id.peerTag})
	}
}

// dialogOf returns the dialog of a response to a first INVITE.
func dialogOf(res *message.Message, s relay.Stray) dialogID {
	if s.Hop.Flow.Side == transport.Access {
		return dialogID{res.CallID, res.ToTag, res.FromTag, phoneOf(s)}
	}
	return dialogID{res.CallID, res.FromTag, res.ToTag, phoneOf(s)}
}

// takeMissedAnswer takes the SDP of a provisional response, if the 2xx had none.
func (d *dialog) takeMissedAnswer(res *message.Message, from transport.Side) {
	if d.media == nil || d.media.Current.Offer == nil {
		d.media = nil
		d.observeMedia(res, from)
	}
}

// lapse keeps an emergency call or a callback that is closing, for as long as its answer may be offered again.
func (c *Call) lapse() {
	cs, key := c.calls, lapsedKey{c.id, c.phone()}
	if !c.abandoned || c.Ordinary || !c.invite || !cs.site.shared() || len(cs.lapsed) >= maxLapsed {
		return
	}
	l := &lapsed{invite: c.bearer.invite, until: c.takesAnswersUntil() + clockError.Microseconds()}
	c.describe(&l.call)
	l.call.Session, l.call.Origin = policy.Handle{}, cs.site.replicas.Self()
	cs.lapsed[key] = l
	cs.shard.After(retryTime, func() {
		if cs.lapsed[key] == l {
			delete(cs.lapsed, key)
		}
	})
}

// takesAnswersUntil is for a call that is closing. A caller who was refused takes none, and
// one who was answered takes others until its transaction ends (RFC 3261 13.2.2.4).
func (c *Call) takesAnswersUntil() directory.Moment {
	settled := c.calls.site.directory.Now()
	if !c.confirmed {
		return settled
	}
	for _, d := range c.dialogs {
		if d.handedOver != 0 {
			settled = min(settled, d.handedOver)
		}
	}
	return settled + transaction.Timeout.Microseconds()
}

// revive brings a lapsed call back, with a new policy session. Its record gets a second end.
func (cs *Calls) revive(key lapsedKey) *Call {
	l := cs.lapsed[key]
	delete(cs.lapsed, key)
	c := cs.restore(&l.call, key.callID, l.call.Flow)
	c.bearer.invite, c.abandoned = l.invite, true
	if r := c.Record; r != nil {
		r.Outcome, r.Status, r.Cause, r.Answered = callrecord.Answered, int(message.OK), "", time.Now().UTC()
		cs.site.rules.Records.Journal.Write(r, callrecord.Answer)
	}
	c.renew()
	c.schedule()
	return c
}

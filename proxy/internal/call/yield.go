package call

import (
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/media"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// A node that seems to have gone may only be cut off. Two then keep its calls, until one yields them.

// yielded is what a node had seen of a call that it has left to another.
type yielded struct {
	CallID  string         `json:"call_id"`
	Phone   string         `json:"phone"`
	Dialogs []storedDialog `json:"dialogs,omitempty"`
	Session policy.Handle  `json:"session,omitzero"` // for the other node to end, unless that is its own too
}

// regroup follows a change in who can be heard. It yields the calls that were taken from a node
// which was only cut off. If that was this one, others may have ended its calls.
func (cs *Calls) regroup() {
	cs.hastenRetries()
	for _, c := range cs.all() {
		switch {
		case c.originIsBack():
			c.yield()
		case c.ownership.ringingKey != "":
			c.reviewRinging()
		case c.inDoubt():
			c.audit()
		}
	}
}

func (c *Call) originIsBack() bool {
	replicas, origin := c.calls.site.replicas, c.ownership.origin
	return origin != replicas.Self() && replicas.Alive(origin)
}

// outranked reports whether another live node has the better claim. The one that set the call up has the best.
// If two saw it answered, the one with the later record has.
func (c *Call) outranked(h *handover, later bool) bool {
	replicas := c.calls.site.replicas
	better := c.ownership.origin != replicas.Self() || later && h.Origin == h.Owner
	return better && h.Owner != replicas.Self() && replicas.Alive(h.Owner)
}

// yield forgets the call, and leaves it to another node.
func (c *Call) yield() {
	site := c.calls.site
	seen := yielded{CallID: c.id, Phone: c.phone().String()}
	if s := c.bearer.session; s != nil {
		seen.Session = s.policy.Handle()
	}
	if seen.Session != (policy.Handle{}) {
		c.bearer.session.policy.Leave()
	}
	c.EndSession()
	if c.first != nil {
		if d, ok := c.first.Procedure.(*Delivery); ok {
			d.stopObserving()
		}
		c.first.Yield()
		site.ringing.Forget(c.ownership.ringingKey)
	}
	for _, d := range c.dialogs {
		seen.Dialogs = append(seen.Dialogs, d.stored())
		site.handovers.Forget(d.key)
		d.ended = true
	}
	c.first, c.Record, c.hold, c.ownership.ringingKey = nil, nil, directory.Hold{}, ""
	c.drop()
	c.calls.passOn(&bequest{seen: seen, flow: c.flow})
}

// bequest is a yielded call that no node has yet said that it keeps.
type bequest struct {
	seen      yielded
	flow      transport.Flow // the phone's
	tried     attempts
	unclaimed int // how often no node had it, nor Redis
}

// passOn gives a yielded call to the node that keeps it.
func (cs *Calls) passOn(b *bequest) {
	cs.site.yields.Ask(b.seen, func(_ struct{}, outcome replica.Outcome) {
		cs.shard.Post(func() {
			switch {
			case outcome == replica.Taken || cs.takeYielded(b.seen):
			case outcome == replica.Unknown:
				cs.passOnLater(b)
			default:
				cs.reclaim(b, b.seen.Dialogs)
			}
		})
	})
}

func (cs *Calls) passOnLater(b *bequest) bool {
	return cs.retryLater(b.tried, func(tried attempts) {
		b.tried = tried
		cs.passOn(b)
	})
}

// reclaim takes a yielded call back from the record of one of these dialogs, since its keeper may
// have gone or be cut off. Only a call that stays without a node and a record has ended, and its session must too.
func (cs *Calls) reclaim(b *bequest, dialogs []storedDialog) {
	const patience = 4 // tries, which outlast a takeover by a dialog that this node never saw
	phone, _ := identity.ParsePhone(b.seen.Phone)
	if len(dialogs) == 0 {
		b.unclaimed++
		if b.unclaimed >= patience || cs.ended.has(b.seen.CallID, phone) || !cs.passOnLater(b) {
			cs.site.directory.End(b.seen.Session)
		}
		return
	}
	cs.locate(dialogID{b.seen.CallID, dialogs[0].PhoneTag, dialogs[0].PeerTag, phone}, b.flow, func(v *view, unrecorded bool) {
		switch {
		case cs.takeYielded(b.seen):
		case v != nil && v.Ended:
			b.unclaimed = patience
			cs.reclaim(b, dialogs[1:])
		case unrecorded:
			cs.reclaim(b, dialogs[1:])
		default:
			cs.passOnLater(b)
		}
	})
}

func (s *Site) answerYielded(y yielded, reply func(struct{}, bool)) {
	s.onShard(y.CallID, func(cs *Calls) { reply(struct{}{}, cs.takeYielded(y)) })
}

// takeYielded reports whether this node keeps the call.
func (cs *Calls) takeYielded(y yielded) bool {
	phone, _ := identity.ParsePhone(y.Phone)
	c := cs.live(y.CallID, phone)
	if c == nil {
		return false
	}
	if !c.hasSession(y.Session) {
		cs.site.directory.End(y.Session)
	}
	for _, theirs := range y.Dialogs {
		if d := cs.dialogs[dialogID{y.CallID, theirs.PhoneTag, theirs.PeerTag, phone}]; d != nil {
			d.merge(theirs)
		}
	}
	// The other node may have changed the session, or ended it.
	if d := c.answeredDialog(); d != nil && c.bearer.session != nil && !c.bearer.session.aborted {
		c.followMedia(d, true)
	}
	c.handOver()
	return true
}

// merge takes what is newer in another node's copy of the dialog.
func (d *dialog) merge(theirs storedDialog) {
	for _, target := range theirs.Targets {
		d.grant(target)
	}
	if theirs.Moved != nil && theirs.MovedAt > d.movedAt {
		d.heard = max(d.heard, theirs.Heard)
		d.move(*theirs.Moved, theirs.Contact)
	}
	if theirs.Negotiated > d.negotiated && theirs.Media.Offer != nil && d.call.bearer.session != nil {
		d.negotiated, d.media = theirs.Negotiated, &media.Negotiation{Current: theirs.Media}
	}
}

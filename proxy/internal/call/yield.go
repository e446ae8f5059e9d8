package call

import (
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/media"
	"github.com/pcscf/pcscf/proxy/internal/directory"
)

// A node that seems to have gone may only be cut off. Two then keep its calls, until one yields them.

// yielded is what a node had seen of a call that it has left to another.
type yielded struct {
	CallID  string         `json:"call_id"`
	Phone   string         `json:"phone"`
	Dialogs []storedDialog `json:"dialogs,omitempty"`
}

// regroup follows a change in who can be heard. It yields the calls that were taken from a node
// which was only cut off. If that was this one, others may have ended its calls.
func (cs *Calls) regroup() {
	cs.hastenRetries()
	for _, c := range cs.all() {
		switch {
		case c.originIsBack():
			c.yield(c.keepsFirstSession())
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

// yield forgets the call, and leaves it to another node. The session ends, unless that node has it too.
func (c *Call) yield(sessionShared bool) {
	site := c.calls.site
	if sessionShared {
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
	seen := yielded{CallID: c.id, Phone: c.phone().String()}
	for _, d := range c.dialogs {
		seen.Dialogs = append(seen.Dialogs, d.stored())
		site.handovers.Forget(d.key)
		d.ended = true
	}
	site.yields.Tell(seen)
	c.first, c.Record, c.hold, c.ownership.ringingKey = nil, nil, directory.Hold{}, ""
	c.drop()
}

func (s *Site) takeYielded(y yielded, reply func(struct{}, bool)) {
	defer reply(struct{}{}, false)
	phone, err := identity.ParsePhone(y.Phone)
	if err != nil {
		return
	}
	s.onShard(y.CallID, func(cs *Calls) {
		c := cs.live(y.CallID, phone)
		if c == nil {
			return
		}
		for _, theirs := range y.Dialogs {
			if d := cs.dialogs[dialogID{y.CallID, theirs.PhoneTag, theirs.PeerTag, phone}]; d != nil {
				d.merge(theirs)
			}
		}
		c.authoriseAgain() // the other node may have changed the session, or ended it
		c.handOver()
	})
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

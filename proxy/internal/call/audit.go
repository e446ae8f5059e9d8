package call

import (
	"cmp"
	"time"

	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// While two nodes cannot talk, both may keep a call, and only one see its BYE. So a node whose call
// may have been at another puts its claim to them all. It learns of the end, or one of the two yields.

// maxAudits bounds the claims that a shard has open. The others wait their turn.
const maxAudits = 64

type audit struct {
	id    dialogID
	tried attempts
	reply bool
}

// claim says that a node keeps a dialog. A node that has seen it end takes the claim.
type claim struct {
	Dialog question         `json:"dialog"`
	Node   replica.ID       `json:"node"`
	Origin bool             `json:"origin,omitempty"` // it saw the call answered
	Stored directory.Moment `json:"stored"`
	// Reply is set if it answers another claim, and so gets no answer.
	Reply bool `json:"reply,omitempty"`
}

// beats agrees with outranked, which goes by the stored record.
func (c claim) beats(o claim) bool {
	if c.Origin != o.Origin {
		return c.Origin
	}
	return cmp.Or(cmp.Compare(c.Stored, o.Stored), cmp.Compare(c.Node, o.Node)) > 0
}

func (d *dialog) claim() claim {
	self := d.call.calls.site.replicas.Self()
	own := claim{Dialog: d.id.question(), Node: self, Origin: d.call.ownership.origin == self}
	for _, fork := range d.call.dialogs { // it is the whole call that a node yields
		own.Stored = max(own.Stored, fork.handedOver)
	}
	return own
}

// inDoubt reports whether another node may have seen messages of the call without telling this one.
func (c *Call) inDoubt() bool {
	return c.ownership.taken || c.calls.site.deafSince(time.UnixMicro(c.began))
}

func (c *Call) audit() {
	for _, d := range c.dialogs {
		if d.confirmed && !d.ended && !d.auditDue {
			d.auditDue = true
			c.calls.queueAudit(audit{id: d.id})
		}
	}
}

func (cs *Calls) queueAudit(a audit) {
	cs.audits = append(cs.audits, a)
	cs.shard.AfterSending(cs.startAudits)
}

func (cs *Calls) startAudits() {
	for len(cs.audits) > 0 && cs.auditing < maxAudits {
		a := cs.audits[0]
		cs.audits = cs.audits[1:]
		if d := cs.dialogs[a.id]; d != nil {
			d.auditDue = false
			cs.startAudit(a, d.claim())
		}
	}
}

func (cs *Calls) startAudit(a audit, own claim) {
	own.Reply = a.reply
	cs.auditing++
	cs.site.claims.Ask(own, func(_ struct{}, outcome replica.Outcome) {
		cs.shard.Post(func() {
			cs.auditing--
			cs.conclude(a, outcome)
			cs.startAudits()
		})
	})
}

func (cs *Calls) conclude(a audit, outcome replica.Outcome) {
	switch d := cs.dialogs[a.id]; {
	case d == nil:
	case outcome == replica.Taken || cs.ended.hasDialog(a.id):
		d.end("BYE on another node")
	case outcome == replica.Unknown && !d.auditDue:
		d.auditDue = cs.retryLater(a.tried, func(tried attempts) { cs.queueAudit(audit{a.id, tried, a.reply}) })
	}
}

func (s *Site) answerClaim(theirs claim, reply func(struct{}, bool)) {
	id, ok := theirs.Dialog.id()
	if !ok || s.left.Load() {
		reply(struct{}{}, false)
		return
	}
	s.onShard(id.callID, func(cs *Calls) {
		ended := cs.ended.hasDialog(id)
		reply(struct{}{}, ended)
		switch d := cs.dialogs[id]; {
		case d != nil && !d.confirmed:
		case d != nil && theirs.beats(d.claim()):
			d.call.yield()
		case d != nil && !theirs.Reply:
			cs.queueAudit(audit{id: id, reply: true})
		case d == nil && !ended && cs.ended.has(id.callID, id.phone): // by another fork, and with the session that the two may have shared
			s.yields.Tell(yielded{CallID: id.callID, Phone: theirs.Dialog.Phone})
		}
	})
}

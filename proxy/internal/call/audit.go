package call

import (
	"time"

	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// While two nodes cannot talk, both may keep a call, and only one see its BYE. So
// a node whose call may have been at another asks them all whether its dialog has ended.

// maxAudits bounds the questions that a shard has open. The others wait their turn.
const maxAudits = 64

type audit struct {
	id    dialogID
	tried attempts
}

// inDoubt reports whether another node may have seen messages of the call without telling this one.
func (c *Call) inDoubt() bool {
	return c.ownership.taken || c.calls.site.deafSince(time.UnixMicro(c.began))
}

func (c *Call) audit() {
	for _, d := range c.dialogs {
		if d.confirmed && !d.ended && !d.auditing {
			d.auditing = true
			c.calls.queueAudit(audit{id: d.id})
		}
	}
}

func (cs *Calls) queueAudit(a audit) {
	cs.audits = append(cs.audits, a)
	cs.nextAudit()
}

func (cs *Calls) nextAudit() {
	if len(cs.audits) == 0 || cs.auditing >= maxAudits {
		return
	}
	a := cs.audits[0]
	cs.audits = cs.audits[1:]
	cs.auditing++
	cs.site.endings.Ask(a.id.question(), func(_ struct{}, outcome replica.Outcome) {
		cs.shard.Post(func() {
			cs.auditing--
			cs.conclude(a, outcome)
			cs.nextAudit()
		})
	})
}

func (cs *Calls) conclude(a audit, outcome replica.Outcome) {
	d := cs.dialogs[a.id]
	switch {
	case d == nil:
	case outcome == replica.Taken || cs.ended.hasDialog(a.id):
		d.end("BYE on another node")
	case outcome == replica.Unknown:
		d.auditing = cs.retryLater(a.tried, func(tried attempts) { cs.queueAudit(audit{a.id, tried}) })
	default:
		d.auditing = false
	}
}

func (s *Site) answerAudit(q question, reply func(struct{}, bool)) {
	id, ok := q.id()
	if !ok || s.left.Load() {
		reply(struct{}{}, false)
		return
	}
	s.onShard(q.CallID, func(cs *Calls) {
		reply(struct{}{}, cs.ended.hasDialog(id))
		if !cs.ended.hasDialog(id) && cs.ended.has(id.callID, id.phone) { // by another fork, and with the session that the two may have shared
			s.yields.Tell(yielded{CallID: q.CallID, Phone: q.Phone})
		}
	})
}

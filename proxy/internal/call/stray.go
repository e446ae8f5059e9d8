package call

import (
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// A response, a CANCEL or a retransmission may reach a node that lacks its transaction.
// It goes to the replica that has it. If that one is dead, this node takes the transaction over.

// passed is a message on its way between replicas.
type passed struct {
	Data []byte         `json:"data"`
	From transport.Flow `json:"from"`
	Core bool           `json:"core,omitempty"`
	// Missed is when it passed its node by, if it is offered again; see missed.go.
	Missed directory.Moment `json:"missed,omitempty"`
}

func pass(m *message.Message, from transport.Flow) passed {
	return passed{Data: m.Bytes(), From: from, Core: from.Side == transport.Core}
}

func (p passed) open() (*message.Message, transport.Flow, bool) {
	m, err := message.Parse(p.Data)
	if p.Core {
		p.From.Side = transport.Core
	}
	return m, p.From, err == nil && p.From.Protocol >= transport.UDP && p.From.Protocol <= transport.TLS
}

// offer passes a message to the other replicas, and continues on the shard.
func (cs *Calls) offer(m *message.Message, from transport.Flow, then func(replica.Outcome)) {
	if !cs.site.shared() {
		then(replica.Nobody)
		return
	}
	cs.site.messages.Ask(pass(m, from), func(_ struct{}, outcome replica.Outcome) {
		cs.shard.Post(func() { then(outcome) })
	})
}

func (s *Site) takeMessage(p passed, reply func(struct{}, bool)) {
	m, from, ok := p.open()
	if !ok || s.left.Load() {
		reply(struct{}{}, false)
		return
	}
	s.onShard(m.CallID, func(cs *Calls) {
		taken := false
		defer func() { reply(struct{}{}, taken) }()
		if here, ok := s.network.Fit(from); ok && !from.Protected {
			from = here
		}
		if p.Missed != 0 {
			taken = cs.takeMissed(m, from, p.Missed)
		} else {
			taken = cs.take(m, from)
		}
	})
}

// take gives a message to its transaction, and reports whether it belongs to this node.
func (cs *Calls) take(m *message.Message, from transport.Flow) bool {
	transactions := cs.shard.Transactions
	switch {
	case m.Method == message.CANCEL && m.IsRequest():
		return cs.forwarder.CancelFor(m, from)
	case m.IsRequest():
		return transactions.Absorb(m, from)
	case transactions.Deliver(m, from):
		return true
	}
	stray, ok := cs.forwarder.Trace(m, from)
	if !ok || !stray.Initial {
		return false
	}
	c := cs.live(m.CallID, phoneOf(stray))
	if c == nil {
		return false
	}
	if c.first != nil && c.first.Graft(m, stray) {
		return transactions.Deliver(m, from)
	}
	if m.Status.Success() {
		c.trackStray(m.Clone(), stray)
	}
	cs.passLate(m, stray)
	return true
}

func phoneOf(s relay.Stray) identity.Phone {
	if s.Sender.Side == transport.Access {
		return identity.PhoneAt(s.Sender.Remote.Addr())
	}
	return identity.PhoneAt(s.Hop.Flow.Remote.Addr())
}

// Cancel serves a CANCEL, wherever its INVITE is.
func (cs *Calls) Cancel(req *message.Message, from transport.Flow) {
	if cs.forwarder.Cancel(req, from) {
		return
	}
	cs.offer(req, from, func(outcome replica.Outcome) {
		if outcome == replica.Taken {
			cs.shard.Transactions.Answer(req, from, message.OK, func(*message.Message) {})
			return
		}
		cs.resumeIfOrphaned(req, from, outcome == replica.Nobody, func(owned bool) {
			// While its node may be alive, silence has the sender try again.
			if !cs.shard.Transactions.Absorb(req, from) && !cs.forwarder.Cancel(req, from) && !owned {
				cs.gate.Refuse(req, from, message.NoSuchCall, edge.Stray, "nothing to cancel")
			}
		})
	})
}

// Repeated serves a request that another replica has claimed. serve is called if it turns out to be this node's to serve.
func (cs *Calls) Repeated(req *message.Message, from transport.Flow, serve func()) {
	unlessTaken := func(bool) {
		if !cs.take(req, from) {
			serve()
		}
	}
	cs.offer(req, from, func(outcome replica.Outcome) {
		switch {
		case outcome == replica.Taken:
		case req.Method == message.INVITE && req.ToTag == "":
			cs.resumeIfOrphaned(req, from, outcome == replica.Nobody, unlessTaken)
		default:
			unlessTaken(false)
		}
	})
}

// Stray serves a response that matches none of this node's transactions.
func (cs *Calls) Stray(res *message.Message, from transport.Flow) {
	if !transaction.Wrote(res.Via.Branch) {
		cs.site.rules.Count(from, edge.Stray, "")
		return
	}
	cs.offer(res, from, func(outcome replica.Outcome) {
		if outcome == replica.Taken || cs.take(res, from) {
			return
		}
		stray, ok := cs.forwarder.Trace(res, from)
		switch {
		case !ok:
			if from.Reliable() && !res.Status.Provisional() && cs.retrying < maxRetries/10 { // it will not come again, but nothing vouches for it
				cs.offerAgain(pass(res, from), attempts{until: cs.shard.Timers.Now() + transaction.Timeout})
			}
			cs.site.rules.Count(from, edge.Stray, "")
		case stray.Initial:
			cs.resumeIfOrphaned(res, stray.Sender, outcome == replica.Nobody, func(owned bool) { cs.rescue(res, from, stray, owned) })
		default:
			if outcome == replica.Unknown && res.Status.Success() {
				cs.offerAgain(pass(res, from), attempts{})
			}
			cs.rescueInDialog(res, stray)
		}
	})
}

// rescue serves a response to a first INVITE, once that has been taken over if it can be.
func (cs *Calls) rescue(res *message.Message, from transport.Flow, stray relay.Stray, owned bool) {
	switch {
	case cs.take(res, from):
	case res.Status >= 300 && owned: // its node would fail over
		cs.offerAgain(pass(res, from), attempts{})
	case res.Status.Success(), res.Status.Provisional() && len(res.Body) > 0 && !cs.ended.has(res.CallID, phoneOf(stray)):
		cs.offerAgain(pass(res, from), attempts{})
		cs.passBack(res, stray)
	case res.Status == message.RequestTerminated || cs.ended.has(res.CallID, phoneOf(stray)):
		cs.passLate(res, stray)
	default:
		cs.passBack(res, stray)
	}
}

// passLate serves a response from a hop that was given up. Only a 2xx goes back (RFC 3261 16.7 step 5).
func (cs *Calls) passLate(res *message.Message, stray relay.Stray) {
	if res.Status.Success() {
		cs.passBack(res, stray)
	} else if !res.Status.Provisional() {
		cs.forwarder.Acknowledge(res, stray)
	}
}

// passBack sends a response to a first INVITE on by its Via alone.
func (cs *Calls) passBack(res *message.Message, stray relay.Stray) {
	toPhone, status := stray.Sender.Side == transport.Access, res.Status
	if status >= 300 {
		cs.forwarder.Acknowledge(res, stray)
	}
	service, _ := cs.config().Emergency.Numbers.Detect(message.ParseAddress(res.Get(message.To)).URI)
	if toPhone && service != "" && emergency.FailsOver(status) { // there is no request left to try another hop with
		res = res.Reply(message.AlternativeService, "")
	}
	sender, _ := cs.site.network.Fit(stray.Sender)
	cs.forwarder.PassBack(res, stray, func() {
		switch {
		case res.Status == message.AlternativeService && len(res.Body) == 0:
			edge.AlternativeService(res, cs.site.rules.Path, service, emergency.NoCentre, emergency.NoAction)
		case !formsDialog(res):
			unmark(res, message.RecordRoute)
		case toPhone:
			cs.tokens.swapForCaller(res, "", sender, stray.Hop)
		default:
			cs.tokens.rebuildForCore(res, sender, stray.Hop, cs.tokens.echoedRoutes(res, stray.Hop.Flow), false)
		}
	})
}

// rescueInDialog passes on a response to a re-INVITE whose node has gone. Without it the call would be torn down for want of an ACK.
func (cs *Calls) rescueInDialog(res *message.Message, stray relay.Stray) {
	if res.Status >= 300 {
		cs.forwarder.Acknowledge(res, stray)
	}
	id := dialogID{res.CallID, res.FromTag, res.ToTag, phoneOf(stray)}
	cs.forwarder.PassBack(res, stray, func() {
		if stray.Hop.Flow.Side == transport.Core && res.Status < 300 {
			cs.grantUnfollowed(id, targetOf(res), res)
		} else if stray.Hop.Private {
			edge.Withhold(res)
		}
	})
}

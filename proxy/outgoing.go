package proxy

import (
	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/internal/transport"
)

// outgoing is what emergency and ordinary requests from a phone have in common.
type outgoing struct {
	*call
	relay   *relay
	tokens  [2]string // in the Record-Route that the core gets: plain, and private
	listens uint16    // the port of the phone's Contact
	pinned  bool
	outcome string // if the final status does not tell
}

// stamp replaces what the phone claimed with what the network asserts.
func (o *outgoing) stamp(asserted, contact string) {
	s, req := o.shard, o.relay.server.Request
	s.screen(req, o.flow)
	req.Remove(message.Route)
	req.Add(message.PAssertedIdentity, asserted)
	s.addChargingVector(req)
	back := hopsToPhone(o.flow, contact)[0]
	o.listens, o.pinned = back.flow.Listens, back.pinned
}

func (o *outgoing) tokenFor(to hop) string {
	token := &o.tokens[0]
	if to.private {
		token = &o.tokens[1]
	}
	if *token == "" {
		back := hop{flow: o.flow, pinned: o.pinned, private: to.private}
		back.flow.Listens = o.listens
		*token = o.shard.tokenToPhone(o.id, back)
	}
	return *token
}

func (s *shard) addChargingVector(req *message.Message) {
	req.Add(message.PChargingVector, "icid-value="+s.transactions.NewTag()+s.transactions.NewTag()+";orig-ioi="+string(s.config.Node.Domain))
}

func (o *outgoing) recordRoute(req *message.Message, to hop) {
	if createsDialogs(req.Method) {
		req.Push(message.RecordRoute, o.shard.entryFor(to, o.tokenFor(to)))
	}
}

func (o *outgoing) inbound(res *message.Message, from hop) {
	if formsDialog(res) {
		o.track(res, transport.Core, res.FromTag, o.shard.recordRouteToCaller(res, o.tokenFor(from), o.flow, from))
	}
}

// straggler relays the 2xx that are repeated or forked after a call has ended.
// It stands in for the call's state, which would otherwise be held for 32 s more.
type straggler struct {
	shard  *shard
	caller transport.Flow
	client *transaction.Client
	token  string
	pinned bool
}

// letGo puts a straggler in the place of a branch, where one can do its work.
func (b *branch) letGo() {
	if a, ok := b.relay.procedure.(*attempt); ok && b.hop.target.psap == nil && a.tokens[0] != "" {
		b.client.HandTo(&straggler{a.shard, b.relay.server.Flow(), b.client, a.tokens[0], b.hop.pinned})
	}
}

// Response implements transaction.User.
func (l *straggler) Response(res *message.Message) {
	from := hop{flow: l.client.Flow(), pinned: l.pinned}
	res.Pop(message.Via)
	l.shard.screen(res, from.flow)
	l.shard.recordRouteToCaller(res, l.token, l.caller, from)
	l.shard.Send(l.caller, res.Bytes(), nil)
}

// Failure implements transaction.User. None follows a 2xx.
func (*straggler) Failure(error) {}

func outcomeOf(status message.Status) string {
	switch {
	case status.Success():
		return "answered"
	case status == message.RequestTerminated:
		return "cancelled"
	}
	return "rejected"
}

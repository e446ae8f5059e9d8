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

// answered is the INVITE's transaction, which waits 32 s for more answers. If the
// call ends sooner, a remnant takes its place, so that the call's state can go.
type answered struct {
	client  *transaction.Client // nil if no remnant could do its work
	remnant transaction.Remnant
}

func (o *outgoing) answeredBy(b *branch) answered {
	if back := o.relay.server.Flow(); b != nil && b.hop.target.psap == nil && o.tokens[0] != "" && back.Remote == o.flow.Remote && back.Protocol == o.flow.Protocol {
		return answered{b.client, transaction.Remnant{Token: o.tokens[0], Listens: back.Listens, Pinned: b.hop.pinned}}
	}
	return answered{}
}

// relayStraggler relays a 2xx that is repeated or forked after its call has ended.
func (s *shard) relayStraggler(res *message.Message, from transport.Flow, r transaction.Remnant) {
	token, err := s.signer.Open(r.Token, res.CallID)
	if err != nil {
		return
	}
	token.Flow.Listens = r.Listens
	res.Pop(message.Via)
	s.screen(res, from)
	s.recordRouteToCaller(res, r.Token, token.Flow, hop{flow: from, pinned: r.Pinned})
	s.Send(token.Flow, res.Bytes(), nil)
}

func outcomeOf(status message.Status) string {
	switch {
	case status.Success():
		return "answered"
	case status == message.RequestTerminated:
		return "cancelled"
	}
	return "rejected"
}

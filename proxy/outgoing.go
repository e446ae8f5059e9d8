package proxy

import (
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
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

package proxy

import (
	"slices"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// incoming is what callbacks and ordinary requests for a phone have in common.
type incoming struct {
	*call
	relay *relay
	from  transport.Flow

	asserted string // of the phone, in its responses; empty if the node cannot vouch for it
	peer     peer
	outcome  string // if the final status does not tell
}

// deliver sends the request to the phone.
func (in *incoming) deliver(hops []hop, fromPSAP bool) {
	req := in.relay.server.Request
	in.shard.screen(req, in.from)
	if req.Remove(message.Route); !fromPSAP {
		removeMentions(req, message.Priority, psapCallback)
	}
	in.peer = peerOf(req, req.FromTag, slices.Collect(req.Values(message.RecordRoute)), hop{flow: transaction.ReplyFlow(req, in.from)})
	in.relay.forward(hops, 0)
}

func (in *incoming) outbound(req *message.Message, to hop) {
	if createsDialogs(req.Method) {
		req.Push(message.RecordRoute, in.shard.entryFor(to, in.shard.tokenToCore(in.id, to.flow, in.peer)))
	}
}

func (in *incoming) inbound(res *message.Message, from hop) {
	s := in.shard
	if in.asserted != "" && res.Status < 300 {
		res.Add(message.PAssertedIdentity, in.asserted)
		in.addLocation(res)
	}
	if formsDialog(res) {
		// Built afresh: the phone has no say in the core's route set.
		own := s.entryFor(hop{flow: in.from}, s.tokenToPhone(in.id, from))
		res.Set(message.RecordRoute, append([]string{own}, in.peer.routes...)...)
		in.flow = from.flow
		in.track(res, transport.Access, res.ToTag, in.peer)
	}
}

func (in *incoming) failsOver(message.Status, hop) bool { return false }
func (in *incoming) hopFailed(hop, error)               {}

func (in *incoming) exhausted(err error) *message.Message {
	in.outcome = "unreachable"
	return unanswerable(in.relay.server, err, message.TemporarilyUnavailable)
}

// refuse ends a request that was not forwarded.
func (in *incoming) refuse(outcome string, status message.Status, cause string) {
	in.outcome = outcome
	in.relay.refuse(status, cause)
}

package proxy

import (
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// answered is the INVITE's transaction, which waits 32 s for more answers. If the
// call ends sooner, a remnant takes its place, so that the call's state can go.
type answered struct {
	client  *transaction.Client // nil if no remnant could do its work
	remnant transaction.Remnant
}

func (o *outgoing) answeredBy(b *branch) answered {
	if back := o.relay.server.Flow(); b != nil && b.hop.target.psap == nil && o.tokens[0] != "" && back.Remote == o.flow.Remote && back.Protocol == o.flow.Protocol {
		return answered{b.client, transaction.Remnant{Token: o.tokens[0], CallerPort: back.Listener().Port(), HopPort: b.hop.flow.Listener().Port(), Pinned: b.hop.pinned}}
	}
	return answered{}
}

// relayStraggler relays a 2xx that is repeated or forked after its call has ended.
func (s *shard) relayStraggler(res *message.Message, from transport.Flow, r transaction.Remnant) {
	token, err := s.signer.Open(r.Token, res.CallID)
	if err != nil {
		return
	}
	token.Flow.Listens, from.Listens = r.CallerPort, r.HopPort
	res.Pop(message.Via)
	s.screen(res, from)
	s.recordRouteToCaller(res, r.Token, token.Flow, hop{flow: from, pinned: r.Pinned})
	s.Send(token.Flow, res.Bytes(), nil)
}

package proxy

import (
	"errors"
	"hash/maphash"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// intake hands what the sockets read to the shards.
type intake struct {
	*node
	received [2]prometheus.Counter // by side
	unwanted chan unwanted
	recorded overload.Sources
}

func (n *node) newIntake() *intake {
	in := &intake{node: n, unwanted: make(chan unwanted, maxUnwanted)}
	for side := range in.received {
		in.received[side] = n.metrics.Messages.WithLabelValues(transport.Side(side).String())
	}
	return in
}

// Receive implements transport.Handler. A full shard holds the reader up, which
// leaves the excess to the kernel: TCP pushes back, and UDP is retransmitted.
func (in *intake) Receive(from transport.Flow, m *message.Message, err error) {
	in.received[from.Side].Inc()
	malformed, _ := errors.AsType[*message.MalformedError](err)
	if err != nil && !m.Answerable() {
		in.countRefusal(from, garbage, err.Error())
		return
	}
	if in.trace != nil {
		in.trace.Export(time.Now(), from.Protocol, from.Remote, from.Local, m.Bytes())
	}
	from, ok := in.protectedFlow(from)
	if !ok {
		in.countRefusal(from, unprotected, "no security association has these ports")
		return
	}
	select {
	case in.shardOf(m.CallID).inbox <- arrival{m, from, malformed}:
	case <-in.stop:
	}
}

// protectedFlow checks a flow that ends on a protected port, and returns the one of its association.
func (n *node) protectedFlow(f transport.Flow) (transport.Flow, bool) {
	if !f.Protected {
		return f, true
	}
	return n.ipsec.Inbound(f)
}

// Unreachable implements transport.Handler.
func (*intake) Unreachable(transport.Flow) {}

// Fault implements transport.Handler.
func (in *intake) Fault(side transport.Side, kind transport.Fault, err error) {
	in.metrics.TransportFaults.WithLabelValues(side.String(), string(kind)).Inc()
	in.log.Warn("transport fault", "side", side.String(), "kind", string(kind), "cause", err)
}

// shardOf keeps all of a call's messages on one goroutine, and so in order.
func (n *node) shardOf(callID string) *shard {
	return n.shards[maphash.String(n.seed, callID)%uint64(len(n.shards))]
}

// refusal is why a message reached no procedure, as the metrics name it.
type refusal string

const (
	garbage       refusal = "garbage"
	malformed     refusal = "malformed"
	stray         refusal = "stray"
	tooManyHops   refusal = "too_many_hops"
	notEmergency  refusal = "not_emergency"
	unregistered  refusal = "unregistered"
	unprotected   refusal = "unprotected"
	untrusted     refusal = "untrusted"
	outsideDialog refusal = "outside_dialog"
	overloaded    refusal = "overload"
)

func (n *node) countRefusal(from transport.Flow, reason refusal, cause string) {
	n.metrics.Refusals.WithLabelValues(from.Side.String(), string(reason)).Inc()
	if reason != stray { // late responses and ACKs are part of normal life
		n.log.Warn("message refused", "side", from.Side.String(), "source", from.Remote, "reason", string(reason), "cause", cause)
	}
}

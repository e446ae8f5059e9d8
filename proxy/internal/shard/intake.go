package shard

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Rules are the operator's part in admission. Any goroutine may call them.
type Rules interface {
	// Rate returns how many requests a second a source may send, or zero for any number.
	Rate(from transport.Flow) int
	// Classify ranks a message by its head.
	Classify(from transport.Flow, head []byte) overload.Class
	// Unreadable hears of bytes that no answer can be sent to.
	Unreadable(from transport.Flow, cause error)
	// Unprotected hears of a message on a protected port that no association carried.
	Unprotected(from transport.Flow)
	// TurnedAway hears of an emergency request that was shed, at most once a second for each source.
	TurnedAway(req *message.Message, from transport.Flow)
}

// maxUnreachable bounds the ICMP errors that wait for a shard. One that is dropped costs a timeout.
const maxUnreachable = 1024

// intake implements transport.Handler: it hands what the sockets read to the shards.
type intake struct {
	pool     *Pool
	rules    Rules
	received [2]prometheus.Counter // by side

	sources  overload.Sources
	unwanted chan unwanted
	recorded overload.Sources
}

func newIntake(p *Pool, rules Rules) *intake {
	in := &intake{pool: p, rules: rules, unwanted: make(chan unwanted, maxUnwanted)}
	for side := range in.received {
		in.received[side] = p.options.Metrics.Messages.WithLabelValues(transport.Side(side).String())
	}
	return in
}

// Receive is held up by a full shard, which leaves the excess to the kernel: TCP pushes back, and UDP is retransmitted.
func (in *intake) Receive(from transport.Flow, m *message.Message, err error) {
	network := in.pool.options.Network
	in.received[from.Side].Inc()
	malformed, _ := errors.AsType[*message.MalformedError](err)
	if err != nil && !m.Answerable() {
		in.rules.Unreadable(from, err)
		return
	}
	if network.Observed() {
		network.Observe(from, false, m.Bytes())
	}
	from, ok := network.Inbound(from)
	if !ok {
		in.rules.Unprotected(from)
		return
	}
	select {
	case in.pool.Of(m.CallID).inbox <- arrival{m, from, malformed}:
	case <-in.pool.stop:
	}
}

func (in *intake) Unreachable(to transport.Flow) {
	for _, s := range in.pool.shards {
		if s.unreachable.Load() >= maxUnreachable {
			continue
		}
		s.unreachable.Add(1)
		s.Post(func() {
			s.unreachable.Add(-1)
			s.Transactions.Unreachable(to)
		})
	}
}

func (in *intake) Fault(side transport.Side, kind transport.Fault, err error) {
	in.pool.options.Metrics.TransportFaults.WithLabelValues(side.String(), string(kind)).Inc()
	in.pool.options.Log.Warn("transport fault", "side", side.String(), "kind", string(kind), "cause", err)
}

func (in *intake) Behind() { in.pool.Gate.Behind() }

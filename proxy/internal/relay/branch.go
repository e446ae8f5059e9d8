package relay

import (
	"errors"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// branch is one attempt at a hop. It implements transaction.User and transaction.Supervisor.
type branch struct {
	relay   *Relay
	runner  runner
	client  *transaction.Client // nil until sent
	refusal *message.Message    // its final response, which the race may hold
	anew    *Hop                // the same hop as this node would reach it, if the branch is inherited

	began, sent time.Duration // when it was first sent, and last

	bySize    bool // it went by TCP only because it is large
	resent    bool // after its connection failed
	withheld  bool // it was paused before it could leave
	inherited bool // another node sent it, and no response has come here yet
}

func (r *Relay) newBranch(hop Hop) *branch {
	r.keepVias(hop)
	b := &branch{relay: r, began: r.forwarder.shard.Timers.Now()}
	b.runner = runner{branch: b, hop: hop}
	return b
}

func (r *Relay) keepVias(to Hop) {
	if to.Flow.Side == transport.Access && r.vias == nil {
		r.vias = slices.Collect(r.request.Values(message.Via))
	}
}

func (b *branch) send() {
	r, hop := b.relay, b.runner.hop
	req := r.request.Clone()
	if hop.URI != "" {
		req.URI = hop.URI
	}
	r.Procedure.Outbound(req, hop)
	var viaParams string
	if req.Method == message.INVITE {
		viaParams = r.wayBack(hop)
	}
	r.forwarder.chooseTransport(req, len(viaParams), hop, func(flow transport.Flow) {
		b.withheld = b.runner.fate == paused
		if b.runner.fate != silent {
			return
		}
		b.sent = r.forwarder.shard.Timers.Now()
		b.bySize = flow.Protocol != hop.Flow.Protocol
		b.client = r.forwarder.shard.Transactions.NewClient(req, flow, viaParams, b)
		if b.bySize {
			b.offerUDP()
		}
		b.report()
	})
}

func (b *branch) report() {
	if r := b.relay; r.Observer != nil && r.request.Method == message.INVITE {
		r.Observer.Progressed()
	}
}

// offerUDP is for a peer whose TCP takes the request and hangs.
func (b *branch) offerUDP() {
	r, udp := b.relay, b.runner.hop
	udp.Pinned = true
	// The two share the hop's turn, so that the next hop comes no later.
	b.runner.hop.Patience, udp.Patience = Patience/2, Patience/2
	if r.request.Method != message.INVITE { // it gets no 100, so it may only be slow
		b.runner.hop.Patience, udp.Patience = Patience, Patience
	}
	if r.request.Method != message.INVITE && r.race.deadline == 0 {
		b.runner.hop.Patience = transaction.T2
	}
	r.race.offer(&b.runner, udp)
}

func (b *branch) pause() {
	if b.client != nil {
		b.client.Pause()
	}
}

func (b *branch) resume() {
	if b.withheld {
		b.send()
	} else if b.client != nil {
		b.client.Resume()
	}
}

func (b *branch) abandon(reasons []string) {
	if b.client != nil {
		b.client.Cancel(reasons)
	}
}

// passOver blames the transport that failed, and no other.
func (b *branch) passOver(cause error) {
	r, hop := b.relay, b.runner.hop
	core := r.forwarder.core
	// A request other than INVITE gets no 100, so its silence may only be a slow peer.
	dead := errors.Is(cause, ErrUnreachable) || errors.Is(cause, ErrSilence) && r.request.Method == message.INVITE
	if b.runner.alternative != nil && b.runner.fate != ended {
		core.metrics.UDPFallbacks.Inc()
		if dead {
			core.streams.hung(hop.Flow.Remote, streamMemory)
		}
		return
	}
	if dead {
		core.failedRequest(hop, cause)
	}
	if f, ok := r.Procedure.(Failover); ok && !hop.again {
		f.HopFailed(hop, cause)
	}
}

func (b *branch) Response(res *message.Message) {
	r := b.relay
	r.forwarder.shard.Serve(r)
	b.inherited = false
	if b.bySize {
		r.forwarder.core.streams.works(b.runner.hop.Flow.Remote)
	} else if res.Status < message.ServerInternalError {
		r.forwarder.core.answered(b.runner.hop)
	}
	switch {
	case res.Status.Success() && !r.Finished():
		r.winner = b
		r.forwarder.remember(b, res)
		r.finish(b.passUp(res), nil)
	case res.Status.Success() && res.Method == message.INVITE: // forked, repeated or late
		r.respond(b.passUp(res))
	case b.runner.fate == ended:
	case res.Status.Provisional() && res.Method == message.REGISTER: // the phone needs a final response in time
	case res.Status.Provisional():
		b.proceed(res)
	default:
		b.refused(res)
	}
}

func (b *branch) proceed(res *message.Message) {
	r, was := b.relay, b.runner.fate
	b.runner.rang = b.runner.rang || res.Status != message.Trying
	r.race.showedLife(&b.runner)
	if b.runner.fate != alive {
		return
	}
	if res.Status != message.Trying {
		r.respond(b.passUp(res))
	}
	if was != alive && !r.Finished() {
		b.report()
	}
}

// refused takes a final response other than 2xx.
func (b *branch) refused(res *message.Message) {
	r := b.relay
	if hop := b.runner.hop; hop.Guess && hop.Flow.Side == transport.Core && disownsDialog(res.Status) {
		r.race.failed(&b.runner, ErrUnreachable) // passed on, its word would end a call that the dialog's own server still has
		return
	}
	f, _ := r.Procedure.(Failover)
	b.refusal = res
	if f != nil && f.FailsOver(res.Status, b.runner.hop) {
		r.race.failed(&b.runner, nil)
		return
	}
	final := r.race.refused(&b.runner, res.Status, r.request.ToTag == "")
	if final {
		r.Answer(b.passUp(res))
	}
}

// disownsDialog reports whether a server that lacks a dialog might answer so. Most of these end it (RFC 5057 5.1).
func disownsDialog(status message.Status) bool {
	return slices.Contains([]message.Status{403, 404, 408, 410, 416, 480, 481, 482, 483, 484, 485, 502, 604}, status)
}

func (b *branch) Failure(cause error) {
	r := b.relay
	r.forwarder.shard.Serve(r)
	unreachable := errors.Is(cause, ErrUnreachable)
	switch hop := &b.runner.hop; {
	case b.runner.fate == ended:
	case b.inherited && b.runner.fate == alive: // so no further hop gets it
		r.unheard = true
		r.Answer(r.Procedure.Exhausted(cause))
	case unreachable && b.awaitsPaging():
		b.client = nil
		b.send()
	case unreachable && b.client.Flow().Reliable() && !b.resent:
		// The connection had died. Once more: over UDP if only size chose TCP, else on a new one.
		if b.bySize {
			r.forwarder.core.metrics.UDPFallbacks.Inc()
			hop.Pinned, b.runner.alternative = true, nil
		}
		b.resent, b.client = true, nil
		b.send()
	default:
		if unreachable {
			b.runner.closed = true
			b.queueTCP()
		}
		r.race.failed(&b.runner, cause)
	}
}

// awaitsPaging reports whether a phone that takes only TCP has left a dial unanswered, and may yet wake.
func (b *branch) awaitsPaging() bool {
	hop, now := b.runner.hop, b.relay.forwarder.shard.Timers.Now()
	unanswered := now-b.sent >= time.Second // a refusal comes sooner
	return hop.Pinned && hop.Flow.Side == transport.Access && hop.Flow.Protocol == transport.TCP && unanswered && now-b.began < pagingTime
}

// queueTCP puts TCP last in the queue, for a next hop that has nothing on its UDP port.
func (b *branch) queueTCP() {
	r, hop := b.relay, b.runner.hop
	if hop.Target == nil || hop.Pinned || hop.Flow.Reliable() {
		return
	}
	tcp, ok := r.forwarder.core.HopTo(transport.TCP, hop.Flow.Remote, hop.Flow.Local)
	if ok && r.forwarder.core.network.Sockets.Reach(tcp.Flow) != transport.Refused {
		hop.Flow, hop.Pinned, hop.Health, hop.again = tcp.Flow, true, nil, true
		r.race.queue = append(r.race.queue, hop)
	}
}

func (b *branch) Stalled(cause error) {
	b.runner.closed = errors.Is(cause, ErrUnreachable)
	b.relay.Step(func() { b.relay.race.stall(&b.runner) })
}

// passUp makes a response fit to go back.
func (b *branch) passUp(res *message.Message) *message.Message {
	r := b.relay
	res.Pop(message.Via)
	switch {
	case r.vias != nil: // a phone must not redirect the response
		res.Set(message.Via, r.vias...)
	case !res.Has(message.Via) && r.request != nil: // some servers build a 487 from the CANCEL
		res.Set(message.Via, slices.Collect(r.request.Values(message.Via))...)
	}
	hideUnavailable(res)
	if f, ok := r.Procedure.(Finisher); ok {
		f.Preview(res)
	}
	hop := b.runner.hop
	if f := hop.Flow; f.Side == transport.Access && f.Reliable() && !f.Protected && b.client != nil && b.client.Source() != f.Remote {
		hop.Reconnected = b.client.Source()
	}
	r.forwarder.screen(res, hop.Flow)
	r.Procedure.Inbound(res, hop)
	return res
}

// hideUnavailable follows RFC 3261 16.7 step 6: it is not this node that is unavailable.
func hideUnavailable(res *message.Message) {
	if res.Status == message.ServiceUnavailable {
		res.Status, res.Phrase = message.ServerInternalError, "Next Hop Unavailable"
		res.Remove(message.RetryAfter)
	}
}

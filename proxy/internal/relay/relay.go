// Package relay forwards a request as RFC 3261 section 16 has a stateful proxy do:
// hops in turn, responses, CANCEL and ACK. It knows nothing of IMS. A race makes
// the decisions, and the rest carries them out.
package relay

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// Why a hop is passed over, beside a transaction's timeout; and why all are.
var (
	ErrSilence     = errors.New("no response")
	ErrUnreachable = transaction.ErrTransport
	ErrStopping    = errors.New("the node is stopping")

	errCancelled = errors.New("the sender cancelled")
)

// Procedure is the part of forwarding that differs between kinds of request.
type Procedure interface {
	// Outbound completes the request for one hop.
	Outbound(req *message.Message, to Hop)
	// Inbound sees each response that is about to go back, and may edit it.
	Inbound(res *message.Message, from Hop)
	// Exhausted returns the answer when no hop is left, or nil for none.
	Exhausted(cause error) *message.Message
	// Ended hears the final status, once; zero if there was no answer.
	Ended(message.Status)
}

// Failover is a Procedure for which some final responses only mean "try the next hop".
type Failover interface {
	FailsOver(status message.Status, from Hop) bool
	// HopFailed hears of each hop that is passed over. cause is nil if it refused.
	HopFailed(h Hop, cause error)
}

// Finisher is a Procedure whose final response may have to wait.
type Finisher interface {
	// Preview sees each response before it is screened.
	Preview(res *message.Message)
	// Finish calls send once, now or later, with the final response or one in its place.
	Finish(res *message.Message, send func(*message.Message))
}

// Observer is the call that a request belongs to.
type Observer interface {
	// Progressed hears when an INVITE has gone to a hop, and when a hop has taken it.
	Progressed()
	// Reconnection returns the connection that its phone has opened since it sent the request, if it has.
	Reconnection() (transport.Flow, bool)
}

// Relay is the response context of RFC 3261 16.7. It belongs to its shard.
type Relay struct {
	// Procedure must be set before Forward. Without one, the request can only be answered here.
	Procedure Procedure
	Observer  Observer

	forwarder *Forwarder
	server    *transaction.Server
	class     overload.Class
	race      race
	alarm     timer.Timer
	winner    *branch  // that gave the first 2xx
	vias      []string // the request's, if a phone is to answer it

	resumed bool // from another node
	unheard bool // see Unheard
	left    bool // see LeftSilent

	// Dropped at the final response.
	earlier []netip.AddrPort // the hops that another node had tried before the branch that this one inherited
	request *message.Message
	more    func(then func(Plan))
}

// Request returns the request, until it is answered. Edits hold for every hop.
func (r *Relay) Request() *message.Message { return r.server.Request }

// Class returns the request's rank under overload.
func (r *Relay) Class() overload.Class { return r.class }

// Sender returns where the responses go.
func (r *Relay) Sender() transport.Flow { return r.server.Flow() }

// HasHopsLeft reports whether any hop waits for its turn.
func (r *Relay) HasHopsLeft() bool { return len(r.race.queue) > 0 }

// IsRinging reports whether a hop has taken the request, and has yet to answer it.
func (r *Relay) IsRinging() bool { return r.race.phase == ringing }

// Finished reports whether the final response has been chosen.
func (r *Relay) Finished() bool { return r.race.phase == over }

// Reply returns a response to the unanswered request.
func (r *Relay) Reply(status message.Status) *message.Message { return r.server.Reply(status) }

// Forward sends the request on. It has been screened already.
func (r *Relay) Forward(plan Plan) {
	r.request, r.more = r.server.Request, plan.More
	r.request.SpendHop()
	r.race.begin(plan)
	if plan.Watch != nil {
		r.watch(plan.Watch, r.forwarder.shard.Timers.Now()+transaction.Timeout)
	}
}

func (r *Relay) watch(look func(then func([]Hop)), until time.Duration) {
	shard := r.forwarder.shard
	silent := func() bool { return r.race.phase < ringing && shard.Timers.Now() < until }
	found := func(hops []Hop) {
		if silent() {
			r.race.learn(hops)
			r.watch(look, until)
		}
	}
	shard.After(Patience, func() {
		if silent() {
			r.Step(func() { look(found) })
		}
	})
}

// Answer ends the request with a response of this node's own.
func (r *Relay) Answer(res *message.Message) { r.finish(res, nil) }

// Refuse is Answer with a status and its cause.
func (r *Relay) Refuse(status message.Status, cause string) { r.Answer(r.Reply(status).Because(cause)) }

// Interrupt is Answer with a Reason for the CANCEL that the hops get.
func (r *Relay) Interrupt(res *message.Message, reason string) { r.finish(res, []string{reason}) }

// Stop answers as if no hop were left, since the node is stopping.
func (r *Relay) Stop() {
	if r.race.phase == cancelling {
		r.Answer(r.Reply(message.RequestTerminated))
		return
	}
	r.Answer(r.Procedure.Exhausted(ErrStopping))
}

// Abort implements shard.Task.
func (r *Relay) Abort() {
	if !r.server.Answered() {
		r.Refuse(message.ServerInternalError, "a fault in this node")
	}
}

// Disqualify cancels the hops that match, and goes on with the others.
func (r *Relay) Disqualify(match func(Hop) bool, cause error) {
	r.Step(func() { r.race.disqualify(match, cause) })
}

// TryAgain puts a hop that has just refused the request before those that wait their turn.
func (r *Relay) TryAgain(h Hop) {
	h.again = true
	r.race.queue = slices.Insert(r.race.queue, 0, h)
}

// Step runs the next step of the request, unless it has been answered meanwhile.
func (r *Relay) Step(next func()) {
	r.forwarder.shard.Serve(r)
	if !r.Finished() {
		next()
	}
}

// Await is shard.Await for the next step of a request.
func Await[T any](r *Relay, read func(context.Context) (T, error), then func(T, error)) {
	shard.Await(r.forwarder.shard, r.class, read, func(value T, err error) {
		r.Step(func() { then(value, err) })
	})
}

// Winner returns the transaction that gave the first 2xx, or nil.
func (r *Relay) Winner() *transaction.Client {
	if r.winner == nil {
		return nil
	}
	return r.winner.client
}

// LeftSilent reports whether the request has ended without the final response of a hop that it was sent to.
func (r *Relay) LeftSilent() bool { return r.left }

func (r *Relay) cancel(reasons []string) {
	if b := r.race.leader(); b != nil && b.branch.inherited { // its 487 may never reach this node
		r.finish(r.Reply(message.RequestTerminated), reasons)
		return
	}
	r.race.cancel(reasons)
}

// finish sends the final response, and keeps only what a repeated 2xx needs.
func (r *Relay) finish(res *message.Message, cancelReasons []string) {
	r.left = r.left || r.race.any(func(b *runner) bool { return b.branch.client != nil && b.branch != r.winner && b.branch.refusal == nil })
	r.race.end(cancelReasons)
	r.earlier, r.request, r.more = nil, nil, nil
	if f, ok := r.Procedure.(Finisher); ok && res != nil {
		f.Finish(res, r.conclude)
	} else {
		r.conclude(res)
	}
}

func (r *Relay) conclude(res *message.Message) {
	var status message.Status
	if res == nil {
		r.server.Abandon()
	} else {
		status = res.Status
		r.respond(res)
	}
	if r.Procedure != nil {
		r.Procedure.Ended(status)
	}
}

// respond follows a phone to its new connection. It does not retransmit on one, so the transaction cannot know.
func (r *Relay) respond(res *message.Message) {
	own, shard := r.server.Flow(), r.forwarder.shard
	if own.Side != transport.Access || !own.Reliable() || r.Observer == nil {
		r.server.Respond(res)
		return
	}
	if to, ok := r.Observer.Reconnection(); ok && to.Remote != own.Remote {
		to.Listens = own.Listens
		if r.forwarder.core.network.Sockets.Holds(own) { // which may have died in silence
			shard.Send(to, res)
		} else {
			r.server.Move(to)
		}
	}
	r.server.Respond(res)
}

// Unanswerable returns what a plain proxy says when its request got nowhere.
func (r *Relay) Unanswerable(cause error, unreachable message.Status) *message.Message {
	switch {
	case errors.Is(cause, ErrStopping):
		return r.Reply(message.ServiceUnavailable).Because(ErrStopping.Error())
	case !errors.Is(cause, ErrSilence) && !errors.Is(cause, transaction.ErrTimeout):
		return r.Reply(unreachable).Because("next hop unreachable")
	case r.Request().Method == message.INVITE:
		return r.Reply(message.RequestTimeout)
	}
	return nil // RFC 4320 4.2
}

// FailureOf names the cause that Failover.HopFailed is given.
func FailureOf(cause error) string {
	switch {
	case errors.Is(cause, ErrUnreachable):
		return "unreachable"
	case errors.Is(cause, ErrSilence):
		return "silent"
	case cause != nil:
		return "timeout"
	}
	return "refused"
}

// OutcomeOf names a final status as the metrics do.
func OutcomeOf(status message.Status) string {
	switch {
	case status.Success():
		return "answered"
	case status == message.RequestTerminated:
		return "cancelled"
	}
	return "rejected"
}

package proxy

import (
	"errors"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// hopPatience is how long a hop may stay silent before the next is tried.
const hopPatience = 2 * time.Second

// Why a hop is passed over, beside a transaction's timeout; and why all are.
var (
	errSilence     = errors.New("no response")
	errUnreachable = transaction.ErrTransport
	errStopping    = errors.New("the node is stopping")
)

// failureOf names the cause that procedure.hopFailed is given.
func failureOf(err error) string {
	switch {
	case errors.Is(err, errUnreachable):
		return "unreachable"
	case errors.Is(err, errSilence):
		return "silent"
	case err != nil:
		return "timeout"
	}
	return "refused"
}

// procedure is the part of forwarding that differs between kinds of request.
type procedure interface {
	// outbound completes the request for one hop.
	outbound(req *message.Message, to hop)
	// inbound sees each response that is about to go back, and may edit it.
	inbound(res *message.Message, from hop)
	// failsOver reports whether a final response only means "try the next hop".
	failsOver(status message.Status, from hop) bool
	// hopFailed hears of each hop that is passed over. err is nil if it refused.
	hopFailed(h hop, err error)
	// exhausted returns the answer when no hop is left, or nil for none.
	exhausted(err error) *message.Message
	// ended hears the final status, once; zero if there was no answer.
	ended(message.Status)
}

// finisher is a procedure whose final response may have to wait.
type finisher interface {
	// preview sees each response before it is screened.
	preview(res *message.Message)
	// finish calls send once, now or later, with the final response or one in its place.
	finish(res *message.Message, send func(*message.Message))
}

// answeredHere is the procedure of a request that is not forwarded, and the base of those with little to add.
type answeredHere struct{}

func (answeredHere) outbound(*message.Message, hop)     {}
func (answeredHere) inbound(*message.Message, hop)      {}
func (answeredHere) failsOver(message.Status, hop) bool { return false }
func (answeredHere) hopFailed(hop, error)               {}
func (answeredHere) exhausted(error) *message.Message   { return nil }
func (answeredHere) ended(message.Status)               {}

// relay is the response context of RFC 3261 16.7. It tries hops in turn. A
// silent hop stays in the race, and the first to show life has the request.
type relay struct {
	shard     *shard
	server    *transaction.Server
	procedure procedure
	class     overload.Class

	// Dropped at the final response.
	request  *message.Message
	hops     []hop // not tried yet
	branches []*branch
	// more, if set, finds further hops when those have failed, or have had their time.
	more func(then func([]hop))

	winner *branch // that gave the first 2xx

	// deadline, if not zero, is when to give up on hops that are all silent.
	deadline                       time.Duration
	silence                        timer.Timer
	vias                           []string // the request's, if a phone is to answer it
	cancelled, searching, finished bool
}

// branch is one attempt at a hop.
type branch struct {
	relay                         *relay
	hop                           hop
	client                        *transaction.Client // nil until sent
	overTCP, retried, alive, over bool
}

// forward sends the request on. It has been screened already.
func (r *relay) forward(hops []hop, deadline time.Duration) {
	r.request, r.hops, r.deadline = r.server.Request, hops, deadline
	r.request.SpendHop()
	r.tryNext(errUnreachable)
}

// answer ends the request with a response of this node's own.
func (r *relay) answer(res *message.Message) { r.finish(res, nil) }

func (r *relay) refuse(status message.Status, cause string) {
	r.answer(r.server.Reply(status).Because(cause))
}

// tryNext moves on after the latest hop failed with cause.
func (r *relay) tryNext(cause error) {
	timers := &r.shard.timers
	left := r.deadline - timers.Now()
	switch {
	case r.searching:
		return
	case r.more != nil && (len(r.hops) == 0 || len(r.branches) > 0 && left <= 2*hopPatience):
		r.search(cause)
		return
	case len(r.hops) == 0:
		r.finish(r.procedure.exhausted(cause), nil)
		return
	case r.deadline != 0 && left <= hopPatience: // there is time for one more
		if i := slices.IndexFunc(r.hops, hop.isLastResort); i > 0 && len(r.branches) > 0 && errors.Is(cause, errSilence) {
			r.hops[0], r.hops[i] = r.hops[i], r.hops[0]
		}
	}
	b := &branch{relay: r, hop: r.hops[0]}
	r.hops, r.branches = r.hops[1:], append(r.branches, b)
	if b.hop.flow.Side == transport.Access && r.vias == nil {
		r.vias = slices.Collect(r.request.Values(message.Via))
	}
	switch {
	case r.deadline == 0 && len(r.hops) == 0:
		timers.Stop(&r.silence) // the transaction's own timer decides
	case r.deadline == 0:
		timers.Set(&r.silence, hopPatience, r)
	case len(r.hops) == 0 && r.more == nil:
		timers.Set(&r.silence, left, r)
	default:
		timers.Set(&r.silence, min(hopPatience, left), r)
	}
	b.send()
}

func (r *relay) search(cause error) {
	more := r.more
	r.more, r.searching = nil, true
	r.shard.timers.Stop(&r.silence)
	more(func(hops []hop) {
		r.hops, r.searching = append(hops, r.hops...), false
		if !slices.ContainsFunc(r.branches, func(b *branch) bool { return b.alive && !b.over }) {
			r.deadline = max(r.deadline, r.shard.timers.Now()+time.Second)
			r.tryNext(cause)
		}
	})
}

// Fire implements timer.Handler: the latest hop has been silent for too long.
func (r *relay) Fire() {
	r.procedure.hopFailed(r.latest().hop, errSilence)
	if now := r.shard.timers.Now(); r.deadline != 0 && now >= r.deadline {
		// Only the default PSAP is worth a second beyond the time.
		tried := r.latest().hop.isLastResort()
		r.hops, r.deadline = slices.DeleteFunc(r.hops, func(h hop) bool { return tried || !h.isLastResort() }), now+time.Second
	}
	r.tryNext(errSilence)
}

func (r *relay) latest() *branch { return r.branches[len(r.branches)-1] }

func (b *branch) send() {
	r := b.relay
	req := r.request.Clone()
	r.procedure.outbound(req, b.hop)
	r.shard.chooseTransport(req, b.hop, func(flow transport.Flow) {
		if !b.over {
			b.overTCP, b.client = flow.Reliable(), r.shard.transactions.NewClient(req, flow, b)
		}
	})
}

// Response implements transaction.User.
func (b *branch) Response(res *message.Message) {
	r := b.relay
	if b.hop.health != nil && res.Status < message.ServerInternalError {
		r.shard.hopAnswered(b.hop)
	}
	switch {
	case res.Status.Success() && !r.finished:
		r.winner = b
		r.finish(b.passUp(res), nil)
	case res.Status.Success() && res.Method == message.INVITE: // forked, repeated or late
		r.server.Respond(b.passUp(res))
	case b.over:
	case res.Status.Provisional() && res.Method == message.REGISTER: // the phone needs a final response in time
	case res.Status.Provisional():
		b.showLife()
		if res.Status != message.Trying {
			r.server.Respond(b.passUp(res))
		}
	case r.procedure.failsOver(res.Status, b.hop):
		b.fail(nil)
	default:
		if res.Status == message.ServiceUnavailable { // RFC 3261 16.7 step 6: it is not this node that is unavailable
			res.Status, res.Phrase = message.ServerInternalError, "Next Hop Unavailable"
			res.Remove(message.RetryAfter)
		}
		r.finish(b.passUp(res), nil)
	}
}

// Failure implements transaction.User.
func (b *branch) Failure(err error) {
	switch {
	case b.over:
	case errors.Is(err, errUnreachable) && b.overTCP && !b.retried && !b.relay.cancelled:
		// The connection had died. Once more: over UDP if only size chose TCP, else on a new one.
		if b.retried = true; !b.hop.flow.Reliable() {
			b.relay.shard.metrics.UDPFallbacks.Inc()
			b.hop.pinned = true
		}
		b.send()
	default:
		b.fail(err)
	}
}

func (b *branch) showLife() {
	if b.alive {
		return
	}
	r := b.relay
	b.alive = true
	r.shard.timers.Stop(&r.silence)
	for _, other := range r.branches {
		if other != b {
			other.abandon(nil)
		}
	}
}

func (b *branch) abandon(reasons []string) {
	if b.over = true; b.client != nil {
		b.client.Cancel(reasons)
	}
}

func (b *branch) fail(err error) {
	r := b.relay
	b.over = true
	if r.cancelled {
		r.finish(r.server.Reply(message.RequestTerminated), nil)
		return
	}
	if b != r.latest() && !b.alive {
		return // passed over already, and a later hop has the request
	}
	r.procedure.hopFailed(b.hop, err)
	if r.deadline != 0 {
		// However long this hop rang, the next gets a fair chance.
		chance := hopPatience
		if b.alive && r.more != nil {
			chance = setupBudget
		} else if b.alive {
			chance = min(setupBudget, hopPatience*time.Duration(len(r.hops)))
		}
		r.deadline = max(r.deadline, r.shard.timers.Now()+chance)
	}
	r.tryNext(err)
}

// cancel stops the search. A hop that has shown life gives the final response.
func (r *relay) cancel(reasons []string) {
	if r.finished {
		return
	}
	r.cancelled = true
	for _, b := range r.branches {
		if b.alive && !b.over {
			b.client.Cancel(reasons)
			return
		}
	}
	r.finish(r.server.Reply(message.RequestTerminated), reasons)
}

// passUp makes a response fit to go back.
func (b *branch) passUp(res *message.Message) *message.Message {
	r := b.relay
	switch res.Pop(message.Via); {
	case r.vias != nil: // a phone must not redirect the response
		res.Set(message.Via, r.vias...)
	case !res.Has(message.Via) && r.request != nil: // some servers build a 487 from the CANCEL
		res.Set(message.Via, slices.Collect(r.request.Values(message.Via))...)
	}
	if f, ok := r.procedure.(finisher); ok {
		f.preview(res)
	}
	r.shard.screen(res, b.hop.flow)
	r.procedure.inbound(res, b.hop)
	return res
}

// finish sends the final response, and keeps only what a repeated 2xx needs.
func (r *relay) finish(res *message.Message, cancelReasons []string) {
	r.finished = true
	r.shard.timers.Stop(&r.silence)
	if f, ok := r.procedure.(finisher); ok && res != nil {
		f.finish(res, r.conclude)
	} else {
		r.conclude(res)
	}
	for _, b := range r.branches {
		b.abandon(cancelReasons)
	}
	r.request, r.hops, r.branches, r.more = nil, nil, nil, nil
}

func (r *relay) conclude(res *message.Message) {
	if res == nil {
		r.server.Abandon()
		r.procedure.ended(0)
		return
	}
	r.server.Respond(res)
	r.procedure.ended(res.Status)
}

// unanswerable returns what a plain proxy says when its request got nowhere.
func unanswerable(server *transaction.Server, err error, unreachable message.Status) *message.Message {
	switch {
	case errors.Is(err, errStopping):
		return server.Reply(message.ServiceUnavailable).Because(errStopping.Error())
	case err == nil || errors.Is(err, errUnreachable):
		return server.Reply(unreachable).Because("next hop unreachable")
	case server.Request.Method == message.INVITE:
		return server.Reply(message.RequestTimeout)
	}
	return nil // RFC 4320 4.2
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

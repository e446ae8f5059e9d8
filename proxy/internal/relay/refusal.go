package relay

import (
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// meaning is a set of things that a refusal may say, short of "nobody will take this request".
type meaning uint8

const (
	wrongClient meaning = 1 << iota // a guess has led to another client than the dialog's
	wrongWay                        // the callee is not to be had by this way
	duplicate                       // the peer has had it by an earlier way, or does not take it by this one (RFC 3261 8.2.2.2, 12.2.2, 14.2)
	wrongServer                     // this server will not take it, and another may
)

func meaningOf(status message.Status) meaning {
	switch status {
	case 401, 407, 420, 421, 422: // the sender can put it right
		return 0
	case 486, 487: // the callee's own word
		return 0
	case 403:
		return wrongServer | duplicate | wrongClient
	case 404:
		return wrongServer | duplicate | wrongClient | wrongWay
	case 400, 481, 482, 491, 494:
		return wrongServer | duplicate
	case 408, 410:
		return wrongServer | wrongWay
	case 480:
		return wrongServer | wrongWay | wrongClient
	case 500:
		return wrongWay | duplicate
	case 502, 503, 504:
		return wrongWay
	}
	if status/100 == 4 {
		return wrongServer
	}
	return 0
}

// plausible returns what a refusal by this branch could mean here. initial is set outside a dialog.
func (r *race) plausible(b *runner, initial bool) (m meaning) {
	if b.hop.Guess {
		m |= wrongClient
	} else if b.hop.Flow.Side == transport.Access && initial && !b.rang {
		m |= wrongWay
	}
	at := slices.Index(r.runners, b)
	for i, other := range r.runners {
		// One that awaits its second try is still in the race, unless the callee has had its say.
		contends := other.unanswered() || !b.rang && other.hop.again && slices.Contains(r.queue, other.hop)
		if i < at && contends && other.hop.Target == b.hop.Target {
			m |= duplicate
		}
		if i != at && (contends || other.frozen()) && r.insistent && !b.rang {
			m |= wrongServer
		}
	}
	return m
}

// refused takes a final response that is no reason to fail over, and reports whether it goes back now.
// One that another hop may better is held instead, and the race goes on as after any failure.
func (r *race) refused(b *runner, status message.Status, initial bool) (final bool) {
	if r.phase != ringing || b.fate == alive { // else another has the request
		m := meaningOf(status) & r.plausible(b, initial)
		if m == 0 {
			return true
		}
		if m&(wrongClient|wrongWay) != 0 {
			r.queue = slices.DeleteFunc(r.queue, func(h Hop) bool { return !h.again && h.SameEnd(b.hop) })
		}
		r.held, b.wrongWay = b, m&wrongWay != 0
	}
	r.failed(b, nil)
	return false
}

// grace is how long silent hops are waited for when none is to follow, the deadline aside.
func (r *race) grace() time.Duration {
	const connectionTime = 24 * time.Second // by which a connection has delivered or failed
	switch {
	case r.held != nil && r.insistent: // its sender needs the time to try elsewhere
		return Patience
	case r.held == nil || r.deadline != 0:
		return UntilFailure
	case r.any(func(b *runner) bool { return b.unanswered() && b.hop.Patience == UntilFailure }):
		return connectionTime
	case r.held.wrongWay: // a better way may still be paging the phone
		return pagingTime
	}
	return 2 * Patience
}

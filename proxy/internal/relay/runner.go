package relay

import (
	"slices"
	"time"
)

// fate is the state of a branch.
type fate uint8

const (
	silent  fate = iota
	paused       // silent, and not retransmitted while another is alive
	alive        // it has sent a provisional response
	stalled      // it was alive, and its peer seems dead
	ended
)

// runner is a branch as the race sees it.
type runner struct {
	branch     *branch // for the course alone
	hop        Hop
	fate       fate
	passedOver bool
	rang       bool // it has sent a provisional response other than 100
	closed     bool // nothing listened there
	wrongWay   bool // by its refusal, the callee may be somewhere else
	// alternative is another transport to the same peer, for when this one stays silent.
	alternative *Hop
}

func (b *runner) unanswered() bool { return b.fate == silent || b.fate == paused }
func (b *runner) frozen() bool     { return b.fate == stalled && b.rang && !b.closed }

// secondTry returns the hop for the queue. There is no third.
func (b *runner) secondTry() Hop {
	b.hop.again = true
	return b.hop
}

func (r *race) latest() *runner                   { return r.runners[len(r.runners)-1] }
func (r *race) any(match func(*runner) bool) bool { return slices.ContainsFunc(r.runners, match) }

// leader returns the branch that is alive, or nil.
func (r *race) leader() *runner {
	for _, b := range r.runners {
		if b.fate == alive {
			return b
		}
	}
	return nil
}

// hasTurn reports whether a branch is the latest, and the alarm is for its silence.
func (r *race) hasTurn(b *runner) bool {
	return (r.phase == trying || r.phase == waiting) && b == r.latest() && b.fate == silent && !b.passedOver
}

// offer gives a branch an alternative.
func (r *race) offer(b *runner, alternative Hop) {
	b.alternative = &alternative
	if r.hasTurn(b) {
		r.timeLatest()
	}
}

// showedLife takes a provisional response. The branch has the request if it is alive afterwards.
func (r *race) showedLife(b *runner) {
	if b.fate == ended {
		return
	}
	// Only one may be alive. A 100 is often followed by a refusal, so it counts for less than ringing.
	if leader := r.leader(); leader != nil && leader != b {
		if leader.rang || !b.rang {
			r.setAside(b)
			return
		}
		r.setAside(leader)
	}
	if b.fate != alive {
		b.fate, b.passedOver, b.closed = alive, false, false
		r.enter(ringing, UntilFailure)
	}
	if b.rang || r.insistent { // which rather ends with its own answer
		r.held = nil
	}
	for _, other := range r.runners {
		switch {
		case other.fate == silent:
			other.fate = paused
			r.course.pause(other)
		case other.fate == stalled && (b.rang || !other.frozen()):
			r.drop(other, nil)
		}
	}
}

// setAside cancels a willing hop for another. If that one fails, this is the first to ask again.
func (r *race) setAside(b *runner) {
	r.drop(b, nil)
	if !b.hop.again {
		r.queue = slices.Insert(r.queue, 0, b.secondTry())
	}
}

// failed takes the end of a branch that means "try another". cause is nil for a refusal.
func (r *race) failed(b *runner, cause error) {
	was := b.fate
	b.fate = ended
	switch {
	case was == ended:
	case r.phase == cancelling:
		r.course.giveUp(errCancelled)
	case was == alive:
		r.passOver(b, cause)
		r.reopen(cause)
	case r.phase == ringing:
	case r.phase == retrying, r.phase == trying && r.hasTurn(r.latest()):
		r.passOver(b, cause)
	case r.hasTurn(r.latest()): // a hop may now follow it, or a refusal shorten the wait
		r.passOver(b, cause)
		r.timeLatest()
	default:
		r.passOver(b, cause)
		if len(r.queue) > 0 || r.supply != exhausted {
			r.extend(min(Patience, r.ceiling-r.course.now()))
		}
		r.advance(cause)
	}
}

// stall takes the news that the peer of the ringing branch seems dead. If it returns before another hop rings, it keeps the request.
func (r *race) stall(b *runner) {
	if b.fate != alive || r.phase != ringing {
		return
	}
	b.fate = stalled
	r.passOver(b, ErrUnreachable)
	r.queueAlternative(b)
	r.reopen(ErrUnreachable)
}

// reopen goes on after the branch that was alive. However long that took, the others get a fair chance.
func (r *race) reopen(cause error) {
	for _, b := range r.runners {
		if b.fate == paused {
			b.fate = silent
			r.course.resume(b)
			r.queueAlternative(b) // its turn was cut short
		}
	}
	chance := Patience * time.Duration(max(len(r.queue), 1))
	switch {
	case r.any(func(b *runner) bool { return b.rang }): // so the sender no longer counts the seconds
		chance = max(chance, freshStart)
	case r.supply != exhausted || chance > freshStart:
		chance = freshStart
	}
	r.renew(chance)
	r.advance(cause)
}

// disqualify takes the hops that match out of the race, tried or not.
func (r *race) disqualify(match func(Hop) bool, cause error) {
	r.queue = slices.DeleteFunc(r.queue, match)
	for _, b := range slices.Clone(r.runners) {
		if r.phase < cancelling && b.fate != ended && match(b.hop) {
			r.course.abandon(b, nil)
			r.failed(b, cause)
		}
	}
}

func (r *race) passOver(b *runner, cause error) {
	if !b.passedOver {
		b.passedOver = true
		r.course.passOver(b, cause)
	}
}

func (r *race) queueAlternative(b *runner) {
	if b.alternative != nil {
		r.queue = slices.Insert(r.queue, 0, *b.alternative)
		b.alternative = nil
	}
}

func (r *race) drop(b *runner, reasons []string) {
	if b.fate != ended {
		b.fate = ended
		r.course.abandon(b, reasons)
	}
}

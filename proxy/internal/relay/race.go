package relay

import (
	"cmp"
	"errors"
	"slices"
	"time"
)

const (
	// lastChance is what a hop gets that comes up when the time has run out.
	lastChance = time.Second
	// overtime bounds how far refusals can push the deadline back.
	overtime = 1500 * time.Millisecond
	// freshStart is the most time that the other hops get after one has rung in vain.
	freshStart = 4 * Patience
	// An insistent race tries closed hops again after restartTime, and waits thawTime for one that rang and fell silent.
	restartTime = 500 * time.Millisecond
	thawTime    = 30 * time.Second
)

// phase is the state of a race.
type phase uint8

const (
	preparing  phase = iota // the procedure has yet to forward the request
	trying                  // no hop has shown life
	searching               // likewise, and further hops are being sought
	ringing                 // one branch is alive
	cancelling              // and has been sent a CANCEL
	over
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

// supply says whether there are hops beyond the queue.
type supply uint8

const (
	exhausted supply = iota
	available
	sought
)

// runner is a branch as the race sees it.
type runner struct {
	hop        Hop
	fate       fate
	passedOver bool
	rang       bool // it has sent a provisional response other than 100
	closed     bool // nothing listened there
	// alternative is another transport to the same peer, for when this one stays silent.
	alternative *Hop
}

// course is what a race does to the world. Only search may call back into the race before it returns.
type course interface {
	now() time.Duration
	setAlarm(after time.Duration)
	stopAlarm()
	// launch sends the request to a hop.
	launch(Hop) *runner
	pause(*runner)
	resume(*runner)
	// abandon stops a branch, with a CANCEL if it can have one.
	abandon(r *runner, reasons []string)
	passOver(r *runner, cause error)
	// search is answered by race.found.
	search()
	// giveUp must end the race.
	giveUp(cause error)
}

// race decides which hop is next, and when to give up. It tries hops in turn. A
// silent one stays in the race, and the first to show life has the request. It gives
// up only when no branch can still answer, or at the deadline. It does no I/O.
type race struct {
	course  course
	phase   phase
	supply  supply
	queue   []Hop
	shelved *shelf // see linger
	runners []*runner
	cause   error // why the latest hop was passed over

	insistent bool          // see Plan
	retried   bool          // the closed hops
	thawBy    time.Duration // zero until it waits for a frozen one

	deadline time.Duration // zero: none
	ceiling  time.Duration // of the deadline, while no hop has shown life
}

func supplyOf(more bool) supply {
	if more {
		return available
	}
	return exhausted
}

func (r *race) begin(hops []Hop, deadline time.Duration, more bool) {
	r.queue, r.supply = hops, supplyOf(more)
	r.deadline, r.ceiling = deadline, deadline+overtime
	r.advance(ErrUnreachable)
}

// inherit begins with a branch that another node had launched, silent or alive.
func (r *race) inherit(b *runner, hops []Hop, deadline time.Duration, more bool) {
	r.queue, r.supply, r.runners = hops, supplyOf(more), append(r.runners, b)
	r.deadline, r.ceiling = deadline, deadline+overtime
	r.phase = ringing
	if b.fate == silent {
		r.phase = trying
		r.timeLatest()
	}
}

// join takes a silent branch that another node had launched later still. So none before it can be alive.
func (r *race) join(b *runner) {
	for _, earlier := range r.runners {
		if earlier.fate == alive {
			r.drop(earlier, nil)
		}
	}
	r.phase, r.runners = trying, append(r.runners, b)
	r.extendTo(r.course.now() + Patience)
	r.ceiling = r.deadline + overtime
	r.timeLatest()
}

// advance takes the next step, now that no branch is alive and the latest has had its turn.
func (r *race) advance(cause error) {
	r.cause, r.phase = cause, trying
	left := r.deadline - r.course.now()
	late := r.deadline != 0 && len(r.runners) > 0 && left <= 2*Patience
	switch {
	case r.supply == sought:
		r.phase = searching
		r.course.stopAlarm()
	case r.supply == available && (len(r.queue) == 0 || late):
		r.phase, r.supply = searching, sought
		r.course.stopAlarm()
		r.course.search()
	case len(r.queue) > 0:
		if late && left <= Patience && errors.Is(cause, ErrSilence) {
			r.favourLastResort()
		}
		r.launch()
	case len(r.closedHops()) > 0:
		r.queue = r.closedHops()
		r.retried = true
		r.course.setAlarm(restartTime)
	case !r.has(silent):
		r.insist(cause)
	case r.deadline == 0:
		r.course.stopAlarm()
	case left > 0:
		r.course.setAlarm(left)
	default:
		r.insist(cause)
	}
}

// closedHops returns those that an insistent race has time to try again. They may only have been restarting.
func (r *race) closedHops() (hops []Hop) {
	if !r.insistent || r.retried || r.shelved != nil || r.course.now()+restartTime >= r.deadline {
		return nil
	}
	for _, b := range r.runners {
		if hop := b.hop; b.closed && !hop.again {
			hop.again = true
			hops = append(hops, hop)
		}
	}
	return hops
}

// insist gives up, unless a hop that rang may only be frozen.
func (r *race) insist(cause error) {
	now, frozen := r.course.now(), r.insistent && slices.ContainsFunc(r.runners, (*runner).frozen)
	if frozen && r.thawBy == 0 {
		r.thawBy = now + thawTime
	}
	if frozen && now < r.thawBy {
		r.course.setAlarm(r.thawBy - now)
		return
	}
	r.course.giveUp(cause)
}

func (b *runner) frozen() bool { return b.fate == stalled && b.rang && !b.closed }

// favourLastResort is for when there is time for only one more hop.
func (r *race) favourLastResort() {
	if i := slices.IndexFunc(r.queue, Hop.isLastResort); i > 0 {
		r.queue[0], r.queue[i] = r.queue[i], r.queue[0]
	}
}

func (r *race) launch() {
	hop := r.queue[0]
	r.queue = r.queue[1:]
	r.runners = append(r.runners, r.course.launch(hop))
	r.timeLatest()
}

func (r *race) latest() *runner { return r.runners[len(r.runners)-1] }

func (r *race) has(f fate) bool {
	return slices.ContainsFunc(r.runners, func(b *runner) bool { return b.fate == f })
}

// timeLatest sets the alarm for the end of the latest branch's turn.
func (r *race) timeLatest() {
	b := r.latest()
	turn := UntilFailure
	if len(r.queue) > 0 || r.supply == available || b.alternative != nil || len(r.closedHops()) > 0 {
		turn = cmp.Or(b.hop.Patience, Patience)
	}
	if r.deadline != 0 {
		turn = min(turn, r.deadline-r.course.now())
	}
	if turn == UntilFailure {
		r.course.stopAlarm()
	} else {
		r.course.setAlarm(turn)
	}
}

// offer gives a branch an alternative.
func (r *race) offer(b *runner, alternative Hop) {
	b.alternative = &alternative
	if r.phase == trying && len(r.runners) > 0 && b == r.latest() {
		r.timeLatest()
	}
}

// found takes the outcome of a search.
func (r *race) found(hops []Hop, more bool) {
	r.queue, r.supply = slices.Concat(hops, r.queue), supplyOf(more)
	if r.phase != searching {
		return
	}
	if len(hops) > 0 {
		r.extendTo(r.course.now() + lastChance)
	}
	r.advance(r.cause)
}

func (r *race) extendTo(deadline time.Duration) {
	if r.deadline != 0 {
		r.deadline = max(r.deadline, deadline)
	}
}

// alarm ends the turn of the latest branch, or the wait for all of them.
func (r *race) alarm() {
	b := r.latest()
	if b.fate == silent {
		r.passOver(b, ErrSilence)
		r.queueAlternative(b)
	}
	if now := r.course.now(); r.deadline != 0 && now >= r.deadline {
		tried := b.hop.isLastResort()
		r.queue = slices.DeleteFunc(r.queue, func(h Hop) bool { return tried || !h.isLastResort() })
		if len(r.queue) > 0 {
			r.deadline = now + lastChance
		}
	}
	r.advance(ErrSilence)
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

// showedLife takes a provisional response. The branch has the request if it is alive afterwards.
func (r *race) showedLife(b *runner) {
	switch {
	case b.fate == ended:
	case b.fate == alive:
		r.holdOthers(b)
	case r.phase == ringing:
		// Only one may ring. If that one fails, this hop is the first to ask again.
		r.drop(b, nil)
		if hop := b.hop; !hop.again {
			hop.again = true
			r.queue = slices.Insert(r.queue, 0, hop)
		}
	default:
		r.phase, r.thawBy = ringing, 0
		b.fate, b.passedOver, b.closed = alive, false, false
		r.course.stopAlarm()
		r.holdOthers(b)
		r.unshelve()
	}
}

// holdOthers spares a frozen branch until the live one rings: a 100 is often followed by a refusal.
func (r *race) holdOthers(live *runner) {
	for _, b := range r.runners {
		switch {
		case b.fate == silent:
			b.fate = paused
			r.course.pause(b)
		case b.fate == stalled && (live.rang || !b.frozen()):
			r.drop(b, nil)
		}
	}
}

func (r *race) drop(b *runner, reasons []string) {
	b.fate = ended
	r.course.abandon(b, reasons)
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
	case b != r.latest() && r.latest().fate == silent:
		r.passOver(b, cause)
	default:
		r.passOver(b, cause)
		if len(r.queue) > 0 || r.supply != exhausted {
			r.extendTo(min(r.course.now()+Patience, r.ceiling))
		}
		r.advance(cause)
	}
}

// stall takes the news that the peer of the ringing branch seems dead. If it returns before another hop shows life, it keeps the request.
func (r *race) stall(b *runner) {
	if b.fate != alive || r.phase != ringing {
		return
	}
	b.fate = stalled
	r.passOver(b, ErrUnreachable)
	r.queueAlternative(b)
	r.reopen(ErrUnreachable)
}

// reopen goes back from ringing to trying. However long that took, the others get a fair chance.
func (r *race) reopen(cause error) {
	chance := min(freshStart, Patience*time.Duration(max(len(r.queue), 1)))
	// A sender that has heard ringing no longer counts the seconds.
	if r.supply != exhausted || slices.ContainsFunc(r.runners, func(b *runner) bool { return b.rang }) {
		chance = freshStart
	}
	r.extendTo(r.course.now() + chance)
	r.ceiling = r.deadline + overtime
	r.resumePaused()
	r.advance(cause)
}

func (r *race) resumePaused() {
	for _, b := range r.runners {
		if b.fate == paused {
			b.fate = silent
			r.course.resume(b)
		}
	}
}

// linger takes a refusal that is final, unless a hop that has the request already shows life within a turn.
func (r *race) linger(b *runner) {
	b.fate = ended
	if r.shelved == nil {
		r.shelved = &shelf{r.queue, r.supply == available}
	}
	r.queue, r.supply = nil, exhausted
	r.deadline = min(r.course.now()+Patience, max(r.ceiling, r.course.now()))
	r.resumePaused()
	r.advance(nil)
}

// shelf is the hops that a refusal has put aside.
type shelf struct {
	queue []Hop
	more  bool
}

func (r *race) unshelve() {
	if s := r.shelved; s != nil {
		r.queue, r.supply, r.shelved = append(r.queue, s.queue...), supplyOf(s.more), nil
	}
}

// hurry bounds the wait for the silent branches, when there is an answer to fall back on.
func (r *race) hurry() {
	if r.deadline == 0 {
		r.deadline = r.course.now() + 2*Patience
		r.ceiling = r.deadline + overtime
	}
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

// cancel stops the search. A branch that is alive gives the final response.
func (r *race) cancel(reasons []string) {
	switch r.phase {
	case ringing:
		r.phase = cancelling
		for _, b := range r.runners {
			if b.fate == alive {
				r.course.abandon(b, reasons)
			} else if b.fate != ended {
				r.drop(b, reasons)
			}
		}
	case preparing, trying, searching:
		r.end(reasons)
		r.course.giveUp(errCancelled)
	}
}

// end abandons every branch.
func (r *race) end(reasons []string) {
	r.phase = over
	r.course.stopAlarm()
	for _, b := range r.runners {
		if b.fate != ended {
			r.drop(b, reasons)
		}
	}
	r.queue, r.runners = nil, nil
}

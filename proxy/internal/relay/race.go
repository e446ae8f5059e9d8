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
	// freshStart is the time that the other hops get after one has rung in vain, or a turn each if that is more.
	freshStart = 4 * Patience
	// The lengths of the phases retrying and thawing.
	restartTime = 500 * time.Millisecond
	thawTime    = 30 * time.Second
)

// phase is the state of a race. No branch is alive before ringing.
type phase uint8

const (
	preparing  phase = iota // the procedure has yet to forward the request
	trying                  // the latest hop has its turn, and another is to follow
	searching               // further hops are being sought
	retrying                // closed hops get a moment to restart
	waiting                 // no hop is to follow, and a silent one may yet answer
	thawing                 // all that is left is a hop that rang and fell silent
	ringing                 // one branch is alive
	cancelling              // and has been sent a CANCEL
	over
)

// supply says whether there are hops beyond the queue.
type supply uint8

const (
	exhausted supply = iota
	available
	sought
)

// course is what a race does to the world. Before they return, send and resume may call offer, and search may call found.
type course interface {
	now() time.Duration
	setAlarm(after time.Duration)
	stopAlarm()
	newRunner(Hop) *runner
	send(*runner)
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

// race decides which hop is next, and when to give up. It tries hops in turn. A silent
// one stays in the race, and the first to show life has the request. It gives up only
// when no branch can still answer, or their time is up. It does no I/O.
//
// This file has its turns and waits, runner.go the news of its branches, and refusal.go what a refusal means.
type race struct {
	course    course
	phase     phase
	supply    supply
	insistent bool // see Plan
	queue     []Hop
	runners   []*runner
	held      *runner // whose refusal goes back if no hop does better
	cause     error   // why the latest hop was passed over

	deadline time.Duration // zero: none
	ceiling  time.Duration // of the deadline, while no hop has shown life
}

func (r *race) adopt(plan Plan) {
	r.queue, r.supply, r.insistent = plan.Hops, plan.supply(), plan.Insistent
	r.deadline, r.ceiling = plan.Deadline, plan.Deadline+overtime
}

func (r *race) begin(plan Plan) {
	r.adopt(plan)
	r.advance(ErrUnreachable)
}

// inherit begins with the one runner that another node had launched, silent or alive.
func (r *race) inherit(plan Plan) {
	r.adopt(plan)
	if r.latest().fate == alive {
		r.phase = ringing
	} else {
		r.timeLatest()
	}
}

// join takes a silent branch that another node had launched later still. So none before it can be alive.
func (r *race) join(b *runner) {
	if leader := r.leader(); leader != nil {
		r.drop(leader, nil)
	}
	r.runners = append(r.runners, b)
	r.renew(Patience)
	r.timeLatest()
}

// advance takes the next step, now that no branch is alive and the latest has had its turn.
func (r *race) advance(cause error) {
	r.cause = cause
	left := r.timeLeft()
	late := len(r.runners) > 0 && left <= 2*Patience
	switch {
	case r.supply == sought:
		r.enter(searching, UntilFailure)
	case r.supply == available && (len(r.queue) == 0 || late):
		r.supply = sought
		r.enter(searching, UntilFailure)
		r.course.search()
	case len(r.queue) > 0 && (left > 0 || len(r.runners) == 0):
		if late && left <= Patience && errors.Is(cause, ErrSilence) {
			r.favourLastResort()
		}
		r.launch()
	case r.any(r.mayRestart):
		for _, b := range r.runners {
			if r.mayRestart(b) {
				r.queue = append(r.queue, b.secondTry())
			}
		}
		r.enter(retrying, restartTime)
	case r.phase == thawing && r.any((*runner).frozen): // its alarm stands
	case left > 0 && r.any((*runner).unanswered):
		r.wait()
	default:
		r.thawOrGiveUp(cause)
	}
}

// enter begins a phase, and sets the alarm for its end.
func (r *race) enter(p phase, length time.Duration) {
	r.phase = p
	if length == UntilFailure {
		r.course.stopAlarm()
	} else {
		r.course.setAlarm(length)
	}
}

func (r *race) launch() {
	b := r.course.newRunner(r.queue[0])
	r.queue, r.runners = r.queue[1:], append(r.runners, b)
	r.timeLatest()
	r.course.send(b)
}

// timeLatest gives the latest branch its turn, or all the time if no hop is to follow.
func (r *race) timeLatest() {
	b := r.latest()
	followed := len(r.queue) > 0 || r.supply != exhausted || b.alternative != nil || r.any(r.mayRestart)
	if followed && b.hop.Patience != UntilFailure {
		r.enter(trying, min(cmp.Or(b.hop.Patience, Patience), r.timeLeft()))
	} else {
		r.wait()
	}
}

func (r *race) wait() { r.enter(waiting, min(r.timeLeft(), r.grace())) }

func (r *race) thawOrGiveUp(cause error) {
	if r.insistent && r.any((*runner).frozen) {
		r.enter(thawing, thawTime)
	} else {
		r.course.giveUp(cause)
	}
}

// alarm ends the present phase.
func (r *race) alarm() {
	b := r.latest()
	if b.fate == silent {
		r.passOver(b, ErrSilence)
		r.queueAlternative(b)
	}
	switch r.phase {
	case thawing:
		r.course.giveUp(ErrSilence)
	case waiting:
		r.thawOrGiveUp(ErrSilence)
	default:
		if r.timeLeft() <= 0 && !b.hop.isLastResort() && slices.ContainsFunc(r.queue, Hop.isLastResort) {
			r.extend(lastChance)
		}
		r.advance(ErrSilence)
	}
}

// found takes the outcome of a search.
func (r *race) found(plan Plan) {
	r.queue, r.supply = slices.Concat(plan.Hops, r.queue), plan.supply()
	if r.phase != searching {
		return
	}
	if len(plan.Hops) > 0 {
		r.extend(lastChance)
	}
	r.advance(r.cause)
}

// learn takes hops that have come to be known meanwhile. They are the next to be tried.
func (r *race) learn(hops []Hop) {
	hops = slices.DeleteFunc(hops, func(h Hop) bool {
		same := func(o Hop) bool { return o.Flow == h.Flow }
		return slices.ContainsFunc(r.queue, same) || r.any(func(b *runner) bool { return same(b.hop) })
	})
	r.queue = slices.Concat(hops, r.queue)
	if r.phase == waiting && len(hops) > 0 {
		r.advance(ErrSilence)
	}
}

// mayRestart reports whether an insistent race has time to try a closed hop again.
func (r *race) mayRestart(b *runner) bool {
	return r.insistent && b.closed && !b.hop.again && r.timeLeft() > restartTime
}

// favourLastResort is for when there is time for only one more hop.
func (r *race) favourLastResort() {
	if i := slices.IndexFunc(r.queue, Hop.isLastResort); i > 0 {
		r.queue[0], r.queue[i] = r.queue[i], r.queue[0]
	}
}

func (r *race) timeLeft() time.Duration {
	if r.deadline == 0 {
		return UntilFailure
	}
	return r.deadline - r.course.now()
}

// extend leaves at least this much time until the deadline.
func (r *race) extend(left time.Duration) {
	if r.deadline != 0 {
		r.deadline = max(r.deadline, r.course.now()+left)
	}
}

// renew is extend, with all the overtime still to come.
func (r *race) renew(left time.Duration) {
	r.extend(left)
	r.ceiling = r.deadline + overtime
}

// cancel stops the search. A branch that is alive gives the final response.
func (r *race) cancel(reasons []string) {
	if r.phase < ringing {
		r.end(reasons)
		r.course.giveUp(errCancelled)
	} else if r.phase == ringing {
		r.phase = cancelling
		for _, b := range r.runners {
			if b.fate == alive {
				r.course.abandon(b, reasons)
			} else {
				r.drop(b, reasons)
			}
		}
	}
}

// end abandons every branch.
func (r *race) end(reasons []string) {
	r.enter(over, UntilFailure)
	for _, b := range r.runners {
		r.drop(b, reasons)
	}
	r.queue, r.runners, r.held = nil, nil, nil
}

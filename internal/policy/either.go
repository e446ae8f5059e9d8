package policy

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
)

// either is a Function over both Rx and N5.
type either struct {
	functions [2]Function
	isOnN5    func(netip.Addr) bool
}

const overRx, overN5 = 0, 1

// Either asks the function that has an address's pool. If isOnN5 is nil, the pools are shared and both are asked at once.
func Either(rx, n5 Function, isOnN5 func(netip.Addr) bool) Function {
	return &either{[2]Function{overRx: rx, overN5: n5}, isOnN5}
}

func (e *either) over(n5 bool) Function {
	if n5 {
		return e.functions[overN5]
	}
	return e.functions[overRx]
}

func (e *either) Open(r Request) Session {
	if e.isOnN5 != nil {
		return e.over(e.isOnN5(r.Address)).Open(r)
	}
	return e.race(r, false, Function.Open)
}

func (e *either) Resume(h Handle, r Request) Session {
	switch {
	case h.SessionID != "":
		return e.over(h.IsN5()).Resume(h, r)
	case e.isOnN5 != nil:
		return e.over(e.isOnN5(r.Address)).Resume(h, r)
	}
	return e.race(r, true, func(f Function, r Request) Session { return f.Resume(h, r) })
}

func (e *either) End(h Handle) { e.over(h.IsN5()).End(h) }

func (e *either) Status() Status {
	s, n5 := e.functions[overRx].Status(), e.functions[overN5].Status()
	s.N5Peers, s.N5Sessions = n5.N5Peers, n5.N5Sessions
	return s
}

func (e *either) Ready(ctx context.Context)    { e.each(func(f Function) { f.Ready(ctx) }) }
func (e *either) Shutdown(ctx context.Context) { e.each(func(f Function) { f.Shutdown(ctx) }) }

func (e *either) each(do func(Function)) {
	var doing sync.WaitGroup
	for _, f := range e.functions {
		doing.Go(func() { do(f) })
	}
	doing.Wait()
}

// race is a Session at both functions, until one accepts it. That may be only once there is media.
type race struct {
	listener Listener

	mu       sync.Mutex
	runners  [2]runner
	winner   *runner
	answered bool
}

// runner is one side of a race, and its Listener.
type runner struct {
	race    *race
	session Session // nil until it has been opened
	answer  *Answer
}

func (e *either) race(r Request, answered bool, open func(Function, Request) Session) Session {
	x := &race{listener: r.Listener, answered: answered}
	for i, f := range e.functions {
		side := &x.runners[i]
		side.race, r.Listener = x, side
		session := open(f, r)
		x.mu.Lock()
		side.session = session
		lost := side.lost()
		x.mu.Unlock()
		if lost {
			session.Close()
		}
	}
	return x
}

func (r *runner) lost() bool { return r.race.winner != nil && r.race.winner != r }

func (r *runner) rival() *runner {
	if first := &r.race.runners[0]; r != first {
		return first
	}
	return &r.race.runners[1]
}

// win ends the rival's session. It reports whether this side has the race, and whether the listener still waits for its answer.
func (r *runner) win() (won, awaited bool) {
	x := r.race
	x.mu.Lock()
	won, awaited = !r.lost(), !x.answered
	var loser Session
	if x.winner == nil {
		x.winner, x.answered, loser = r, true, r.rival().session
	}
	x.mu.Unlock()
	if loser != nil {
		loser.Close()
	}
	return won, awaited
}

// fail notes that this side has no session. It returns the answer of both if neither has, and whether the listener still waits for it.
func (r *runner) fail(a Answer) (both *Answer, awaited bool) {
	x := r.race
	x.mu.Lock()
	defer x.mu.Unlock()
	r.answer = &a
	other := r.rival().answer
	if other == nil || x.winner != nil {
		return nil, false
	}
	awaited, x.answered = !x.answered, true
	return &Answer{Outcome: min(a.Outcome, other.Outcome), Err: errors.Join(other.Err, a.Err)}, awaited
}

func (r *runner) Answered(a Answer) {
	if a.Outcome == Accepted {
		if won, _ := r.win(); won {
			r.race.listener.Answered(a)
		}
	} else if both, awaited := r.fail(a); awaited {
		r.race.listener.Answered(*both)
	}
}

func (r *runner) Heard(e Event) {
	x := r.race
	switch e.Kind {
	case AnsweredLate, Identified, Reopened:
		if won, awaited := r.win(); awaited {
			x.listener.Answered(Answer{Outcome: Accepted, Subscriber: e.Subscriber})
		} else if won {
			x.listener.Heard(e)
		}
	case RefusedLate:
		if both, _ := r.fail(Answer{Outcome: Refused, Err: e.Err}); both != nil && both.Outcome == Refused {
			x.listener.Heard(e)
		}
	default:
		x.mu.Lock()
		lost := r.lost()
		x.mu.Unlock()
		if !lost {
			x.listener.Heard(e)
		}
	}
}

// running returns the winner's session, else both.
func (x *race) running() []Session {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.winner != nil {
		return []Session{x.winner.session}
	}
	return []Session{x.runners[0].session, x.runners[1].session}
}

func (x *race) Authorise(media []Media, forked bool) {
	for _, s := range x.running() {
		s.Authorise(media, forked)
	}
}

func (x *race) Pending() bool { return slices.ContainsFunc(x.running(), Session.Pending) }

func (x *race) Handle() Handle {
	if running := x.running(); len(running) == 1 {
		return running[0].Handle()
	}
	return Handle{}
}

func (x *race) Close() {
	for _, s := range x.running() {
		s.Close()
	}
}

func (x *race) Leave() {
	if running := x.running(); len(running) == 1 {
		running[0].Leave()
	} else {
		x.Close() // no record names either
	}
}

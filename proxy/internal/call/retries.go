package call

import (
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
)

const (
	// maxRetries bounds the work that waits for Redis to return, in each shard.
	maxRetries = 10_000
	// retryTime is how long such work is repeated.
	retryTime    = 4 * time.Minute
	slowestRetry = time.Minute
)

// attempts counts the tries at one piece of work. The zero value is before the first retry.
type attempts struct {
	retries int
	until   time.Duration
}

// retry is work that waits for its next try. It implements timer.Handler.
type retry struct {
	calls *Calls
	timer timer.Timer
	work  func() // nil once it has run
}

func (r *retry) Fire() {
	work := r.work
	r.work = nil
	r.calls.retrying--
	work()
}

// retryLater runs f after a pause that grows with each try, and reports false if it will not.
func (cs *Calls) retryLater(tried attempts, f func(attempts)) bool {
	now := cs.shard.Timers.Now()
	if tried.until == 0 {
		tried.until = now + retryTime
	}
	if cs.retrying >= maxRetries || now >= tried.until {
		return false
	}
	if len(cs.retries) >= 2*cs.retrying {
		cs.retries = slices.DeleteFunc(cs.retries, func(r *retry) bool { return r.work == nil })
	}
	pause := min(time.Second<<min(tried.retries, 8), slowestRetry, tried.until-now)
	tried.retries++
	r := &retry{calls: cs, work: func() { f(tried) }}
	cs.retries = append(cs.retries, r)
	cs.retrying++
	cs.shard.Timers.Set(&r.timer, pause, r)
	return true
}

// hastenRetries cuts the pauses short, since a node has come back or this one has. The work keeps its order.
func (cs *Calls) hastenRetries() {
	const spacing = 100 * time.Microsecond
	for i, r := range cs.retries {
		if r.work != nil {
			cs.shard.Timers.Set(&r.timer, time.Duration(i)*spacing, r)
		}
	}
}

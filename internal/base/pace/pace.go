// Package pace makes a busy writer gather its work into fewer system calls, and leaves a quiet one alone.
package pace

import "time"

// Behind is the interval for what no call waits for: logs, call records and Redis.
const Behind = 50 * time.Millisecond

// burst is how many writes leave at once after a quiet time.
const burst = 32

// Pacers keep to one grid. Writers that wake together also share the wake-ups of
// the runtime's monitor thread, which polls for a while after each blocking call.
var origin = time.Now()

// Pacer is for one goroutine.
type Pacer struct {
	Interval time.Duration
	due      time.Time // of the next write, had they all kept the pace
}

// Wait follows a write. Past a burst, it allows one in each interval.
func (p *Pacer) Wait() {
	now := time.Now()
	slot := now.Add(-(now.Sub(origin)%p.Interval + p.Interval) % p.Interval)
	if earliest := slot.Add(-burst * p.Interval); p.due.Before(earliest) {
		p.due = earliest
	}
	p.due = p.due.Add(p.Interval)
	time.Sleep(p.due.Sub(now))
}

package transaction

import (
	"time"

	"github.com/pcscf/pcscf/internal/timer"
)

// settled holds the server transactions that only wait out Timer J or L, which
// under load are most of them. They all wait equally long, so a queue serves for
// their timers, and what is left of each gives the collector next to nothing to trace.
type settled struct {
	timers    *timer.Queue
	accepted  map[serverKey]struct{} // INVITEs that had a 2xx
	completed map[serverKey][]byte   // other requests, with their final response
	queue     []expiry
	timer     timer.Timer
}

type expiry struct {
	key serverKey
	at  time.Duration
}

func (s *settled) add(key serverKey, response []byte) {
	if response == nil {
		s.accepted[key] = struct{}{}
	} else {
		s.completed[key] = response
	}
	if s.queue = append(s.queue, expiry{key, s.timers.Now() + Timeout}); len(s.queue) == 1 {
		s.timers.Set(&s.timer, Timeout, s)
	}
}

// Fire implements timer.Handler.
func (s *settled) Fire() {
	for ; len(s.queue) > 0 && s.queue[0].at <= s.timers.Now(); s.queue = s.queue[1:] {
		delete(s.accepted, s.queue[0].key)
		delete(s.completed, s.queue[0].key)
	}
	if len(s.queue) > 0 {
		s.timers.Set(&s.timer, s.queue[0].at-s.timers.Now(), s)
	}
}

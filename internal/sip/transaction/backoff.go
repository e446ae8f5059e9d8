package transaction

import (
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// backoff times the retransmissions of a message, and the end of them.
type backoff struct {
	timer    timer.Timer
	interval time.Duration // zero: no retransmission
	deadline time.Duration
}

func (b *backoff) start(q *timer.Queue, interval, limit time.Duration, h timer.Handler) {
	b.interval, b.deadline = interval, q.Now()+limit
	b.schedule(q, h)
}

func (b *backoff) schedule(q *timer.Queue, h timer.Handler) {
	wait := b.deadline - q.Now()
	if b.interval > 0 {
		wait = min(wait, b.interval)
	}
	q.Set(&b.timer, wait, h)
}

func (b *backoff) expired(q *timer.Queue) bool { return q.Now() >= b.deadline }

// overUDP returns d for an unreliable flow, else zero.
func overUDP(f transport.Flow, d time.Duration) time.Duration {
	if f.Reliable() {
		return 0
	}
	return d
}

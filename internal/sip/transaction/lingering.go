package transaction

import (
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
)

// lingering holds transactions that only wait out their last timer, which under
// load are most of them. They all wait equally long, so a queue serves for their
// timers, and what is left of each gives the collector next to nothing to trace.
type lingering[K comparable, V any] struct {
	timers  *timer.Queue
	wait    time.Duration
	entries map[K]V
	queue   []expiry[K]
	timer   timer.Timer
}

type expiry[K comparable] struct {
	key K
	at  time.Duration
}

func newLingering[K comparable, V any](timers *timer.Queue, wait time.Duration) *lingering[K, V] {
	return &lingering[K, V]{timers: timers, wait: wait, entries: map[K]V{}}
}

func (l *lingering[K, V]) has(key K) bool {
	_, ok := l.entries[key]
	return ok
}

// set starts the wait of a key, unless it has begun.
func (l *lingering[K, V]) set(key K, value V) {
	before := len(l.entries)
	l.entries[key] = value
	if len(l.entries) == before {
		return
	}
	l.queue = append(l.queue, expiry[K]{key, l.timers.Now() + l.wait})
	if len(l.queue) == 1 {
		l.timers.Set(&l.timer, l.wait, l)
	}
}

// Fire implements timer.Handler.
func (l *lingering[K, V]) Fire() {
	for ; len(l.queue) > 0 && l.queue[0].at <= l.timers.Now(); l.queue = l.queue[1:] {
		delete(l.entries, l.queue[0].key)
	}
	if len(l.queue) > 0 {
		l.timers.Set(&l.timer, l.queue[0].at-l.timers.Now(), l)
	} else {
		l.entries, l.queue = map[K]V{}, nil // a map never shrinks by itself
	}
}

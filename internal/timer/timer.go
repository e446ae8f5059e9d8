// Package timer keeps the timers of one goroutine. Time moves only when that
// goroutine says so, which makes the queue its own controllable clock.
package timer

import (
	"container/heap"
	"time"
)

// Handler is what a timer calls.
type Handler interface{ Fire() }

// Func makes a Handler of a function.
type Func func()

// Fire calls f.
func (f Func) Fire() { f() }

// Timer is embedded in whatever it times. Its zero value is stopped.
type Timer struct {
	when    time.Duration
	slot    int // one more than its index in the heap; zero when stopped
	handler Handler
}

// Queue orders timers by deadline. Times are durations since its start.
type Queue struct {
	now  time.Duration
	heap timers
}

// Now returns the current time.
func (q *Queue) Now() time.Duration { return q.now }

// Set starts or restarts t.
func (q *Queue) Set(t *Timer, after time.Duration, h Handler) {
	t.when, t.handler = q.now+after, h
	if t.slot == 0 {
		heap.Push(&q.heap, t)
	} else {
		heap.Fix(&q.heap, t.slot-1)
	}
}

// Stop stops t if it runs.
func (q *Queue) Stop(t *Timer) {
	if t.slot != 0 {
		heap.Remove(&q.heap, t.slot-1)
	}
	t.handler = nil
}

// Next returns the earliest deadline.
func (q *Queue) Next() (time.Duration, bool) {
	if len(q.heap) == 0 {
		return 0, false
	}
	return q.heap[0].when, true
}

// SetNow moves time, and fires nothing.
func (q *Queue) SetNow(now time.Duration) { q.now = now }

// FireDue fires the timers that are due, earliest first.
func (q *Queue) FireDue() {
	for len(q.heap) > 0 && q.heap[0].when <= q.now {
		t := q.heap[0]
		h := t.handler
		q.Stop(t)
		h.Fire()
	}
}

type timers []*Timer

func (h *timers) Len() int           { return len(*h) }
func (h *timers) Less(i, j int) bool { return (*h)[i].when < (*h)[j].when }

func (h *timers) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].slot, s[j].slot = i+1, j+1
}

func (h *timers) Push(x any) {
	t := x.(*Timer)
	*h = append(*h, t)
	t.slot = len(*h)
}

func (h *timers) Pop() any {
	s := *h
	t := s[len(s)-1]
	s[len(s)-1], *h, t.slot = nil, s[:len(s)-1], 0
	return t
}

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
	heap    *timers // nil when stopped
	index   int
	handler Handler
}

// Queue orders timers by deadline. Times are durations since its start.
type Queue struct {
	now time.Duration
	// Short timers come and go with each message. In one heap they would sift past those of every call that is held.
	short, long timers
}

// Now returns the current time.
func (q *Queue) Now() time.Duration { return q.now }

// Set starts or restarts t.
func (q *Queue) Set(t *Timer, after time.Duration, h Handler) {
	q.Stop(t)
	t.when, t.handler, t.heap = q.now+after, h, &q.short
	if after > 10*time.Second {
		t.heap = &q.long
	}
	heap.Push(t.heap, t)
}

// Stop stops t if it runs.
func (q *Queue) Stop(t *Timer) {
	if t.heap != nil {
		heap.Remove(t.heap, t.index)
	}
	t.heap, t.handler = nil, nil
}

func (q *Queue) first() *Timer {
	switch {
	case len(q.long) > 0 && (len(q.short) == 0 || q.long[0].when <= q.short[0].when):
		return q.long[0]
	case len(q.short) > 0:
		return q.short[0]
	}
	return nil
}

// Next returns the earliest deadline.
func (q *Queue) Next() (time.Duration, bool) {
	if t := q.first(); t != nil {
		return t.when, true
	}
	return 0, false
}

// SetNow moves time, and fires nothing.
func (q *Queue) SetNow(now time.Duration) { q.now = now }

// FireDue fires the timers that are due, earliest first.
func (q *Queue) FireDue() {
	for t := q.first(); t != nil && t.when <= q.now; t = q.first() {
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
	s[i].index, s[j].index = i, j
}

func (h *timers) Push(x any) {
	t := x.(*Timer)
	t.index, *h = len(*h), append(*h, t)
}

func (h *timers) Pop() any {
	s := *h
	t := s[len(s)-1]
	s[len(s)-1], *h = nil, s[:len(s)-1]
	return t
}

package replica

import (
	"slices"
	"time"
)

const maxAsks = 16384 // open at once

// ask is a question that waits for its outcome.
type ask struct {
	ref     uint64
	then    func(answer string, outcome Outcome)
	timer   *time.Timer
	awaited []ID // the members at the time, less those that have declined or gone

	declines  int
	receivers int  // as Redis counted them; not positive if it has not
	echoed    bool // so this node is one of those
}

func (l *Link) tell(topic, body string) {
	l.mu.Lock()
	defer l.unlock()
	if !l.leaving() {
		l.enqueue("", frame{kind: telling, topic: topic, body: body})
	}
}

// foregone returns the outcome of an Ask that need not, or cannot, be sent.
func (l *Link) foregone() (Outcome, bool) {
	if l.backend == nil {
		return Nobody, true
	}
	l.mu.Lock()
	defer l.unlock()
	switch {
	case l.health.denied:
		return Nobody, true
	case !l.open():
		return Unknown, true
	}
	return Nobody, l.Alone()
}

func (l *Link) open() bool { return l.health.working() && !l.leaving() }

func (l *Link) ask(topic, body string, then func(string, Outcome)) {
	l.mu.Lock()
	defer l.unlock()
	l.lastAsk++
	a := &ask{ref: l.lastAsk, then: then, awaited: slices.Clone(*l.others.Load())}
	queued := false
	if l.open() && len(l.asks) < maxAsks {
		queued = l.enqueue("", frame{kind: asking, ref: a.ref, topic: topic, body: body})
	}
	if !queued {
		l.later(func() { then("", Unknown) })
		return
	}
	l.asks[a.ref] = a
	a.timer = time.AfterFunc(l.options.Timeout, func() {
		l.mu.Lock()
		defer l.unlock()
		l.conclude(a, "", Unknown)
	})
	l.review(a)
}

// conclude gives an ask its outcome, unless it has one. Like all that follows, it needs l.mu.
func (l *Link) conclude(a *ask, answer string, outcome Outcome) {
	if l.asks[a.ref] == nil {
		return
	}
	delete(l.asks, a.ref)
	a.timer.Stop()
	l.later(func() { a.then(answer, outcome) })
}

// review concludes an ask that nobody is left to take. After an outage the
// count proves nothing: live members may have yet to subscribe again.
func (l *Link) review(a *ask) {
	allReceiversDeclined := l.health.settled && a.echoed && a.receivers > 0 && a.declines >= a.receivers-1
	if len(a.awaited) == 0 || allReceiversDeclined {
		l.conclude(a, "", Nobody)
	}
}

func (l *Link) excuse(a *ask, id ID) {
	a.awaited = slices.DeleteFunc(a.awaited, func(awaited ID) bool { return awaited == id })
	l.review(a)
}

func (l *Link) answered(f frame) {
	switch a := l.asks[f.ref]; {
	case a == nil:
	case f.kind == taken:
		l.conclude(a, f.body, Taken)
	default:
		a.declines++
		l.excuse(a, f.from)
	}
}

func (l *Link) askCounted(ref uint64, receivers int) {
	if a := l.asks[ref]; a != nil {
		a.receivers = receivers
		l.review(a)
	}
}

func (l *Link) askEchoed(ref uint64) {
	if a := l.asks[ref]; a != nil {
		a.echoed = true
		l.review(a)
	}
}

func (l *Link) abandonAsks() {
	for _, a := range l.asks {
		l.conclude(a, "", Unknown)
	}
}

package transport

import (
	"time"
)

// How long a peer that took no connection is believed to take none.
const refusalMemory = 30 * time.Second

// Reach is what is known of a peer's TCP.
type Reach uint8

// The answers of Layer.Reach.
const (
	Untried Reach = iota
	Connected
	Refused
)

// Reach says whether a request for the flow has a live connection, or the flow lately failed to get one.
func (l *Layer) Reach(f Flow) Reach {
	l.streams.mu.Lock()
	defer l.streams.mu.Unlock()
	if l.streams.forRequest(f).connected() {
		return Connected
	}
	if at, ok := l.streams.refused[f.dialled().peer()]; ok && time.Since(at) < refusalMemory {
		return Refused
	}
	return Untried
}

// Holds reports whether a response for the flow would be sent on a connection that is open, if only by half.
func (l *Layer) Holds(f Flow) bool {
	l.streams.mu.Lock()
	defer l.streams.mu.Unlock()
	return l.streams.forResponse(f).connected()
}

// Connect opens a connection for the flow. It calls done on another goroutine
// when that has worked or failed, or when wait has passed.
func (l *Layer) Connect(f Flow, wait time.Duration, done func()) {
	s, _ := l.stream(outgoing{to: f})
	go func() {
		defer done()
		if s == nil {
			return
		}
		select {
		case <-s.ready:
		case <-time.After(wait):
			l.streams.remember(f.dialled().peer(), true)
		}
	}()
}

func (t *streams) remember(p peer, refused bool) {
	const remembered = 1024
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.refused) >= remembered {
		clear(t.refused)
	}
	delete(t.refused, p)
	if refused {
		t.refused[p] = time.Now()
	}
}

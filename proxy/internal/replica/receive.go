package replica

import (
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

func (l *Link) receive(subscription store.Subscription) error {
	for {
		message, err := subscription.Receive()
		if err != nil {
			return err
		}
		f, ok := parseFrame(message.Payload)
		if !ok {
			continue
		}
		err = l.take(f)
		if err != nil {
			return err
		}
	}
}

func (l *Link) take(f frame) error {
	l.mu.Lock()
	defer l.unlock()
	if l.health.lapsed() {
		return errNoEcho
	}
	if f.from == l.self {
		l.takeEcho(f)
	} else {
		l.takeOther(f)
	}
	l.checkJoined()
	return nil
}

func (l *Link) takeEcho(f frame) {
	switch f.kind {
	case hello, beat:
		l.echoed(l.origin.Add(time.Duration(f.ref)))
	case asking:
		l.askEchoed(f.ref)
	}
}

func (l *Link) takeOther(f frame) {
	fresh := l.heard(f)
	if !fresh {
		return
	}
	switch f.kind {
	case hello:
		l.enqueue(f.from, frame{kind: greeting}) // without room, the next heartbeat will do
	case goodbye:
		l.dismiss(f.from, "left")
	case telling:
		if handle := l.topics[f.topic]; handle != nil && !l.leaving() {
			l.later(func() { handle(f.body, nil) })
		}
	case asking:
		l.takeAsk(f)
	case taken, declined:
		l.answered(f)
	}
}

func (l *Link) takeAsk(f frame) {
	handle := l.topics[f.topic]
	if handle == nil || l.leaving() {
		l.enqueue(f.from, frame{kind: declined, ref: f.ref})
		return
	}
	var replied atomic.Bool
	reply := func(verdict kind, body string) {
		again := replied.Swap(true)
		if again {
			return
		}
		l.mu.Lock()
		defer l.unlock()
		l.owed--
		l.enqueue(f.from, frame{kind: verdict, ref: f.ref, body: body}) // without room, the asker times out
	}
	l.owed++
	l.later(func() { handle(f.body, reply) })
}

package replica

import (
	"context"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

const (
	maxQueued      = 8192
	maxQueuedBytes = 8 << 20 // Redis drops a subscriber that is 32 MB behind
	maxQueuedAge   = 2 * time.Second
	batchSize      = 512
)

// outbox is what waits to be published. One queue for all topics keeps a node's messages in order.
type outbox struct {
	queue    []outgoing
	bytes    int
	sequence uint64 // of the last message; only the sender uses it
}

type outgoing struct {
	to     ID // empty: all
	frame  frame
	queued time.Time
}

// enqueue reports whether there was room. l.mu is held.
func (l *Link) enqueue(to ID, f frame) bool {
	o, now := &l.outbox, time.Now()
	o.dropStale(now)
	if len(o.queue) >= maxQueued || o.bytes+len(f.body) > maxQueuedBytes {
		return false
	}
	o.queue = append(o.queue, outgoing{to, f, now})
	o.bytes += len(f.body)
	l.wakeSender()
	return true
}

func (o *outbox) pop() outgoing {
	first := o.queue[0]
	o.queue[0] = outgoing{}
	o.queue = o.queue[1:]
	o.bytes -= len(first.frame.body)
	return first
}

func (o *outbox) dropStale(now time.Time) {
	for len(o.queue) > 0 && now.Sub(o.queue[0].queued) > maxQueuedAge {
		o.pop()
	}
}

func (l *Link) wakeSender() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// sender publishes for as long as one subscription lasts.
type sender struct {
	link     *Link
	nextBeat time.Time // zero before the hello
	batch    []outgoing
	messages []store.Message
}

// send has one batch under way at a time: what is queued meanwhile makes up the next.
func (l *Link) send(ctx context.Context) error {
	s := sender{link: l}
	timer := time.NewTimer(beatInterval)
	defer timer.Stop()
	for ctx.Err() == nil {
		idle, err := s.gather()
		if err == nil && len(s.batch) > 0 {
			err = s.publish(ctx)
		}
		if err != nil {
			return err
		}
		if len(s.batch) > 0 {
			continue
		}
		timer.Reset(idle)
		select {
		case <-ctx.Done():
		case <-l.wake:
		case <-timer.C:
		}
	}
	return ctx.Err()
}

// gather fills the batch with what is due. If nothing is, it returns for how long.
func (s *sender) gather() (idle time.Duration, err error) {
	l := s.link
	l.mu.Lock()
	defer l.unlock()
	if l.health.lapsed() {
		return 0, errNoEcho
	}
	l.checkJoined()
	clear(s.batch)
	s.batch = s.batch[:0]
	now := time.Now()
	s.gatherControl(now)
	l.outbox.dropStale(now)
	for len(l.outbox.queue) > 0 && len(s.batch) < batchSize {
		next := l.outbox.pop()
		if next.frame.kind != asking || l.asks[next.frame.ref] != nil { // nobody may take what its asker has given up
			s.batch = append(s.batch, next)
		}
	}
	// Without the replies that are owed, a goodbye would pass for a refusal.
	if l.leaving() && len(l.outbox.queue) == 0 && (l.owed == 0 || !now.Before(l.leaveBy)) {
		s.batch = append(s.batch, outgoing{frame: frame{kind: goodbye}})
	}
	idle = s.nextBeat.Sub(now)
	for _, at := range [...]time.Time{l.health.trusted, l.probeAt, l.joining.deadline, l.leaveBy} {
		if at.After(now) {
			idle = min(idle, at.Sub(now))
		}
	}
	return idle, nil
}

// gatherControl adds what must not wait behind the queue.
func (s *sender) gatherControl(now time.Time) {
	l := s.link
	if !now.Before(s.nextBeat) {
		f := frame{kind: beat, ref: uint64(now.Sub(l.origin))}
		if s.nextBeat.IsZero() {
			f.kind = hello
		}
		s.batch = append(s.batch, outgoing{frame: f})
	}
	if !l.probeAt.IsZero() && !now.Before(l.probeAt) {
		l.probeAt = time.Time{}
		for id := range l.members {
			s.batch = append(s.batch, outgoing{to: id, frame: frame{kind: probe}})
		}
	}
}

// publish never tries twice, since what failed may have been delivered.
func (s *sender) publish(ctx context.Context) error {
	l := s.link
	s.messages = s.messages[:0]
	for _, out := range s.batch {
		l.outbox.sequence++
		out.frame.from, out.frame.sequence = l.self, l.outbox.sequence
		channel := l.channel
		if out.to != "" {
			channel = l.channelOf(out.to)
		}
		s.messages = append(s.messages, store.Message{Channel: channel, Payload: out.frame.String()})
	}
	ctx, cancel := context.WithTimeout(ctx, store.RoundTripLimit)
	defer cancel()
	receivers, err := l.backend.Publish(ctx, s.messages)
	clear(s.messages)
	if err != nil {
		return err
	}
	return s.published(receivers)
}

// published draws the conclusions from how many received each message.
func (s *sender) published(receivers []int) error {
	l := s.link
	l.mu.Lock()
	defer l.unlock()
	for i, out := range s.batch {
		switch out.frame.kind {
		case hello:
			l.expectGreetings(receivers[i])
			s.nextBeat = time.Now().Add(beatInterval)
		case beat:
			s.nextBeat = time.Now().Add(beatInterval)
		case asking:
			l.askCounted(out.frame.ref, receivers[i])
		case probe:
			l.probeCounted(out.to, receivers[i])
		case goodbye:
			return errLeft
		}
		if out.to == "" {
			l.counted(receivers[i])
		}
	}
	return nil
}

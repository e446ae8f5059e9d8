package memredis

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

// maxUndelivered is where a slow subscriber is dropped, as Redis does at its output buffer's limit.
const maxUndelivered = 1 << 16

var errDropped = errors.New("memredis: the subscription has ended")

type subscription struct {
	conn     *Conn
	channels []string
	wake     chan struct{}
	queue    []delivery
	dropped  bool
}

type delivery struct {
	message store.Message
	due     time.Time
}

// Publish implements store.Backend.
func (c *Conn) Publish(ctx context.Context, messages []store.Message) ([]int, error) {
	receivers := make([]int, len(messages))
	err := c.roundTrip(ctx, func() error {
		if c.denied {
			return store.ErrDenied
		}
		for i, m := range messages {
			for _, sub := range c.server.subscribers {
				if !sub.dropped && slices.Contains(sub.channels, m.Channel) {
					receivers[i]++
					sub.deliver(m)
				}
			}
		}
		return nil
	})
	return receivers, err
}

// Subscribe implements store.Backend.
func (c *Conn) Subscribe(ctx context.Context, channels ...string) (store.Subscription, error) {
	s := c.server
	sub := &subscription{conn: c, channels: slices.Clone(channels), wake: make(chan struct{}, 1)}
	err := c.roundTrip(ctx, func() error {
		if c.denied {
			return store.ErrDenied
		}
		s.subscribers = slices.DeleteFunc(s.subscribers, func(old *subscription) bool { return old.dropped })
		s.subscribers = append(s.subscribers, sub)
		return nil
	})
	if err != nil {
		sub.Close()
		return nil, err
	}
	return sub, nil
}

// dropSubscribers ends the subscriptions of one connection, or with nil of all.
func (s *Server) dropSubscribers(of *Conn) {
	for _, sub := range s.subscribers {
		if of == nil || sub.conn == of {
			sub.drop()
		}
	}
}

func (sub *subscription) drop() {
	sub.dropped, sub.queue = true, nil
	sub.signal()
}

func (sub *subscription) deliver(m store.Message) {
	switch {
	case sub.conn.closed:
	case len(sub.queue) >= maxUndelivered:
		sub.drop()
	default:
		sub.queue = append(sub.queue, delivery{m, time.Now().Add(sub.conn.delay())})
		sub.signal()
	}
}

func (sub *subscription) signal() {
	select {
	case sub.wake <- struct{}{}:
	default:
	}
}

func (sub *subscription) Receive() (store.Message, error) {
	s := sub.conn.server
	s.mu.Lock()
	defer s.mu.Unlock()
	for !sub.dropped && !sub.conn.closed {
		if len(sub.queue) == 0 || sub.conn.hung() {
			s.wait(sub.wake, 0)
			continue
		}
		first := sub.queue[0]
		left := time.Until(first.due)
		if left <= 0 {
			sub.queue = sub.queue[1:]
			return first.message, nil
		}
		s.wait(sub.wake, left)
	}
	return store.Message{}, errDropped
}

func (sub *subscription) Close() {
	sub.conn.server.mu.Lock()
	defer sub.conn.server.mu.Unlock()
	if !sub.conn.closed { // the server never hears of a host that has vanished
		sub.drop()
	}
}

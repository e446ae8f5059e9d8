package memredis

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/store"
)

var (
	errDown   = errors.New("memredis: connection refused")
	errClosed = errors.New("memredis: the connection is closed")
	errFull   = refusal("OOM command not allowed when used memory > 'maxmemory'")
)

// refusal implements redis.Error.
type refusal string

func (r refusal) Error() string { return string(r) }

func (refusal) RedisError() {}

// Conn is one node's way to the server. Its faults hit that node alone, on top of the server's.
type Conn struct {
	server *Server
	faults faults
	denied bool
	closed bool
}

var _ store.Backend = (*Conn)(nil)

// SetDelay is Server.SetDelay for one node.
func (c *Conn) SetDelay(delay time.Duration) { c.server.change(func() { c.faults.delay = delay }) }

// SetHung is Server.SetHung for one node.
func (c *Conn) SetHung(hung bool) { c.server.change(func() { c.faults.hung = hung }) }

// SetDown is Server.SetDown for one node.
func (c *Conn) SetDown(down bool) {
	c.server.change(func() {
		c.faults.down = down
		if down {
			c.server.dropSubscribers(c)
		}
	})
}

// SetDenied is an ACL without the rights to scan, publish and subscribe.
func (c *Conn) SetDenied(denied bool) { c.server.change(func() { c.denied = denied }) }

// Kill is the death of the node's process: nothing more of its arrives, and its subscriptions go at once.
func (c *Conn) Kill() {
	c.server.change(func() {
		if !c.closed { // the server never hears of a host that has vanished
			c.server.dropSubscribers(c)
		}
		c.closed = true
	})
}

// Vanish is the death of the node's host: as Kill, but the server goes on counting its subscriptions.
func (c *Conn) Vanish() { c.server.change(func() { c.closed = true }) }

// Close is Kill, as far as the server can tell.
func (c *Conn) Close() error {
	c.Kill()
	return nil
}

// Client returns what store.Over turns back into c. It takes no Redis commands.
func (c *Conn) Client() redis.UniversalClient { return store.Carry(c) }

// Database is always 0.
func (c *Conn) Database() int { return 0 }

// The server's lock is held for these three.

func (c *Conn) delay() time.Duration { return c.faults.delay + c.server.faults.delay }

func (c *Conn) hung() bool { return c.faults.hung || c.server.faults.hung }

func (c *Conn) broken() error {
	switch {
	case c.closed:
		return errClosed
	case c.faults.down || c.server.faults.down:
		return errDown
	}
	return nil
}

// roundTrip runs a command under the server's lock, halfway through the delay. So, as
// with Redis, a command can take effect though its answer comes too late.
func (c *Conn) roundTrip(ctx context.Context, command func() error) error {
	c.server.mu.Lock()
	defer c.server.mu.Unlock()
	delay := c.delay()
	if delay > 0 || c.hung() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, store.RoundTripLimit)
		defer cancel()
	}
	err := c.travel(ctx, delay/2)
	if err != nil {
		return err
	}
	err = command()
	if err != nil {
		return err
	}
	return c.travel(ctx, delay-delay/2)
}

// travel waits out a delay and any hang. The server's lock is held, except while it waits.
func (c *Conn) travel(ctx context.Context, delay time.Duration) error {
	for arrival := time.Now().Add(delay); ; {
		left := time.Until(arrival)
		switch {
		case c.broken() != nil:
			return c.broken()
		case ctx.Err() != nil:
			return ctx.Err()
		case left <= 0 && !c.hung():
			return nil
		}
		c.server.wait(ctx.Done(), left)
	}
}

// wait releases the lock until a fault changes, a signal comes, or a positive limit passes.
func (s *Server) wait(signal <-chan struct{}, limit time.Duration) {
	changed := s.changed
	s.mu.Unlock()
	defer s.mu.Lock()
	var passed <-chan time.Time
	if limit > 0 {
		timer := time.NewTimer(limit)
		defer timer.Stop()
		passed = timer.C
	}
	select {
	case <-changed:
	case <-signal:
	case <-passed:
	}
}

package replica

import (
	"context"
	"errors"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

// The pauses before another subscription.
const (
	retryAfterDrop    = 20 * time.Millisecond // well within deafLimit
	retryAfterFailure = 500 * time.Millisecond
	retryAfterDenial  = 10 * time.Second // an ACL can change while Redis runs
)

var errLeft = errors.New("this node has left")

// run keeps a subscription until the node leaves.
func (l *Link) run(ctx context.Context) {
	defer close(l.stopped)
	for {
		err := l.connect(ctx)
		l.mu.Lock()
		pause := retryAfterFailure
		switch {
		case errors.Is(err, store.ErrDenied):
			pause = retryAfterDenial
		case !l.health.since.IsZero():
			pause = retryAfterDrop
		}
		l.lost(err)
		if l.leaving() {
			l.stop()
		}
		l.unlock()
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// connect subscribes, sends and receives, and returns why that ended. Nothing is published without
// a subscription, so little can wait in the socket of a hung Redis to be delivered when it wakes.
func (l *Link) connect(ctx context.Context) error {
	subscription, err := l.backend.Subscribe(ctx, l.channel, l.channelOf(l.self))
	if err != nil {
		return err
	}
	l.mu.Lock()
	l.health.trusted = time.Now().Add(echoLimit)
	l.unlock()

	ctx, end := context.WithCancelCause(ctx)
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		defer subscription.Close()
		end(l.send(ctx))
	}()
	end(l.receive(subscription))
	l.mu.Lock()
	l.health.trusted = time.Time{} // the sender may take a round trip to notice
	l.unlock()
	<-sent
	return context.Cause(ctx)
}

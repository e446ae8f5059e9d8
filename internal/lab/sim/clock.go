package sim

import (
	"bytes"
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/store"
)

// A bubble has one clock. But a node's clock shows only in what it tells the others, which all goes
// through Redis. So it is ahead if each moment that it writes is moved on, and each that it reads is moved back.

// skewed is the Redis of a node whose clock is ahead. It implements store.Backend.
type skewed struct {
	backend store.Backend
	ahead   int64 // in microseconds
}

// clockOf returns how far a host's clock is ahead.
func (w *world) clockOf(host int) time.Duration {
	if w.setup.Skew == 0 {
		return 0
	}
	return w.dice.on("clock").nth(host).between(0, w.setup.Skew)
}

func skew(backend store.Backend, ahead time.Duration) store.Backend {
	if ahead == 0 {
		return backend
	}
	return &skewed{backend, ahead.Microseconds()}
}

// moveMoments returns a copy of a text with each moment moved. A moment is in Unix microseconds,
// and the first weeks of a bubble are the only numbers with 15 digits that start as they do.
func moveMoments(text []byte, by int64) []byte {
	const digits, start = 15, "94"
	isDigit := func(i int) bool { return i >= 0 && i < len(text) && '0' <= text[i] && text[i] <= '9' }
	moved := bytes.Clone(text)
	for from := 0; ; {
		i := bytes.Index(text[from:], []byte(start))
		if i < 0 {
			return moved
		}
		from += i
		end := from
		for isDigit(end) {
			end++
		}
		if end-from == digits && !isDigit(from-1) {
			moment, _ := strconv.ParseInt(string(text[from:end]), 10, 64)
			copy(moved[from:end], strconv.FormatInt(moment+by, 10))
		}
		from = end
	}
}

func (s *skewed) Write(ctx context.Context, batch store.Batch) (int64, error) {
	own := batch.Writes
	batch.Writes = slices.Clone(own)
	for i := range batch.Writes {
		w := &batch.Writes[i]
		w.Value = moveMoments(w.Value, s.ahead)
		for _, moment := range []*int64{&w.Stamp.Since, &w.Stamp.Expires, &w.Stamp.Floor, &w.Base} {
			if *moment > 0 {
				*moment += s.ahead
			}
		}
	}
	previous, err := s.backend.Write(ctx, batch)
	for i, w := range batch.Writes {
		own[i].Overtaken, own[i].Refused = w.Overtaken, w.Refused
	}
	return previous, err
}

func (s *skewed) Get(ctx context.Context, key string) ([]byte, error) {
	data, err := s.backend.Get(ctx, key)
	return moveMoments(data, -s.ahead), err
}

func (s *skewed) Scan(ctx context.Context, prefix string, each func(string, []byte)) error {
	return s.backend.Scan(ctx, prefix, func(key string, data []byte) { each(key, moveMoments(data, -s.ahead)) })
}

func (s *skewed) Publish(ctx context.Context, messages []store.Message) ([]int, error) {
	messages = slices.Clone(messages)
	for i, m := range messages {
		messages[i].Payload = string(moveMoments([]byte(m.Payload), s.ahead))
	}
	return s.backend.Publish(ctx, messages)
}

func (s *skewed) Subscribe(ctx context.Context, channels ...string) (store.Subscription, error) {
	subscription, err := s.backend.Subscribe(ctx, channels...)
	if err != nil {
		return nil, err
	}
	return skewedSubscription{subscription, s.ahead}, nil
}

func (s *skewed) Secrets(ctx context.Context) ([]store.Secret, error) { return s.backend.Secrets(ctx) }

func (s *skewed) AddSecrets(ctx context.Context, secrets []store.Secret, limit int) ([]store.Secret, error) {
	return s.backend.AddSecrets(ctx, secrets, limit)
}

func (s *skewed) Database() int                 { return s.backend.Database() }
func (s *skewed) Client() redis.UniversalClient { return store.Carry(s) }
func (s *skewed) Close() error                  { return s.backend.Close() }

type skewedSubscription struct {
	subscription store.Subscription
	ahead        int64
}

func (s skewedSubscription) Receive() (store.Message, error) {
	m, err := s.subscription.Receive()
	m.Payload = string(moveMoments([]byte(m.Payload), -s.ahead))
	return m, err
}

func (s skewedSubscription) Close() { s.subscription.Close() }

func (s *skewed) Memory(ctx context.Context) (store.Memory, error) { return s.backend.Memory(ctx) }

package proxy

import (
	"context"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
)

const (
	maxLookups = 1024 // for each shard
	maxHeld    = 32   // for each call
)

// lookUp reads the shared store off the shard, then continues on it.
func lookUp[T any](s *shard, read func(context.Context) (T, error), then func(T, error)) {
	if s.lookups >= maxLookups {
		var none T
		s.post(func() { then(none, store.ErrUnavailable) })
		return
	}
	s.lookups++
	go func() {
		value, err := read(context.Background()) // the store bounds the wait
		s.post(func() {
			s.lookups--
			then(value, err)
		})
	}()
}

// lookUpFor is lookUp for the next step of a request.
func lookUpFor[T any](r *relay, read func(context.Context) (T, error), then func(T, error)) {
	s := r.shard
	if r.class < overload.Emergency && s.lookups >= maxLookups/2 {
		var none T
		then(none, store.ErrUnavailable)
		return
	}
	lookUp(s, read, func(value T, err error) { s.step(r, func() { then(value, err) }) })
}

// awaitNames continues once each target has been looked up, or the time has passed.
func (s *shard) awaitNames(targets []nexthop.Target, limit time.Duration, then func()) {
	if len(targets) == 0 {
		then()
		return
	}
	lookUp(s, func(ctx context.Context) (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		s.resolver.Await(ctx, targets...)
		return struct{}{}, nil
	}, func(struct{}, error) { then() })
}

// hold makes a call's later requests wait behind one that cannot leave yet.
func (s *shard) hold(callID string) {
	if _, ok := s.held[callID]; !ok {
		s.held[callID] = nil
	}
}

// release lets the waiting request go first, and then those behind it.
func (s *shard) release(callID string, first func()) {
	behind := s.held[callID]
	delete(s.held, callID)
	s.guard(first)
	for _, f := range behind {
		s.guard(func() { s.inOrder(callID, f) })
	}
}

// inOrder runs f once no earlier request of the call is held. A call with an
// absurd number waiting loses its order, not its requests.
func (s *shard) inOrder(callID string, f func()) {
	if behind, ok := s.held[callID]; ok && len(behind) < maxHeld {
		s.held[callID] = append(behind, f)
		return
	}
	f()
}

package shard

import (
	"context"
	"errors"

	"github.com/pcscf/pcscf/internal/base/overload"
)

const (
	maxAwaited = 1024 // for each shard
	maxHeld    = 32   // for each call
)

// ErrBusy is the outcome of a read that the shard has no room to wait for.
var ErrBusy = errors.New("too many look-ups are under way")

// Await runs a read off the shard, and continues on it. read must bound its own wait.
// The classes below emergency calls get half of the room.
func Await[T any](s *Shard, class overload.Class, read func(context.Context) (T, error), then func(T, error)) {
	if s.awaited >= maxAwaited || class < overload.Emergency && s.awaited >= maxAwaited/2 {
		var none T
		s.Post(func() { then(none, ErrBusy) })
		return
	}
	s.awaited++
	go func() {
		value, err := read(context.Background())
		s.Post(func() {
			s.awaited--
			then(value, err)
		})
	}()
}

// Hold makes a call's later requests wait behind one that cannot leave yet.
func (s *Shard) Hold(callID string) {
	if _, ok := s.held[callID]; !ok {
		s.held[callID] = nil
	}
}

// Release lets the waiting request go first, and then those behind it.
func (s *Shard) Release(callID string, first func()) {
	behind := s.held[callID]
	delete(s.held, callID)
	s.Guard(first)
	for _, f := range behind {
		s.Guard(func() { s.InOrder(callID, f) })
	}
}

// InOrder runs f once no earlier request of the call is held. A call with an
// absurd number waiting loses its order, not its requests.
func (s *Shard) InOrder(callID string, f func()) {
	if behind, ok := s.held[callID]; ok && len(behind) < maxHeld {
		s.held[callID] = append(behind, f)
		return
	}
	f()
}

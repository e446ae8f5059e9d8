package transport

import (
	"time"
)

// sweepLater makes sure that a sweep is due. s.mu is held.
func (s *stream) sweepLater() {
	if s.sweeper == nil && s.phase != closed {
		s.sweeper = time.AfterFunc(s.layer.timing.sweep, s.sweep)
	}
}

// sweep drops what the stream need keep no longer. It repeats while something is left, so an idle stream has no timer.
func (s *stream) sweep() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sweeper = nil
	if s.phase == closed {
		return
	}
	s.watchers.prune()
	s.debts.prune(time.Now())
	acknowledged := s.delivery.Acknowledged()
	s.unconfirmed.confirm(acknowledged)
	s.delivery.SpareSlowReader()
	if s.writing || acknowledged < s.written.Load() || len(s.watchers.list) > 0 || len(s.debts.until) > 0 {
		s.sweepLater()
	}
}

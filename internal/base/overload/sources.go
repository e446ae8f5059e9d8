package overload

import (
	"sync"
	"time"
)

const (
	// burst is how far a source may run ahead of its rate.
	burst = 2 * time.Second
	// A generation of the table ends at this size, or after burst. Forgetting a source only favours it.
	maxSources = 200_000
	// A call has many messages for one request.
	dialogFactor = 10
)

// Sources limits the rate of each phone. Each class has its own allowance, so
// that nothing else a phone sends can block its emergency call. It is safe for concurrent use.
type Sources struct {
	mu            sync.Mutex
	current, last map[[16]byte]paidUntil
	since         time.Duration
}

// paidUntil is, for each class, when the messages so far would have been sent at the rate.
type paidUntil [classes]time.Duration

// Allow reports whether a phone that may send rate requests a second may send this one.
// phone is any key that tells it from the others, and now is monotonic.
func (s *Sources) Allow(phone [16]byte, c Class, rate int, now time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current == nil || now-s.since > burst || len(s.current) >= maxSources {
		s.current, s.last, s.since = map[[16]byte]paidUntil{}, s.current, now
	}
	paid, ok := s.current[phone]
	if !ok {
		paid = s.last[phone]
	}
	if c == Dialog {
		rate *= dialogFactor
	}
	next := max(paid[c], now) + time.Second/time.Duration(rate)
	allowed := next <= now+burst
	if allowed {
		paid[c] = next
	}
	s.current[phone] = paid
	return allowed
}

// Package memredis stands in for Redis in tests and simulations. It has no sockets and
// no goroutines, so it works inside a testing/synctest bubble. It is no part of the product.
package memredis

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

// Server is the Redis that all nodes share. Its faults hit every node.
type Server struct {
	mu      sync.Mutex // also for its connections and subscriptions
	faults  faults
	changed chan struct{} // closed and replaced when any fault changes

	records     map[string]record
	sweepAt     int // the number of records at which the expired ones go
	markers     map[string]marker
	secrets     []store.Secret
	subscribers []*subscription
	full        bool
	memory      store.Memory
}

type faults struct {
	delay      time.Duration
	hung, down bool
}

// New returns an empty server. In a bubble, it must be made inside.
func New() *Server {
	return &Server{changed: make(chan struct{}), records: map[string]record{}, markers: map[string]marker{}}
}

// Connect returns the backend of one node.
func (s *Server) Connect() *Conn { return &Conn{server: s} }

// SetDelay sets the time of each round trip, and of each delivery of a message.
func (s *Server) SetDelay(delay time.Duration) { s.change(func() { s.faults.delay = delay }) }

// SetHung makes round trips and deliveries wait. A request that times out meanwhile has no effect.
func (s *Server) SetHung(hung bool) { s.change(func() { s.faults.hung = hung }) }

// SetDown makes round trips fail at once, and drops the subscriptions. The records stay.
func (s *Server) SetDown(down bool) {
	s.change(func() {
		s.faults.down = down
		if down {
			s.dropSubscribers(nil)
		}
	})
}

// Flush is a restart with no memory: records and secrets go, and subscriptions drop.
func (s *Server) Flush() {
	s.change(func() {
		clear(s.records)
		clear(s.markers)
		s.secrets = nil
		s.dropSubscribers(nil)
	})
}

// SetFull has writes refused, as with maxmemory-policy noeviction. Reads and messages go on.
func (s *Server) SetFull(full bool) { s.change(func() { s.full = full }) }

// Evict drops every record, as volatile-lru may. Markers are written too often to go.
func (s *Server) Evict() {
	s.change(func() {
		s.memory = store.Memory{Policy: "volatile-lru", Evicted: s.memory.Evicted + int64(len(s.records))}
		clear(s.records)
	})
}

// change applies a fault, and has all who wait look again.
func (s *Server) change(apply func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	apply()
	close(s.changed)
	s.changed = make(chan struct{})
}

// Keys returns the whole keys of the live records with a prefix, sorted. Tombstones and markers are not among them.
func (s *Server) Keys(prefix string) []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(s.keys(prefix), func(key string) bool { return s.records[key].stamp.Deleted })
}

func (s *Server) keys(prefix string) []string {
	var keys []string
	now := time.Now().UnixMicro()
	for key, r := range s.records {
		if strings.HasPrefix(key, prefix) && r.stamp.Expires > now {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

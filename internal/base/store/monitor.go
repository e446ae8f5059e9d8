package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	monitorPrefix   = "pcscf:monitor:"
	lossKey         = "loss"
	monitorInterval = 2 * time.Second
	// catchingUp is how long the other nodes may take to write what Redis has refused.
	catchingUp = 3 * time.Second
	// rewriteInterval bounds how often records are written again to a Redis that goes on evicting them.
	rewriteInterval = 10 * time.Second
)

// Memory is what Redis says of its own, summed over the masters of a Cluster.
type Memory struct {
	// Policy is the maxmemory-policy by which it evicts, or "" if it never does.
	Policy  string
	Evicted int64
}

// Losses are the times that Redis was found to have lost records.
type Losses struct {
	Emptied, Evicted uint64
	// Evicting is set if its policy lets it evict, or it has been seen to.
	Evicting bool
}

// Monitor is a Backend that notices when Redis loses records. It has the tables write theirs again, and knows whether a miss proves anything.
type Monitor struct {
	Backend
	memory  func() time.Duration
	log     *slog.Logger
	marker  string
	stop    context.CancelFunc
	running sync.WaitGroup

	// Only run uses these.
	evicted   int64 // as Redis last counted; negative before it has
	canaries  canaries
	rewritten time.Time
	owed      bool // a rewrite

	probing chan struct{} // a lock, so that the counts of its own marker arrive in order
	count   int64

	mu                sync.Mutex
	markers           map[string]*markerState
	losses            Losses
	lostAt, refusedAt time.Time
	changedAt         time.Time
	failure           error
	announced         time.Time // the last lostAt that the other nodes were told of
}

type markerState struct {
	count   int64
	at      time.Time
	rewrite bool
}

// NewMonitor watches a backend, which it takes over. memory returns how long a lost record could have mattered.
func NewMonitor(backend Backend, memory func() time.Duration, log *slog.Logger) *Monitor {
	ctx, stop := context.WithCancel(context.Background())
	m := &Monitor{
		Backend: backend, memory: memory, log: log, stop: stop, evicted: -1, probing: make(chan struct{}, 1),
		marker: monitorPrefix + "~" + rand.Text(), markers: map[string]*markerState{},
	}
	m.running.Go(func() { m.run(ctx) })
	return m
}

// Client implements Backend.
func (m *Monitor) Client() redis.UniversalClient { return Carry(m) }

// Close implements Backend.
func (m *Monitor) Close() error {
	m.stop()
	err := m.Backend.Close()
	m.running.Wait()
	return err
}

// Write implements Backend. After an eviction it says once that the marker was gone, and its table writes all again.
func (m *Monitor) Write(ctx context.Context, batch Batch) (int64, error) {
	previous, err := m.Backend.Write(ctx, batch)
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	if err != nil && m.failure == nil || err == nil && m.failure != nil {
		m.changedAt = now
	}
	m.failure = err
	if err != nil {
		m.refusedAt = now
	}
	if err != nil && !errors.Is(err, ErrPartial) {
		return previous, err
	}
	last := cmp.Or(m.markers[batch.Marker], new(markerState))
	if previous < last.count {
		if now.Sub(m.lostAt) > catchingUp && now.Sub(last.at) < MarkerLife { // each table finds the same loss
			m.losses.Emptied++
			m.log.Warn("Redis has lost records in a restart or a failover; the nodes that are up write theirs again")
		}
		m.lostAt = now
	}
	if last.rewrite {
		previous = 0
	}
	*last = markerState{count: batch.Count, at: now}
	m.markers[batch.Marker] = last
	return previous, err
}

// Losses returns the figures.
func (m *Monitor) Losses() Losses {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.losses
}

// Condition returns the error of the last write, if it failed, and since when writes have failed or have worked again.
func (m *Monitor) Condition() (since time.Time, failure error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.changedAt, m.failure
}

// Complete returns nil if Redis has every record that any node has stored, as far as any can tell; else an ErrUnavailable.
func (m *Monitor) Complete(ctx context.Context) error {
	err := m.probe(ctx, nil)
	var announced []byte
	if err == nil {
		announced, err = m.Get(ctx, monitorPrefix+lossKey)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case err != nil:
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	case announced != nil || time.Since(m.lostAt) < m.memory():
		return fmt.Errorf("%w: it has lately lost records", ErrUnavailable)
	case time.Since(m.refusedAt) < catchingUp:
		return fmt.Errorf("%w: it has only just come back", ErrUnavailable)
	}
	return nil
}

func (m *Monitor) probe(ctx context.Context, writes []Write) error {
	select {
	case m.probing <- struct{}{}:
		defer func() { <-m.probing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	ctx, cancel := context.WithTimeout(ctx, RoundTripLimit)
	defer cancel()
	m.count++
	_, err := m.Write(ctx, Batch{Prefix: monitorPrefix, Writes: writes, Marker: m.marker, Count: m.count})
	return err
}

func (m *Monitor) run(ctx context.Context) {
	tick := time.NewTicker(monitorInterval)
	defer tick.Stop()
	for {
		m.lookForEvictions(ctx)
		m.announce(ctx)
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

// announce tells of a loss, for the nodes that have not seen it or start later.
func (m *Monitor) announce(ctx context.Context) {
	m.mu.Lock()
	lostAt := m.lostAt
	m.mu.Unlock()
	var writes []Write
	if lostAt.After(m.announced) {
		writes = []Write{{Key: lossKey, Value: []byte("true"), Stamp: Stamp{Since: lostAt.UnixMicro(), Expires: lostAt.Add(m.memory()).UnixMicro()}}}
	}
	err := m.probe(ctx, writes)
	if err == nil {
		m.announced = lostAt
	}
}

func (m *Monitor) lookForEvictions(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, RoundTripLimit)
	defer cancel()
	var evicted bool
	switch memory, err := m.Memory(ctx); {
	case errors.Is(err, ErrDenied):
		if m.canaries.name == "" {
			m.log.Warn("Redis does not say whether it evicts records: set maxmemory-policy noeviction, and add +info to its ACL")
			m.canaries.name = m.marker
		}
		evicted = m.canaries.rotate(ctx, m)
	case err == nil:
		m.notePolicy(memory.Policy)
		evicted = m.evicted >= 0 && memory.Evicted > m.evicted
		m.evicted = memory.Evicted
	}
	m.owed = m.owed || evicted
	m.mu.Lock()
	defer m.mu.Unlock()
	if evicted {
		if time.Since(m.lostAt) > time.Minute {
			m.log.Error("Redis is evicting records, so callbacks through other nodes can fail: give it more memory")
		}
		m.lostAt, m.losses.Evicting = time.Now(), true
		m.losses.Evicted++
	}
	if m.owed && time.Since(m.rewritten) >= rewriteInterval {
		m.owed, m.rewritten = false, time.Now()
		for _, marker := range m.markers {
			marker.rewrite = true
		}
	}
}

func (m *Monitor) notePolicy(policy string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if policy != "" && !m.losses.Evicting {
		m.log.Warn("Redis drops records when its memory is full, and callbacks then fail: set maxmemory-policy noeviction", "policy", policy)
	}
	m.losses.Evicting = policy != ""
}

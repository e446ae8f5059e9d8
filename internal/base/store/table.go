// Package store keeps expiring records in memory and, given a Redis, shares
// them: written behind, read through. Writing never waits.
package store

import (
	"container/heap"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// Why a record was not returned.
var (
	ErrNotFound    = errors.New("no such record")
	ErrUnavailable = errors.New("the shared store cannot be asked")
)

// Options configure a table.
type Options struct {
	// Capacity bounds the records in memory. Past it, the one nearest its expiry goes.
	Capacity int

	Redis   redis.UniversalClient // nil: memory alone
	Prefix  string                // of the table's Redis keys
	Timeout time.Duration         // for a read
	Logger  *slog.Logger
}

// Record is a value with its place in time.
type Record[V any] struct {
	Value V
	// Since orders the records of one key. A write never replaces a newer
	// record, so a late or repeated one is harmless.
	Since   time.Time
	Expires time.Time
}

// Table maps keys to records. V must survive encoding/json.
type Table[V any] struct {
	options Options
	stop    context.CancelFunc
	stopped chan struct{}
	wake    chan struct{}

	mu          sync.Mutex
	entries     index[V]
	byExpiry    expiries[V]
	unsent      []string // keys, oldest first
	stale       []string // keys that Redis may have lost; they go after the unsent
	sending     int      // taken from unsent, and not yet confirmed
	evicted     uint64
	down        bool
	unreachable bool
	slowUntil   time.Time

	// The marker counts the pipelines; see send. Only the goroutine that writes uses these.
	marker               string
	attempted, confirmed int64
}

type entry[V any] struct {
	key            string
	value          V
	since, expires int64 // Unix microseconds
	index          int   // in byExpiry
	deleted        bool  // kept until it expires, so that a late write cannot revive it
	queued         bool  // its key is in unsent
	shared         bool  // Redis may have it
}

// New returns an empty table. Close must follow.
func New[V any](options Options) *Table[V] {
	ctx, stop := context.WithCancel(context.Background())
	t := &Table[V]{
		options: options, stop: stop, stopped: make(chan struct{}), wake: make(chan struct{}, 1),
		entries: newIndex[V](), marker: options.Prefix + "~" + rand.Text(),
	}
	go t.run(ctx)
	return t
}

// Put stores a record, unless it was deleted. If the key has a newer one, that
// stays, and lives at least as long as this one would have.
func (t *Table[V]) Put(key string, r Record[V]) { t.write(key, r, false) }

// Delete removes a record, unless a newer one has replaced it.
func (t *Table[V]) Delete(key string, r Record[V]) {
	t.write(key, Record[V]{Since: r.Since, Expires: r.Expires}, true)
}

func (t *Table[V]) write(key string, r Record[V], deleted bool) {
	since := r.Since.UnixMicro()
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries.get(key)
	switch {
	case e == nil || e.since < since || e.since == since && !e.deleted:
	case !deleted && e.live() && e.expires < r.Expires.UnixMicro():
		r.Value, since = e.value, e.since
	default:
		return
	}
	t.enqueue(t.set(entry[V]{key: key, value: r.Value, since: since, expires: r.Expires.UnixMicro(), deleted: deleted}))
}

// set makes next the record of its key. t.mu is held.
func (t *Table[V]) set(next entry[V]) *entry[V] {
	e := t.entries.get(next.key)
	if e == nil {
		if t.entries.len() >= t.options.Capacity {
			t.removeFirst()
			t.evicted++
		}
		e = &entry[V]{key: next.key, expires: next.expires}
		t.entries.add(e)
		heap.Push(&t.byExpiry, e)
	} else {
		e.expires = next.expires
		heap.Fix(&t.byExpiry, e.index)
	}
	e.value, e.since, e.deleted = next.value, next.since, next.deleted
	return e
}

// Update replaces a record with one made from it, or from the zero value. edit must not use the table.
func (t *Table[V]) Update(key string, edit func(V) (value V, expires time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	next := entry[V]{key: key, since: time.Now().UnixMicro()}
	if e := t.entries.get(key); e != nil {
		if next.since = max(next.since, e.since+1); e.live() {
			next.value = e.value
		}
	}
	value, expires := edit(next.value)
	if next.value, next.expires = value, expires.UnixMicro(); next.live() || t.entries.get(key) != nil {
		t.enqueue(t.set(next))
	}
}

// Withdraw deletes a record whose key only this node writes. One that has not left yet costs Redis nothing.
func (t *Table[V]) Withdraw(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch e := t.entries.get(key); {
	case e == nil:
	case e.shared:
		t.enqueue(t.set(entry[V]{key: key, since: e.since, expires: time.Now().Add(time.Minute).UnixMicro(), deleted: true}))
	default:
		heap.Remove(&t.byExpiry, e.index)
		t.entries.remove(key)
	}
}

func (t *Table[V]) removeFirst() { t.entries.remove(heap.Pop(&t.byExpiry).(*entry[V]).key) }

// Local returns what this node knows, at once.
func (t *Table[V]) Local(key string) (Record[V], bool) {
	e := t.snapshot(key)
	return e.record(), e.live()
}

func (t *Table[V]) snapshot(key string) entry[V] {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries.get(key); e != nil {
		return *e
	}
	return entry[V]{}
}

func (e *entry[V]) live() bool { return !e.deleted && e.expires > time.Now().UnixMicro() }

func (e *entry[V]) record() Record[V] {
	return Record[V]{e.value, time.UnixMicro(e.since), time.UnixMicro(e.expires)}
}

// Get returns the newer of this node's record and Redis's. It waits at most
// Options.Timeout, and not at all while Redis is known to be down.
func (t *Table[V]) Get(ctx context.Context, key string) (Record[V], error) {
	remote, err := t.fetch(ctx, key)
	e := t.snapshot(key)
	if remote.supersedes(&e) {
		e = remote
	}
	switch {
	case e.live():
		return e.record(), nil
	case err != nil:
		return Record[V]{}, err
	}
	return Record[V]{}, ErrNotFound
}

func (e *entry[V]) supersedes(o *entry[V]) bool {
	return e.since > o.since || e.since == o.since && !o.deleted && (e.deleted || e.expires > o.expires)
}

// Deleted reports whether Redis knows that a record was deleted. It waits as Get does.
func (t *Table[V]) Deleted(ctx context.Context, key string) bool {
	remote, _ := t.fetch(ctx, key)
	return remote.deleted
}

// Adopt makes Redis's record this node's own, if it is the newer. It waits as Get does.
func (t *Table[V]) Adopt(ctx context.Context, key string) error {
	remote, err := t.fetch(ctx, key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries.get(key); remote.key != "" && (e == nil || remote.supersedes(e)) {
		t.set(remote).shared = true
	}
	return err
}

// Responsive reports whether a read is likely to be answered at once: Redis is up, and none has lately timed out.
func (t *Table[V]) Responsive() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.unreachable && !time.Now().Before(t.slowUntil)
}

// Shared reports whether Get can know more than Local.
func (t *Table[V]) Shared() bool { return t.options.Redis != nil }

// Stats describe a table.
type Stats struct {
	Records int    // in memory
	Backlog int    // still to be written to Redis
	Evicted uint64 // for want of room, since the start
	Down    bool   // Redis is configured and does not answer
}

// Stats returns the table's figures.
func (t *Table[V]) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	return Stats{Records: t.entries.len(), Backlog: len(t.unsent) + len(t.stale) + t.sending, Evicted: t.evicted, Down: t.down}
}

// sweep frees what has expired, a little at a time so that writers get their turn.
func (t *Table[V]) sweep() {
	for more := true; more; {
		now := time.Now().UnixMicro()
		t.mu.Lock()
		for range 256 {
			if more = len(t.byExpiry) > 0 && t.byExpiry[0].expires <= now; !more {
				break
			}
			t.removeFirst()
		}
		t.mu.Unlock()
	}
}

// Close writes what is still to be written, for as long as ctx allows.
func (t *Table[V]) Close(ctx context.Context) error {
	t.stop()
	<-t.stopped
	for t.Stats().Backlog > 0 {
		if err := t.flush(ctx); err != nil {
			return err
		}
	}
	return nil
}

type expiries[V any] []*entry[V]

func (h *expiries[V]) Len() int           { return len(*h) }
func (h *expiries[V]) Less(i, j int) bool { return (*h)[i].expires < (*h)[j].expires }

func (h *expiries[V]) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (h *expiries[V]) Push(x any) {
	e := x.(*entry[V])
	e.index, *h = len(*h), append(*h, e)
}

func (h *expiries[V]) Pop() any {
	s := *h
	e := s[len(s)-1]
	s[len(s)-1], *h = nil, s[:len(s)-1]
	return e
}

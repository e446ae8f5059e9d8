// Package store keeps expiring records in memory and, given a Redis, shares
// them: written behind, read through. Writing never waits.
package store

import (
	"cmp"
	"container/heap"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"time"
)

// Why a record was not returned.
var (
	ErrNotFound    = errors.New("no such record")
	ErrUnavailable = errors.New("the shared store cannot be asked")
)

// withdrawnFor is how long the tombstone of a withdrawn record lasts.
const withdrawnFor = time.Minute

// Options configure a table.
type Options struct {
	// Capacity bounds the records in memory. Past it, the one nearest its expiry goes.
	Capacity int
	// Extend lets the later expiry hold between records with different Since: the newer
	// one's value lives as long as either asked for, whichever nodes wrote them.
	Extend bool

	Backend Backend       // nil: memory alone
	Prefix  string        // of the table's Redis keys
	Timeout time.Duration // for a read
	Logger  *slog.Logger
	// OnWritten hears the keys of each batch that Redis has confirmed, deletions included, but not those
	// written again after a loss. It holds up the writer (in the end, Close), and must not keep the slice.
	OnWritten func(keys []string)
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
	options    Options
	stop       context.CancelFunc
	stopped    chan struct{}
	wake       chan struct{}
	out        outbox[V]
	warnOfScan sync.Once

	mu          sync.Mutex
	entries     index[V]
	byExpiry    expiries[V]
	unsent      []string // keys, oldest first
	stale       []string // keys that Redis may have lost; they go after the unsent
	parked      []string // keys that a shard of a Cluster has refused; they wait for the next check
	sending     int      // taken from those, and not yet confirmed
	evicted     uint64
	down        bool
	partial     bool // it is down only in part
	unreachable bool
	slowUntil   time.Time
	blindUntil  time.Time
	pending     map[string]*pending[V] // see update.go
	unread      map[string]struct{}    // those of them that wait for a read
}

type entry[V any] struct {
	key    string
	value  V
	stamp  Stamp
	index  int32 // in byExpiry
	queued bool  // its key is in unsent
	left   bool  // Redis may have it
	cut    bool  // its expiry has been brought forward
}

func (e *entry[V]) record() Record[V] {
	return Record[V]{e.value, time.UnixMicro(e.stamp.Since), time.UnixMicro(e.stamp.Expires)}
}

// New returns an empty table. Close must follow.
func New[V any](options Options) *Table[V] {
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	ctx, stop := context.WithCancel(context.Background())
	t := &Table[V]{
		options: options, stop: stop, stopped: make(chan struct{}), wake: make(chan struct{}, 1),
		entries: newIndex[V](), pending: map[string]*pending[V]{}, unread: map[string]struct{}{},
		out: outbox[V]{marker: options.Prefix + "~" + rand.Text()},
	}
	go t.run(ctx)
	return t
}

// Put stores a record, unless it was deleted or the key has a newer one.
func (t *Table[V]) Put(key string, r Record[V]) {
	t.write(entry[V]{key: key, value: r.Value, stamp: Stamp{Since: r.Since.UnixMicro(), Expires: r.Expires.UnixMicro()}})
}

// Delete removes a record, unless a newer one has replaced it.
func (t *Table[V]) Delete(key string, r Record[V]) {
	t.write(entry[V]{key: key, stamp: Stamp{Since: r.Since.UnixMicro(), Expires: r.Expires.UnixMicro(), Deleted: true}})
}

func (t *Table[V]) write(next entry[V]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries.get(next.key); e != nil {
		merged, replaces := e.stamp.Merge(next.stamp, t.options.Extend)
		if !replaces && merged == e.stamp {
			return
		}
		if !replaces {
			next.value = e.value
		}
		next.stamp = merged
	}
	t.enqueue(t.set(next))
}

// set makes next the record of its key. t.mu is held.
func (t *Table[V]) set(next entry[V]) *entry[V] {
	e := t.entries.get(next.key)
	if e != nil {
		e.cut = e.cut || next.stamp.Expires < e.stamp.Expires
		e.value, e.stamp = next.value, next.stamp
		heap.Fix(&t.byExpiry, int(e.index))
		return e
	}
	if t.entries.len() >= t.options.Capacity {
		t.remove(t.byExpiry[0])
		t.evicted++
	}
	e = &entry[V]{key: next.key, value: next.value, stamp: next.stamp}
	t.entries.add(e)
	heap.Push(&t.byExpiry, e)
	return e
}

func (t *Table[V]) remove(e *entry[V]) {
	heap.Remove(&t.byExpiry, int(e.index))
	t.entries.remove(e.key)
	if t.pending[e.key] != nil {
		t.readFirst(e.key)
	}
}

// Withdraw deletes a record that this node holds, and whatever any node has written under its key until now.
func (t *Table[V]) Withdraw(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch e := t.entries.get(key); {
	case e == nil || e.stamp.Deleted:
	case t.Shared(): // even if this copy never left, another node's may have
		now := time.Now()
		since := max(e.stamp.Since, now.UnixMicro()-1) // a record that begins now is a new one
		t.enqueue(t.set(entry[V]{key: key, stamp: Stamp{Since: since, Expires: now.Add(withdrawnFor).UnixMicro(), Deleted: true}}))
	default:
		t.remove(e)
	}
}

// Retract is Withdraw for a key that only this node writes. A record that has not left yet costs Redis nothing.
func (t *Table[V]) Retract(key string) {
	t.mu.Lock()
	e := t.entries.get(key)
	left := e != nil && e.left
	if e != nil && !left {
		t.remove(e)
	}
	t.mu.Unlock()
	if left {
		t.Withdraw(key)
	}
}

// Forget drops this node's copy, even one that is still to be written. Redis keeps what it has.
func (t *Table[V]) Forget(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries.get(key); e != nil {
		t.remove(e)
	}
}

// Holds reports whether this node has anything under a key, if only a tombstone.
func (t *Table[V]) Holds(key string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.entries.get(key) != nil
}

// Local returns what this node knows, at once.
func (t *Table[V]) Local(key string) (Record[V], bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries.get(key); e != nil {
		return e.record(), e.stamp.live()
	}
	return Record[V]{Since: time.UnixMicro(0), Expires: time.UnixMicro(0)}, false
}

func (t *Table[V]) snapshot(key string) entry[V] {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries.get(key); e != nil {
		return *e
	}
	return entry[V]{}
}

// Shared reports whether Get can know more than Local.
func (t *Table[V]) Shared() bool { return t.options.Backend != nil }

// Stats describe a table.
type Stats struct {
	Records int    // in memory
	Backlog int    // still to be written to Redis
	Evicted uint64 // for want of room, since the start
	Down    bool   // Redis is configured and does not answer
}

// Together returns the figures of a table whose records need others. Only its own count as Records.
func Together(table Stats, others ...Stats) Stats {
	for _, o := range others {
		table.Backlog += o.Backlog
		table.Evicted += o.Evicted
		table.Down = table.Down || o.Down
	}
	return table
}

// Stats returns the table's figures.
func (t *Table[V]) Stats() Stats {
	t.mu.Lock()
	defer t.mu.Unlock()
	return Stats{Records: t.entries.len(), Backlog: len(t.unsent) + len(t.stale) + len(t.parked) + len(t.unread) + t.sending, Evicted: t.evicted, Down: t.down}
}

// sweep frees what has expired, a little at a time so that writers get their turn.
func (t *Table[V]) sweep() {
	for more := true; more; {
		now := time.Now().UnixMicro()
		t.mu.Lock()
		for range 256 {
			more = len(t.byExpiry) > 0 && t.byExpiry[0].stamp.Expires <= now
			if !more {
				break
			}
			t.expire(t.byExpiry[0], now)
		}
		t.mu.Unlock()
	}
}

// expire keeps a tombstone while Redis has yet to hear that the record has ended early. t.mu is held.
func (t *Table[V]) expire(e *entry[V], now int64) {
	if e.cut && e.queued && t.pending[e.key] == nil {
		t.set(entry[V]{key: e.key, stamp: Stamp{Since: e.stamp.Since, Expires: now + withdrawnFor.Microseconds(), Deleted: true}})
	} else {
		t.remove(e)
	}
}

// Close writes what is still to be written, for as long as ctx allows.
func (t *Table[V]) Close(ctx context.Context) error {
	t.stop()
	<-t.stopped
	for t.Stats().Backlog > 0 {
		t.unpark()
		err := t.flush(ctx)
		if err != nil {
			return err
		}
	}
	return nil
}

package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/pace"
)

const (
	flushSize     = 512
	checkInterval = time.Second
)

// outbox is the batch on its way to Redis. Its memory serves every batch, and only the goroutine that writes uses it.
type outbox[V any] struct {
	entries []taken[V]
	fresh   int // how many of the first entries are not rewrites
	writes  []Write
	values  bytes.Buffer
	written []string // the fresh keys among writes

	// The marker counts the batches; see send.
	marker               string
	attempted, confirmed int64
}

// taken is a record as it was when its batch was filled.
type taken[V any] struct {
	entry  entry[V]
	edited bool // see Write
	base   int64
}

// enqueue marks an entry for writing. t.mu is held.
func (t *Table[V]) enqueue(e *entry[V]) {
	if !t.Shared() || e.queued {
		return
	}
	if len(t.unsent) >= 2*t.options.Capacity {
		t.compactUnsent()
	}
	e.queued, t.unsent = true, append(t.unsent, e.key)
	t.wakeWriter()
}

func (t *Table[V]) wakeWriter() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// compactUnsent drops what would pile up in a long outage: the keys of records
// that have gone, and the repeats of those that went and came again.
func (t *Table[V]) compactUnsent() {
	kept := t.unsent[:0]
	for _, key := range t.unsent {
		if e := t.entries.get(key); e != nil && e.queued {
			e.queued = false
			kept = append(kept, key)
		}
	}
	for _, key := range kept {
		t.entries.get(key).queued = true
	}
	t.unsent = kept
}

func (t *Table[V]) run(ctx context.Context) {
	defer close(t.stopped)
	tick := time.NewTicker(checkInterval)
	defer tick.Stop()
	t.check(ctx)
	pacer := pace.Pacer{Interval: pace.Behind}
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			t.sweep()
			t.check(ctx)
			t.unpark()
		case <-t.wake:
		}
		if t.writable() {
			t.reportFailure(ctx, t.flush(ctx))
			pacer.Wait()
		}
	}
}

// check finds out whether Redis takes writes.
func (t *Table[V]) check(ctx context.Context) {
	if !t.Shared() {
		return
	}
	t.report(ctx, t.send(ctx, nil))
}

func (t *Table[V]) writable() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.Shared() && (!t.down || t.partial)
}

func (t *Table[V]) unpark() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsent, t.parked = append(t.parked, t.unsent...), nil
}

// reportFailure leaves it to the next check to say that Redis is back. A flush may have had nothing to write.
func (t *Table[V]) reportFailure(ctx context.Context, err error) {
	if err != nil {
		t.report(ctx, err)
	}
}

// rewrite has every record written again.
func (t *Table[V]) rewrite() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.stale = make([]string, len(t.byExpiry))
	for i, e := range t.byExpiry {
		t.stale[i] = e.key
	}
}

func (t *Table[V]) report(ctx context.Context, err error) {
	if ctx.Err() != nil {
		return
	}
	t.mu.Lock()
	wasDown := t.down
	_, refused := errors.AsType[redis.Error](err) // such as for want of memory; it may still be read
	t.down, t.partial = err != nil, errors.Is(err, ErrPartial)
	t.unreachable = t.down && !refused && !t.partial
	t.mu.Unlock()
	switch log := t.options.Logger; {
	case err != nil && !wasDown:
		log.Warn("Redis is down: records are kept in memory until it returns", "prefix", t.options.Prefix, "cause", err)
	case err == nil && wasDown:
		log.Info("Redis is back", "prefix", t.options.Prefix)
	}
}

// flush writes the backlog. What fails stays in it.
func (t *Table[V]) flush(ctx context.Context) error {
	for {
		rebased, readErr := t.rebaseSome(ctx)
		err := errors.Join(readErr, t.writeQueued(ctx))
		if err != nil || rebased < flushSize {
			return err
		}
	}
}

func (t *Table[V]) writeQueued(ctx context.Context) (partial error) {
	for {
		count := t.takeBatch()
		if count == 0 {
			return partial
		}
		t.out.encode()
		err := t.send(ctx, t.out.writes)
		if errors.Is(err, ErrPartial) {
			partial, err = err, nil
			t.park()
		}
		if err == nil && len(t.out.written) > 0 && t.options.OnWritten != nil {
			t.options.OnWritten(t.out.written)
		}
		t.settle(err)
		if err != nil || count < flushSize {
			return cmp.Or(err, partial)
		}
	}
}

// park takes out of the outbox what one shard has refused.
func (t *Table[V]) park() {
	t.mu.Lock()
	defer t.mu.Unlock()
	refused := map[string]bool{}
	for _, w := range t.out.writes {
		refused[w.Key] = w.Refused
		if e := t.entries.get(w.Key); w.Refused && e != nil && !e.queued {
			e.queued, t.parked = true, append(t.parked, w.Key)
		}
	}
	t.out.writes = slices.DeleteFunc(t.out.writes, func(w Write) bool { return w.Refused })
	t.out.written = slices.DeleteFunc(t.out.written, func(key string) bool { return refused[key] })
}

// takeBatch fills the outbox, and returns with how many records.
func (t *Table[V]) takeBatch() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	batch := t.out.entries[:0]
	for len(t.unsent) > 0 && len(batch) < flushSize {
		if e := t.entries.get(t.unsent[0]); e != nil && e.queued {
			e.queued = false
			batch = t.take(batch, e)
		}
		t.unsent = t.unsent[1:]
	}
	t.out.fresh = len(batch)
	for len(t.stale) > 0 && len(batch) < flushSize {
		if e := t.entries.get(t.stale[0]); e != nil {
			batch = t.take(batch, e)
		}
		t.stale = t.stale[1:]
	}
	if len(t.stale) == 0 {
		t.stale = nil
	}
	for i := t.out.fresh; i < len(batch) && t.options.Extend; i++ {
		if s := &batch[i].entry.stamp; !s.Deleted {
			s.Floor = s.Expires // the nodes write their copies again in any order, and none may cut another's short
		}
	}
	t.out.entries, t.sending = batch, len(batch)
	return len(batch)
}

// take leaves out a record whose edits wait for a read. Their rebase queues it again.
func (t *Table[V]) take(batch []taken[V], e *entry[V]) []taken[V] {
	if _, unread := t.unread[e.key]; unread {
		return batch
	}
	e.left = true
	p := t.pending[e.key]
	if p == nil {
		return append(batch, taken[V]{entry: *e})
	}
	p.sent = len(p.edits)
	return append(batch, taken[V]{*e, true, p.base.Since})
}

func (o *outbox[V]) encode() {
	o.writes, o.written = slices.Grow(o.writes[:0], len(o.entries)), o.written[:0]
	o.values.Reset()
	encoder := json.NewEncoder(&o.values)
	for i := range o.entries {
		e, start := &o.entries[i].entry, o.values.Len()
		if !e.stamp.Deleted {
			err := encoder.Encode(&e.value)
			if err != nil {
				continue // only a value that JSON cannot hold; it stays local
			}
		}
		// Should the buffer grow, this slice keeps the old one, which nothing overwrites.
		value := bytes.TrimSuffix(o.values.Bytes()[start:], []byte("\n"))
		o.writes = append(o.writes, Write{Key: e.key, Stamp: e.stamp, Value: value, Edited: o.entries[i].edited, Base: o.entries[i].base})
		if i < o.fresh {
			o.written = append(o.written, e.key)
		}
	}
}

// settle empties the outbox: after an error, back into the queues that it came from.
func (t *Table[V]) settle(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer clear(t.out.entries)
	t.sending = 0
	if err == nil {
		for _, w := range t.out.writes {
			if w.Edited {
				t.confirm(w)
			}
		}
		return
	}
	for i := range t.out.entries {
		switch e := t.entries.get(t.out.entries[i].entry.key); {
		case e == nil:
		case i < t.out.fresh:
			t.enqueue(e)
		default:
			t.stale = append(t.stale, e.key)
		}
	}
}

// send writes a batch, and then the marker. Replication keeps that order: a Redis
// without the last marker that it confirmed has restarted or failed over, and may lack more.
func (t *Table[V]) send(ctx context.Context, writes []Write) error {
	ctx, cancel := context.WithTimeout(ctx, RoundTripLimit)
	defer cancel()
	t.out.attempted++
	previous, err := t.options.Backend.Write(ctx, Batch{
		Prefix: t.options.Prefix, Writes: writes, Extend: t.options.Extend, Marker: t.out.marker, Count: t.out.attempted,
	})
	if err != nil && !errors.Is(err, ErrPartial) {
		return err
	}
	if previous < t.out.confirmed {
		t.rewrite()
	}
	t.out.confirmed = t.out.attempted
	return err
}

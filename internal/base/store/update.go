package store

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// An Update replaces a whole record, so it must start from the latest. It holds on this node at once, and Redis
// takes it only in place of the record that it started from. If another node has written since, it is made again on that one's.

const (
	// blindTime is how long after a failed read an Update may rest on it: the life of a SIP transaction.
	blindTime  = 32 * time.Second
	maxPending = 64 // edits of one key
	rebasers   = 16 // reads side by side
)

// Edit makes a record from the one before, or from the zero one. It must not
// use the table. It may be run again later, on any goroutine and on another node's record.
type Edit[V any] func(Record[V]) (value V, expires time.Time)

// pending is the edits of one key that Redis has yet to confirm.
type pending[V any] struct {
	base      Stamp // of the record before them
	edits     []Edit[V]
	sent      int  // how many of them are on their way
	overtaken bool // Redis has refused them
}

// Blind reports whether a read has lately failed, so that this node's copies may be behind.
func (t *Table[V]) Blind() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.blind()
}

func (t *Table[V]) blind() bool { return t.unreachable || time.Now().Before(t.blindUntil) }

// Update edits a record. Adopt should come before it.
func (t *Table[V]) Update(key string, edit Edit[V]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.pending[key]
	if p == nil && t.Shared() && len(t.pending) < t.options.Capacity {
		p = new(pending[V])
		if e := t.entries.get(key); e != nil {
			p.base = e.stamp
		}
		t.pending[key] = p
	}
	t.apply(key, edit)
	if p == nil {
		return
	}
	if len(p.edits) == maxPending {
		p.edits, p.sent = p.edits[1:], max(p.sent-1, 0)
	}
	p.edits = append(p.edits, edit)
	if t.entries.get(key) == nil { // there is nothing to write, unless Redis has a record to edit
		t.readFirst(key)
	}
}

// readFirst holds a key's pending edits back until Redis's record has been read. t.mu is held.
func (t *Table[V]) readFirst(key string) {
	t.unread[key] = struct{}{}
	t.wakeWriter()
}

// apply needs t.mu.
func (t *Table[V]) apply(key string, edit Edit[V]) {
	next := entry[V]{key: key, stamp: Stamp{Since: time.Now().UnixMicro()}}
	old, before := t.entries.get(key), Record[V]{}
	if old != nil {
		next.stamp.Since = max(next.stamp.Since, old.stamp.Since+1)
		if old.stamp.live() {
			before = old.record()
		}
	}
	value, expires := edit(before)
	next.value, next.stamp.Expires = value, expires.UnixMicro()
	if old != nil || next.stamp.live() {
		t.enqueue(t.set(next))
	}
}

// rebase makes a key's pending edits again on Redis's record, if that is not the one that they started from. t.mu is held.
func (t *Table[V]) rebase(key string, remote entry[V]) {
	p := t.pending[key]
	delete(t.unread, key)
	if p == nil {
		return
	}
	if remote.stamp.supersedes(p.base) {
		p.base, p.sent, p.overtaken = remote.stamp, 0, false
		t.set(remote)
		for _, edit := range p.edits {
			t.apply(key, edit)
		}
	}
	local := t.entries.get(key)
	if local == nil || p.overtaken { // by a record that this release cannot read; the later one wins
		delete(t.pending, key)
	}
	if local != nil {
		t.enqueue(local)
	}
}

// confirm takes Redis's answer to the write of a key's pending edits. t.mu is held.
func (t *Table[V]) confirm(w Write) {
	p := t.pending[w.Key]
	switch {
	case p == nil || p.base.Since != w.Base: // they have been made again meanwhile
	case w.Overtaken:
		p.overtaken = true
		t.readFirst(w.Key)
	case p.sent == len(p.edits):
		delete(t.pending, w.Key)
	default:
		p.base, p.edits, p.sent = w.Stamp, p.edits[p.sent:], 0
	}
}

// rebaseSome does so for a batch of keys, and returns how many.
func (t *Table[V]) rebaseSome(ctx context.Context) (int, error) {
	keys := t.pendingKeys()
	if len(keys) == 0 {
		return 0, nil
	}
	var errs [rebasers]error
	var reading sync.WaitGroup
	for worker := range min(rebasers, len(keys)) {
		reading.Go(func() {
			for i := worker; i < len(keys) && errs[worker] == nil; i += rebasers {
				errs[worker] = t.readAndRebase(ctx, keys[i])
			}
		})
	}
	reading.Wait()
	return len(keys), errors.Join(errs[:]...)
}

func (t *Table[V]) pendingKeys() (keys []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for key := range t.unread {
		keys = append(keys, key)
		if len(keys) == flushSize {
			break
		}
	}
	return keys
}

// readAndRebase takes a key that holds no record for an empty one.
func (t *Table[V]) readAndRebase(ctx context.Context, key string) error {
	ctx, cancel := context.WithTimeout(ctx, RoundTripLimit)
	defer cancel()
	data, err := t.options.Backend.Get(ctx, t.options.Prefix+key)
	if err != nil && !redis.HasErrorPrefix(err, "WRONGTYPE") {
		return err
	}
	remote, err := decode[V](key, data)
	if err != nil {
		remote = entry[V]{}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.rebase(key, remote)
	return nil
}

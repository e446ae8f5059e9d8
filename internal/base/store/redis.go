package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/pace"
)

const (
	formatVersion = 1
	flushSize     = 512
	writeTimeout  = time.Second
	checkInterval = time.Second
)

// wire is a record in Redis. Times are Unix microseconds.
type wire[V any] struct {
	Version int   `json:"v"`
	Since   int64 `json:"since"`
	Expires int64 `json:"expires"`
	Value   *V    `json:"value,omitempty"` // absent once deleted
}

// putScript is Table.write's rule, kept by Redis between replicas. The
// lifetime is relative, so that Redis's clock does not matter.
const putScript = `local ok,old=pcall(cjson.decode,redis.call('GET',KEYS[1]) or '')
local since=tonumber(ARGV[2])
if ok and type(old)=='table' and type(old.since)=='number' and (old.since>since or old.since==since and not old.value) then return 0 end
redis.call('SET',KEYS[1],ARGV[1],'PX',ARGV[3])
return 1`

// enqueue marks an entry for writing. t.mu is held.
func (t *Table[V]) enqueue(e *entry[V]) {
	if !t.Shared() || e.queued {
		return
	}
	// In a long outage the keys of expired records would pile up.
	if len(t.unsent) >= 2*t.options.Capacity {
		t.unsent = slices.DeleteFunc(t.unsent, func(key string) bool { return t.entries.get(key) == nil })
	}
	e.queued, t.unsent = true, append(t.unsent, e.key)
	select {
	case t.wake <- struct{}{}:
	default:
	}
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
		case <-t.wake:
		}
		if t.Shared() && !t.Stats().Down {
			t.report(ctx, t.flush(ctx))
			pacer.Wait()
		}
	}
}

// check finds out whether Redis takes writes.
func (t *Table[V]) check(ctx context.Context) {
	if !t.Shared() {
		return
	}
	err := t.send(ctx, nil)
	// The marker speaks for one shard of a cluster only.
	if _, cluster := t.options.Redis.(*redis.ClusterClient); cluster && err == nil && t.Stats().Down {
		t.rewrite()
	}
	t.report(ctx, err)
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
	t.down, t.unreachable = err != nil, err != nil && !refused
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
		batch := t.takeBatch()
		if len(batch) == 0 {
			return nil
		}
		err := t.send(ctx, batch)
		t.settle(batch, err)
		if err != nil || len(batch) < flushSize {
			return err
		}
	}
}

func (t *Table[V]) settle(batch []entry[V], err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.sending = 0; err == nil {
		return
	}
	for i := range batch {
		if e := t.entries.get(batch[i].key); e != nil {
			t.enqueue(e)
		}
	}
}

func (t *Table[V]) takeBatch() []entry[V] {
	t.mu.Lock()
	defer t.mu.Unlock()
	batch := make([]entry[V], 0, min(len(t.unsent), flushSize))
	for len(t.unsent) > 0 && len(batch) < flushSize {
		if e := t.entries.get(t.unsent[0]); e != nil && e.queued {
			e.queued, e.shared, batch = false, true, append(batch, *e)
		}
		t.unsent = t.unsent[1:]
	}
	for len(t.stale) > 0 && len(batch) < flushSize {
		if e := t.entries.get(t.stale[0]); e != nil {
			e.shared, batch = true, append(batch, *e)
		}
		if t.stale = t.stale[1:]; len(t.stale) == 0 {
			t.stale = nil
		}
	}
	t.sending = len(batch)
	return batch
}

// send writes a batch, and then the marker. Replication keeps that order: a Redis
// without the last marker that it confirmed has restarted or failed over, and may lack more.
func (t *Table[V]) send(ctx context.Context, batch []entry[V]) error {
	ctx, cancel := context.WithTimeout(ctx, writeTimeout)
	defer cancel()
	pipe := t.options.Redis.Pipeline()
	now := time.Now().UnixMicro()
	for i := range batch {
		e := &batch[i]
		w := wire[V]{Version: formatVersion, Since: e.since, Expires: e.expires}
		if !e.deleted {
			w.Value = &e.value
		}
		data, err := json.Marshal(w)
		if err != nil {
			continue // only a value that JSON cannot hold; it stays local
		}
		pipe.Eval(ctx, putScript, []string{t.options.Prefix + e.key}, data, e.since, max(1, (e.expires-now)/1000))
	}
	t.attempted++
	marker := pipe.SetArgs(ctx, t.marker, t.attempted, redis.SetArgs{TTL: time.Minute, Get: true})
	if _, err := pipe.Exec(ctx); err != nil && !errors.Is(err, redis.Nil) {
		return err
	}
	if previous, _ := strconv.ParseInt(marker.Val(), 10, 64); previous < t.confirmed {
		t.rewrite()
	}
	t.confirmed = t.attempted
	return nil
}

// fetch returns Redis's record, or a zero entry if it has none.
func (t *Table[V]) fetch(ctx context.Context, key string) (entry[V], error) {
	if !t.Shared() {
		return entry[V]{}, nil
	}
	t.mu.Lock()
	unreachable := t.unreachable
	t.mu.Unlock()
	if unreachable {
		return entry[V]{}, ErrUnavailable
	}
	ctx, cancel := context.WithTimeout(ctx, t.options.Timeout)
	defer cancel()
	data, err := t.options.Redis.Get(ctx, t.options.Prefix+key).Bytes()
	if errors.Is(err, redis.Nil) {
		return entry[V]{}, nil
	}
	var w wire[V]
	if err == nil {
		err = json.Unmarshal(data, &w)
	} else if deadline, _ := ctx.Deadline(); !time.Now().Before(deadline) {
		t.mu.Lock()
		t.slowUntil = time.Now().Add(checkInterval + writeTimeout) // by then check has its verdict
		t.mu.Unlock()
	}
	if err == nil && w.Version != formatVersion {
		err = fmt.Errorf("the record has format version %d", w.Version)
	}
	if err != nil {
		return entry[V]{}, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	e := entry[V]{key: key, since: w.Since, expires: w.Expires, deleted: w.Value == nil}
	if w.Value != nil {
		e.value = *w.Value
	}
	return e, nil
}

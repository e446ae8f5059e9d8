package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Presence is what Redis has under a key.
type Presence uint8

// An expired record is Absent, and so is an expired tombstone.
const (
	Absent Presence = iota
	Present
	Deleted
)

type patientKey struct{}

// Patient returns a context under which a read waits up to a second, or Options.Timeout if that is longer.
func Patient(ctx context.Context) context.Context { return context.WithValue(ctx, patientKey{}, true) }

// Get returns the newer of this node's record and Redis's. It waits at most
// Options.Timeout, and not at all while Redis is known to be down.
func (t *Table[V]) Get(ctx context.Context, key string) (Record[V], error) {
	remote, err := t.fetch(ctx, key)
	e := t.reconcile(t.snapshot(key), remote)
	switch {
	case e.stamp.live():
		return e.record(), nil
	case err != nil:
		return Record[V]{}, err
	}
	return Record[V]{}, ErrNotFound
}

// reconcile returns the record that two copies amount to. A zero entry stands for none.
func (t *Table[V]) reconcile(local, remote entry[V]) entry[V] {
	winner, loser := local, remote
	if remote.stamp.supersedes(local.stamp) {
		winner, loser = remote, local
	}
	switch {
	case !t.options.Extend || !loser.stamp.live():
	case winner.stamp.expired():
		return loser
	case winner.stamp.Since != loser.stamp.Since:
		winner.stamp, _ = loser.stamp.Merge(winner.stamp, true)
	}
	return winner
}

// Remote returns Redis's record alone; of a deleted one, only the times. It waits as Get does.
func (t *Table[V]) Remote(ctx context.Context, key string) (Record[V], Presence, error) {
	remote, err := t.fetch(ctx, key)
	switch {
	case remote.stamp.expired():
		return Record[V]{}, Absent, err
	case remote.stamp.Deleted:
		return remote.record(), Deleted, nil
	}
	return remote.record(), Present, nil
}

// Adopt makes Redis's record this node's own, if it is the newer. It waits as Get does.
func (t *Table[V]) Adopt(ctx context.Context, key string) error {
	remote, err := t.fetch(ctx, key)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.pending[key]; p != nil {
		if !p.overtaken || remote.stamp.supersedes(p.base) { // else it was read before the record that overtook them
			t.rebase(key, remote)
		}
		return nil
	}
	if remote.key == "" {
		return nil
	}
	if e := t.entries.get(key); e != nil {
		remote = t.reconcile(*e, remote)
	}
	t.set(remote)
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
		t.failedToRead(false)
		return entry[V]{}, ErrUnavailable
	}
	timeout := t.options.Timeout
	if ctx.Value(patientKey{}) != nil {
		timeout = max(timeout, RoundTripLimit)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	data, err := t.options.Backend.Get(ctx, t.options.Prefix+key)
	if err != nil {
		deadline, _ := ctx.Deadline()
		t.failedToRead(!time.Now().Before(deadline))
	}
	var e entry[V]
	if err == nil && data != nil {
		e, err = decode[V](key, data)
	}
	if err != nil {
		return entry[V]{}, fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return e, nil
}

func (t *Table[V]) failedToRead(timedOut bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.blindUntil = time.Now().Add(blindTime)
	if timedOut {
		t.slowUntil = time.Now().Add(checkInterval + RoundTripLimit) // by then check has its verdict
	}
}

// Scan calls each for every live record in Redis, on the caller's goroutine, and adopts none. each may
// block, and may see a key twice. The error is an ErrUnavailable, and for want of the right an ErrDenied too.
func (t *Table[V]) Scan(ctx context.Context, each func(key string, r Record[V])) error {
	if !t.Shared() {
		return nil
	}
	err := t.options.Backend.Scan(ctx, t.options.Prefix, func(key string, data []byte) {
		e, err := decode[V](strings.TrimPrefix(key, t.options.Prefix), data)
		if err == nil && e.stamp.live() { // a marker is no envelope
			each(e.key, e.record())
		}
	})
	if errors.Is(err, ErrDenied) {
		t.warnOfScan.Do(func() {
			t.options.Logger.Warn("Redis does not let this node list the records of others: add +scan to its ACL",
				"prefix", t.options.Prefix, "cause", err)
		})
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnavailable, err)
	}
	return nil
}

// Responsive reports whether a read is likely to be answered at once: Redis is up, and none has lately timed out.
func (t *Table[V]) Responsive() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.unreachable && !time.Now().Before(t.slowUntil)
}

package store

import (
	"context"
	"strconv"
	"time"
)

const (
	// maxCanaries lets the oldest grow half an hour old.
	maxCanaries = int(30 * time.Minute / monitorInterval)
	canaryLife  = time.Hour
)

// canaries show evictions in a Redis that does not report them. They lie
// untouched, as a mapping does. Each is read once, since a read makes it young again.
type canaries struct {
	name    string
	waiting []canary // the oldest first
	made    int
}

type canary struct {
	key     string
	expires time.Time
}

// rotate reports whether the oldest has gone.
func (c *canaries) rotate(ctx context.Context, m *Monitor) (gone bool) {
	m.mu.Lock()
	lostAt := m.lostAt
	m.mu.Unlock()
	for len(c.waiting) > 0 && (time.Until(c.waiting[0].expires) < time.Minute || c.waiting[0].expires.Before(lostAt.Add(canaryLife))) {
		c.waiting = c.waiting[1:] // it has expired, or may have gone in a loss that is known
	}
	if len(c.waiting) > 0 {
		data, err := m.Get(ctx, c.waiting[0].key)
		if err != nil {
			return false
		}
		gone, c.waiting = data == nil, c.waiting[1:]
	}
	now := time.Now()
	var writes []Write
	var added []canary
	for range min(2, maxCanaries-len(c.waiting)) {
		c.made++
		key := c.name[len(monitorPrefix):] + strconv.Itoa(c.made)
		added = append(added, canary{monitorPrefix + key, now.Add(canaryLife)})
		writes = append(writes, Write{Key: key, Value: []byte("true"), Stamp: Stamp{Since: now.UnixMicro(), Expires: now.Add(canaryLife).UnixMicro()}})
	}
	err := m.probe(ctx, writes)
	if err == nil {
		c.waiting = append(c.waiting, added...)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return gone && m.lostAt.Equal(lostAt) // else it went with everything
}

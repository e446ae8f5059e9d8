package memredis

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

const (
	scanSize   = 256
	firstSweep = 1024
)

type record struct {
	stamp store.Stamp
	value []byte
}

type marker struct {
	count   int64
	expires time.Time
}

// Write implements store.Backend.
func (c *Conn) Write(ctx context.Context, batch store.Batch) (previous int64, err error) {
	s := c.server
	err = c.roundTrip(ctx, func() error {
		if s.full {
			return errFull
		}
		for i, w := range batch.Writes {
			batch.Writes[i].Overtaken = !s.merge(batch.Prefix+w.Key, w, batch.Extend)
		}
		now := time.Now()
		if old := s.markers[batch.Marker]; old.expires.After(now) {
			previous = old.count
		}
		s.markers[batch.Marker] = marker{batch.Count, now.Add(store.MarkerLife)}
		s.sweep(now)
		return nil
	})
	return previous, err
}

func (s *Server) merge(key string, w store.Write, extend bool) (written bool) {
	r, found := s.find(key)
	if found && w.Edited && (r.stamp.Since > w.Base || r.stamp.Since == w.Base && r.stamp.Deleted) {
		return false
	}
	stamp, replaces := w.Stamp, true
	if found {
		stamp, replaces = r.stamp.Merge(w.Stamp, extend)
	}
	written = replaces || extend && !r.stamp.Deleted && !w.Stamp.Deleted
	r.stamp = stamp
	if replaces {
		r.value = bytes.Clone(w.Value)
	}
	s.records[key] = r
	return written
}

func (s *Server) find(key string) (record, bool) {
	r := s.records[key]
	return r, r.stamp.Expires > time.Now().UnixMicro()
}

// sweep frees what has expired each time the keys have doubled, which costs a constant for each write.
func (s *Server) sweep(now time.Time) {
	if len(s.records)+len(s.markers) < max(s.sweepAt, firstSweep) {
		return
	}
	maps.DeleteFunc(s.records, func(_ string, r record) bool { return r.stamp.Expires <= now.UnixMicro() })
	maps.DeleteFunc(s.markers, func(_ string, m marker) bool { return !m.expires.After(now) })
	s.sweepAt = 2 * (len(s.records) + len(s.markers))
}

func (s *Server) envelope(key string) []byte {
	r, found := s.find(key)
	if !found {
		return nil
	}
	return store.AppendEnvelope(make([]byte, 0, 100+len(r.value)), r.stamp, r.value)
}

// Get implements store.Backend.
func (c *Conn) Get(ctx context.Context, key string) (data []byte, err error) {
	err = c.roundTrip(ctx, func() error {
		data = c.server.envelope(key)
		return nil
	})
	return data, err
}

// Scan implements store.Backend.
func (c *Conn) Scan(ctx context.Context, prefix string, each func(key string, data []byte)) error {
	var keys []string
	err := c.roundTrip(ctx, func() error {
		if c.denied {
			return store.ErrDenied
		}
		keys = c.server.keys(prefix)
		return nil
	})
	if err != nil {
		return err
	}
	for page := range slices.Chunk(keys, scanSize) {
		envelopes := make([][]byte, len(page))
		err := c.roundTrip(ctx, func() error {
			for i, key := range page {
				envelopes[i] = c.server.envelope(key)
			}
			return nil
		})
		if err != nil {
			return err
		}
		for i, data := range envelopes {
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if data != nil {
				each(page[i], data)
			}
		}
	}
	return nil
}

// Memory implements store.Backend.
func (c *Conn) Memory(ctx context.Context) (memory store.Memory, err error) {
	err = c.roundTrip(ctx, func() error {
		memory = c.server.memory
		return nil
	})
	return memory, err
}

// Secrets implements store.Backend.
func (c *Conn) Secrets(ctx context.Context) (all []store.Secret, err error) {
	err = c.roundTrip(ctx, func() error {
		all = slices.Clone(c.server.secrets)
		return nil
	})
	return all, err
}

// AddSecrets implements store.Backend.
func (c *Conn) AddSecrets(ctx context.Context, secrets []store.Secret, limit int) (all []store.Secret, err error) {
	s := c.server
	err = c.roundTrip(ctx, func() error {
		for _, secret := range secrets {
			if !slices.ContainsFunc(s.secrets, func(o store.Secret) bool { return o.Text == secret.Text }) {
				s.secrets = append(s.secrets, secret)
			}
		}
		slices.SortFunc(s.secrets, func(a, b store.Secret) int { return cmp.Or(cmp.Compare(a.Made, b.Made), cmp.Compare(a.Text, b.Text)) })
		if excess := len(s.secrets) - limit; excess > 0 {
			s.secrets = slices.Delete(s.secrets, 1, 1+excess)
		}
		all = slices.Clone(s.secrets)
		return nil
	})
	return all, err
}

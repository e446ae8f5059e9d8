package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"

	"github.com/redis/go-redis/v9"
)

// The shards of a Cluster fail one by one. So each has its own marker, and one that is silent holds up no other.

var errShardDown = fmt.Errorf("%w: a master does not answer", ErrPartial)

// shards is what a backend knows of the masters of a Cluster.
type shards struct {
	client *redis.ClusterClient

	mu        sync.Mutex
	down      map[string]bool  // by address. It is true while a probe is under way.
	confirmed map[string]int64 // by the key of a marker
}

func newShards(client *redis.ClusterClient) *shards {
	return &shards{client: client, down: map[string]bool{}, confirmed: map[string]int64{}}
}

// use runs a command for a key, unless its master is known to be silent.
func (s *shards) use(ctx context.Context, key string, command func() error) error {
	master, err := s.client.MasterForKey(ctx, key)
	if err != nil {
		return err
	}
	if s.silent(master) {
		return errShardDown
	}
	err = command()
	if err == nil || errors.Is(err, redis.Nil) {
		return err
	}
	s.client.ReloadState(ctx) // a replica may have taken over, of which no redirection tells
	if _, answered := errors.AsType[redis.Error](err); !answered && !errors.Is(err, context.Canceled) {
		s.mu.Lock()
		s.down[master.Options().Addr] = s.down[master.Options().Addr]
		s.mu.Unlock()
		s.silent(master)
	}
	return err
}

// silent starts a probe of a master that has failed, unless one is under way.
func (s *shards) silent(master *redis.Client) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	addr := master.Options().Addr
	probing, down := s.down[addr]
	if down && !probing {
		s.down[addr] = true
		go s.probe(master)
	}
	return down
}

func (s *shards) probe(master *redis.Client) {
	ctx, cancel := context.WithTimeout(context.Background(), RoundTripLimit)
	defer cancel()
	err := afresh(ctx, func() error { return master.Get(ctx, monitorPrefix).Err() })
	_, answered := errors.AsType[redis.Error](err) // if only with a redirection
	s.mu.Lock()
	defer s.mu.Unlock()
	if addr := master.Options().Addr; answered || err == nil {
		delete(s.down, addr)
	} else {
		s.down[addr] = false
		s.client.ReloadState(ctx)
	}
}

// part is what a batch has for one master.
type part struct {
	marker string
	writes []*Write
	lost   bool
	err    error
}

// split gives each master a marker whose hash tag leads to it.
func (s *shards) split(ctx context.Context, batch Batch) (map[string]*part, error) {
	const tags = 256 // miss a shard of 16 once in a million
	parts := map[string]*part{}
	for tag := range tags {
		hashTag := "{" + strconv.Itoa(tag) + "}"
		master, err := s.client.MasterForKey(ctx, hashTag)
		if err != nil {
			return nil, err
		}
		if addr := master.Options().Addr; parts[addr] == nil {
			parts[addr] = &part{marker: batch.Marker + hashTag}
		}
	}
	for i, w := range batch.Writes {
		master, err := s.client.MasterForKey(ctx, batch.Prefix+w.Key)
		if err != nil {
			return nil, err
		}
		addr := master.Options().Addr
		if parts[addr] == nil {
			parts[addr] = &part{marker: batch.Marker + "{" + batch.Prefix + w.Key + "}"}
		}
		parts[addr].writes = append(parts[addr].writes, &batch.Writes[i])
	}
	return parts, nil
}

func (s *shards) write(ctx context.Context, batch Batch, now int64) (previous int64, err error) {
	parts, err := s.split(ctx, batch)
	if err != nil {
		return 0, err
	}
	var writing sync.WaitGroup
	for _, p := range parts {
		writing.Go(func() { p.err = s.use(ctx, p.marker, func() error { return s.writePart(ctx, batch, p, now) }) })
	}
	writing.Wait()
	previous, taken := s.count(batch), false
	for _, p := range parts {
		for _, w := range p.writes {
			w.Refused = p.err != nil
		}
		if p.lost {
			previous = 0
		}
		if p.err != nil {
			err = p.err
		}
		taken = taken || p.err == nil
	}
	if err != nil && taken && !errors.Is(err, ErrPartial) {
		err = fmt.Errorf("%w: %w", ErrPartial, err)
	}
	return previous, err
}

// count returns the count of the batch before. A master that has only missed batches has lost nothing.
func (s *shards) count(batch Batch) (previous int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	previous = s.confirmed[batch.Marker]
	s.confirmed[batch.Marker] = batch.Count
	return previous
}

func (s *shards) writePart(ctx context.Context, batch Batch, p *part, now int64) error {
	var marker *redis.StatusCmd
	merges := make([]*redis.Cmd, len(p.writes))
	err := afresh(ctx, func() error {
		pipe := s.client.Pipeline()
		for i, w := range p.writes { // a script may touch only one slot
			merges[i] = pipe.Eval(ctx, script(batch), []string{batch.Prefix + w.Key}, now, AppendEnvelope(nil, w.Stamp, w.Value), w.Over(), lifetime(w.Stamp, now))
		}
		marker = setMarker(ctx, pipe, p.marker, batch.Count)
		return execute(ctx, pipe)
	})
	if err != nil {
		return err
	}
	for i, merge := range merges {
		left, _ := merge.Int64Slice()
		p.writes[i].Overtaken = len(left) > 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	p.lost = countOf(marker) < s.confirmed[p.marker]
	s.confirmed[p.marker] = batch.Count
	return nil
}

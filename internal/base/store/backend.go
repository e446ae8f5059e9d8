package store

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

// ErrDenied means that Redis does not let this user scan, publish, subscribe or ask for INFO.
var ErrDenied = errors.New("not allowed by Redis")

// ErrPartial means that some shards of a Cluster have taken their part of a batch, and others not.
var ErrPartial = errors.New("a part of the Cluster is away")

// Backend is what the nodes share: a Redis, or a stand-in for one. It is safe
// for concurrent use, and no round trip takes much longer than RoundTripLimit.
type Backend interface {
	// Write merges each record as Stamp.Merge does, and then sets the marker.
	// It returns the marker's previous count, or 0. It keeps nothing of the batch. With ErrPartial the count holds too.
	Write(ctx context.Context, batch Batch) (previous int64, err error)
	// Get returns a record in its envelope, or nil.
	Get(ctx context.Context, key string) ([]byte, error)
	// Scan calls each, on the caller's goroutine, for the keys with a prefix. It may repeat one.
	Scan(ctx context.Context, prefix string, each func(key string, data []byte)) error

	// Memory returns what Redis says of its own, or an ErrDenied.
	Memory(ctx context.Context) (Memory, error)

	// Secrets returns the shared secrets, oldest first.
	Secrets(ctx context.Context) ([]Secret, error)
	// AddSecrets adds those that are missing, keeps the oldest and the newest up to limit, and returns them.
	AddSecrets(ctx context.Context, secrets []Secret, limit int) ([]Secret, error)

	// Publish sends messages in order, and returns how many subscribers each had, or Uncounted.
	Publish(ctx context.Context, messages []Message) (receivers []int, err error)
	// Subscribe returns once the subscription is in force. ctx bounds only that wait.
	Subscribe(ctx context.Context, channels ...string) (Subscription, error)
	// Database is the number of the Redis database, which channels know nothing of.
	Database() int

	// Client returns what Over turns back into this backend.
	Client() redis.UniversalClient
	Close() error
}

const (
	// RoundTripLimit is the longest that a backend waits for one answer.
	RoundTripLimit = time.Second
	// MarkerLife is how long a marker outlasts its last write.
	MarkerLife = time.Minute
	// Uncounted is the number of receivers on a Cluster, where each server counts only its own.
	Uncounted = -1
)

// Batch is what a table writes in one round trip.
type Batch struct {
	Prefix string // of each write's key
	Writes []Write
	Extend bool // as in Options

	Marker string // a whole key
	Count  int64  // the marker's new value
}

// Write is one record of a batch.
type Write struct {
	Key   string
	Stamp Stamp
	Value []byte // JSON; unused in a deletion

	// Edited makes the write replace only a record whose Since is Base or earlier.
	Edited bool
	Base   int64
	// Overtaken is set by the backend if it has kept a newer record instead.
	Overtaken bool
	// Refused is set by the backend, with ErrPartial, if this one was not written.
	Refused bool
}

// Over returns the latest Since of a record that the write replaces.
func (w *Write) Over() int64 {
	if w.Edited {
		return w.Base
	}
	return w.Stamp.Since
}

// Secret is a generated secret that the nodes share.
type Secret struct {
	Text string
	Made float64 // Unix milliseconds, as Redis keeps a score
}

// Message is published on a channel.
type Message struct {
	Channel, Payload string
}

// Subscription delivers messages in the order of their publication.
type Subscription interface {
	// Receive waits for a message. After an error some may be lost, and only Close is of use.
	Receive() (Message, error)
	// Close also ends a Receive that waits.
	Close()
}

// Over returns the backend that uses a client, or nil for nil.
func Over(client redis.UniversalClient) Backend {
	switch client := client.(type) {
	case nil:
		return nil
	case carrier:
		return client.backend
	case *redis.ClusterClient:
		return redisBackend{client, newShards(client)}
	default:
		return redisBackend{client: client}
	}
}

// Carry lets a backend that has no Redis client pass through an API that takes one.
// The result is good for Over and Close alone.
func Carry(backend Backend) redis.UniversalClient { return carrier{backend: backend} }

type carrier struct {
	redis.UniversalClient // nil; it only satisfies the interface
	backend               Backend
}

func (c carrier) Close() error { return c.backend.Close() }

// Package callbackmap remembers where an emergency caller can be called back
// (ITU-T Q.3647 9.2). It maps the identity that the PSAP was given, an MSISDN
// or a temporary identity, to the phone.
package callbackmap

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
)

// Why Get returns no mapping.
var (
	// ErrNotFound means that the identity is unknown or has expired.
	ErrNotFound = store.ErrNotFound
	// ErrUnavailable means that it is not known here and Redis could not be asked.
	ErrUnavailable = store.ErrUnavailable
)

// Subscriber has the fields IMSI, IMEI and MSISDN. Each is a string of digits, or empty. In a private network, NAI may stand for the IMSI.
type Subscriber = identity.Subscriber

// Mapping is the way back to one caller.
type Mapping struct {
	ID ID `json:"-"`
	// Since is when the call began. Of two mappings with one ID the later
	// call's holds, in whatever order they are stored, until the later Expires.
	Since   time.Time `json:"-"`
	Expires time.Time `json:"-"`

	// Address is where the call came from, and Listener where it arrived.
	Address   netip.AddrPort `json:"address"`
	Listener  netip.AddrPort `json:"listener"`
	Transport string         `json:"transport"` // "udp" or "tcp"
	Contact   string         `json:"contact"`   // a URI
	// Subscriber is who held the address then, as far as the network knew.
	// The address may since have gone to someone else.
	Subscriber Subscriber `json:"subscriber"`
}

// Options configure a store. The zero value of each takes its default.
type Options struct {
	// Capacity bounds the mappings in memory; past it the one nearest its
	// expiry goes. Default 1,000,000.
	Capacity int
	// Timeout bounds a read from Redis. Default 100 ms. It needs a client with ContextTimeoutEnabled.
	Timeout time.Duration
	// Logger hears when Redis goes and returns. Default: none.
	Logger *slog.Logger
}

// Store holds mappings until they expire. It is safe for concurrent use, and only Get and Close wait.
type Store struct {
	table    *store.Table[Mapping]
	derivers sync.Pool
}

// NewMemory returns a store for one process.
func NewMemory(options Options) *Store { return NewRedis(nil, options) }

// NewRedis returns a store that all users of the Redis share. It serves its
// own mappings from memory while Redis is away, and writes them when it returns.
func NewRedis(client redis.UniversalClient, options Options) *Store {
	return &Store{table: store.New[Mapping](store.Options{
		Backend:  store.Over(client),
		Extend:   true,
		Prefix:   "pcscf:callback:",
		Capacity: cmp.Or(options.Capacity, 1_000_000),
		Timeout:  cmp.Or(options.Timeout, 100*time.Millisecond),
		Logger:   options.Logger,
	})}
}

func (m Mapping) record() store.Record[Mapping] {
	r := store.Record[Mapping]{Value: m, Since: m.Since, Expires: m.Expires}
	r.Value.ID, r.Value.Since, r.Value.Expires = "", time.Time{}, time.Time{} // Get restores them; the collector need not follow them
	return r
}

// Put stores a mapping. Putting it again with another Expires renews it,
// but does not cut short the life that another call with its ID asked for.
func (s *Store) Put(m Mapping) { s.table.Put(string(m.ID), m.record()) }

// Delete removes a mapping for good, but not one from a later call.
func (s *Store) Delete(m Mapping) { s.table.Delete(string(m.ID), m.record()) }

// Get returns the mapping of an identity.
func (s *Store) Get(ctx context.Context, id ID) (Mapping, error) {
	r, err := s.table.Get(ctx, string(id))
	if err != nil {
		return Mapping{}, err
	}
	r.Value.ID, r.Value.Since, r.Value.Expires = id, r.Since, r.Expires
	return r.Value, nil
}

// Stats has the fields Records (in memory), Backlog (still to be written to
// Redis), Evicted (for want of room) and Down (Redis does not answer).
type Stats = store.Stats

// Stats returns the store's figures.
func (s *Store) Stats() Stats { return s.table.Stats() }

// Close writes the backlog, for as long as ctx allows. It leaves the Redis client open.
func (s *Store) Close(ctx context.Context) error { return s.table.Close(ctx) }

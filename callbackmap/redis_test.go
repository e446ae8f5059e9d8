//go:build peers

package callbackmap_test

import (
	"context"
	"errors"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/lab/rig"
)

type server struct {
	*rig.Process
	t      *testing.T
	rig    *rig.Rig
	port   int
	client redis.UniversalClient
}

func startRedis(t *testing.T) *server {
	s := &server{t: t, rig: newRig(t), port: rig.Port()}
	s.start()
	s.client = dial(t, store.Server{URL: "redis://" + rig.Local(s.port)})
	return s
}

func (s *server) start() {
	var err error
	s.Process, err = s.rig.StartAndAwait("redis", rig.RedisReady, rig.RedisCommand(s.port)...)
	if err != nil {
		s.t.Fatal(err)
	}
}

func open(t *testing.T, client redis.UniversalClient, timeout time.Duration) *callbackmap.Store {
	s := callbackmap.NewRedis(client, callbackmap.Options{Timeout: timeout})
	t.Cleanup(func() { _ = s.Close(context.Background()) })
	return s
}

func until(t *testing.T, reached func() bool) {
	t.Helper()
	err := rig.Until(reached)
	if err != nil {
		t.Fatal(err)
	}
}

// shared reads through a new store each time, so only Redis can supply the answer.
func shared(t *testing.T, client redis.UniversalClient) backend {
	stores := []*callbackmap.Store{open(t, client, rig.Patience)}
	return backend{stores[0], func() *callbackmap.Store {
		for _, s := range stores {
			until(t, func() bool { return s.Stats().Backlog == 0 })
		}
		stores = append(stores, open(t, client, rig.Patience))
		return stores[len(stores)-1]
	}}
}

func TestRedisContract(t *testing.T) {
	runContract(t, startRedis(t).client)
}

// Format version 1. Every release must read it.
const golden = `{"v":1,"since":1700000000000000,"expires":4000000000000000,"value":{"address":"192.0.2.7:41000",` +
	`"listener":"192.0.2.1:5060","transport":"udp","contact":"sip:a@192.0.2.7","subscriber":{"imsi":"999700000000001","imei":"00100000000001","msisdn":"447700900001"}}}`

func TestStoredFormat(t *testing.T) {
	const key = "pcscf:callback:+447700900001"
	client := startRedis(t).client
	client.Set(t.Context(), key, golden, 0)
	b := shared(t, client)
	m, err := b.writer.Get(t.Context(), "+447700900001")
	if err != nil || m.Address.Port() != 41000 || m.Subscriber.MSISDN != "447700900001" || m.Since.Unix() != 1700000000 {
		t.Fatalf("got %+v, %v", m, err)
	}
	client.Set(t.Context(), key, "not JSON", 0)
	if _, err := b.writer.Get(t.Context(), m.ID); !errors.Is(err, callbackmap.ErrUnavailable) {
		t.Errorf("a damaged record gives %v", err)
	}
	b.writer.Put(m)
	b.settled()
	if got, ttl := client.Get(t.Context(), key).Val(), client.TTL(t.Context(), key).Val(); got != golden || ttl < time.Hour {
		t.Errorf("it is now stored for %v as %s", ttl, got)
	}
}

func TestOutage(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			redis := startRedis(t)
			s := open(t, redis.client, 0)
			before, during := mapping("+10001", 0), mapping("+10002", 0)
			s.Put(before)
			until(t, func() bool { return s.Stats().Backlog == 0 })

			redis.Signal(signal)
			s.Put(during)
			local := backend{s, func() *callbackmap.Store { return s }}
			local.has(t, before)
			local.has(t, during)
			until(t, func() bool { return s.Stats().Down })
			if _, err := s.Get(t.Context(), "+10003"); !errors.Is(err, callbackmap.ErrUnavailable) {
				t.Errorf("an unknown identity gives %v", err)
			}

			redis.Kill()
			redis.start() // empty
			until(t, func() bool { return s.Stats() == callbackmap.Stats{Records: 2} })
			shared(t, redis.client).has(t, before)
			shared(t, redis.client).has(t, during)
		})
	}
}

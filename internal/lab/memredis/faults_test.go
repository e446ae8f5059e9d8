package memredis_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/lab/memredis"
)

func write(c *memredis.Conn, key string, life time.Duration, deleted bool) error {
	stamp := store.Stamp{Expires: time.Now().Add(life).UnixMicro(), Deleted: deleted}
	_, err := c.Write(context.Background(), store.Batch{Marker: "~", Writes: []store.Write{{Key: key, Stamp: stamp, Value: []byte("1")}}})
	return err
}

func publish(c *memredis.Conn) (receivers int) {
	return must(c.Publish(context.Background(), []store.Message{{Channel: "news"}}))[0]
}

func TestKeysAndFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := memredis.New()
		c := server.Connect()
		must(0, errors.Join(write(c, "a1", time.Hour, false), write(c, "a2", time.Second, false), write(c, "a3", time.Hour, true), write(c, "b", time.Hour, false)))
		time.Sleep(time.Second)
		if keys := server.Keys("a"); !slices.Equal(keys, []string{"a1"}) {
			t.Errorf("got %v", keys)
		}
		subscription := must(c.Subscribe(t.Context(), "news"))
		server.Flush()
		_, err := subscription.Receive()
		if err == nil || len(server.Keys("")) != 0 || publish(c) != 0 {
			t.Error("something outlived the flush")
		}
	})
}

func TestDelaysAddUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, start := memredis.New(), time.Now()
		near, far := server.Connect(), server.Connect()
		subscription := must(far.Subscribe(t.Context(), "news"))
		server.SetDelay(10 * time.Millisecond)
		far.SetDelay(100 * time.Millisecond)
		publish(near)
		published := time.Since(start)
		must(subscription.Receive())
		if published != 10*time.Millisecond || time.Since(start) != 115*time.Millisecond {
			t.Errorf("published after %v, received after %v", published, time.Since(start))
		}
	})
}

func TestHungAndDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, start := memredis.New(), time.Now()
		c, other := server.Connect(), server.Connect()
		subscription := must(c.Subscribe(t.Context(), "news"))
		c.SetHung(true)
		publish(other)
		err := write(c, "lost", time.Hour, false)
		if !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != store.RoundTripLimit {
			t.Errorf("hung, it gave %v after %v", err, time.Since(start))
		}
		time.AfterFunc(time.Minute, func() { c.SetHung(false) })
		must(subscription.Receive())
		if time.Since(start) < time.Minute {
			t.Error("a message passed the hang")
		}
		must(0, write(c, "kept", time.Hour, false))
		server.SetDown(true)
		err = write(other, "refused", time.Hour, false)
		server.SetDown(false)
		if err == nil || publish(other) != 0 || !slices.Equal(server.Keys(""), []string{"kept"}) {
			t.Errorf("down, it gave %v and left %v", err, server.Keys(""))
		}
	})
}

func TestDeath(t *testing.T) {
	for counted, die := range []func(*memredis.Conn){(*memredis.Conn).Kill, (*memredis.Conn).Vanish} {
		synctest.Test(t, func(t *testing.T) {
			server := memredis.New()
			c := server.Connect()
			subscription := must(c.Subscribe(t.Context(), "news"))
			c.SetDelay(100 * time.Millisecond)
			time.AfterFunc(time.Millisecond, func() { die(c) })
			errWrite := write(c, "under way", time.Hour, false)
			_, errReceive := subscription.Receive()
			subscription.Close()
			_ = c.Close()
			if errWrite == nil || errReceive == nil || len(server.Keys("")) != 0 {
				t.Error("it lives")
			}
			if got := publish(server.Connect()); got != counted {
				t.Errorf("%d receivers, not %d", got, counted)
			}
		})
	}
}

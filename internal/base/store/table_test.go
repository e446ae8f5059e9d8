package store_test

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

type table = store.Table[string]

func open(t *testing.T, backend store.Backend, options store.Options) *table {
	options.Backend, options.Prefix, options.Capacity, options.Timeout = backend, "pcscf:t:", 10, 100*time.Millisecond
	opened := store.New[string](options)
	t.Cleanup(func() { _ = opened.Close(context.Background()) })
	return opened
}

func onServer(t *testing.T, test func(*testing.T, *memredis.Server)) {
	synctest.Test(t, func(t *testing.T) { test(t, memredis.New()) })
}

// record began age ago, and has life left.
func record(value string, age, life time.Duration) store.Record[string] {
	return store.Record[string]{Value: value, Since: time.Now().Add(-age), Expires: time.Now().Add(life)}
}

func put(to *table, r store.Record[string]) {
	to.Put("key", r)
	synctest.Wait()
}

func expect(t *testing.T, from *table, value string, life time.Duration) {
	t.Helper()
	r, err := from.Get(t.Context(), "key")
	if err != nil || r.Value != value || time.Until(r.Expires) != life {
		t.Errorf("got %q for %v, %v; want %q for %v", r.Value, time.Until(r.Expires), err, value, life)
	}
}

func presence(t *testing.T, in *table) store.Presence {
	t.Helper()
	synctest.Wait()
	_, presence, err := in.Remote(t.Context(), "key")
	if err != nil {
		t.Fatal(err)
	}
	return presence
}

func TestWhichExpiryHolds(t *testing.T) {
	type step struct {
		call string
		life time.Duration
	}
	for name, c := range map[string]struct {
		steps           []step
		plain, extended time.Duration
	}{
		"an older call asks for more":        {[]step{{"new", time.Minute}, {"old", time.Hour}}, time.Minute, time.Hour},
		"an older call asks for less":        {[]step{{"new", time.Hour}, {"old", time.Minute}}, time.Hour, time.Hour},
		"a newer call asks for less":         {[]step{{"old", time.Hour}, {"new", time.Minute}}, time.Minute, time.Hour},
		"a call shortens its own":            {[]step{{"new", time.Hour}, {"new", time.Minute}}, time.Minute, time.Minute},
		"but not that of an earlier writer":  {[]step{{"old", time.Hour}, {"new", 2 * time.Hour}, {"new", time.Minute}}, time.Minute, time.Hour},
		"nor that of a later, lesser writer": {[]step{{"new", 2 * time.Hour}, {"old", time.Hour}, {"new", time.Minute}}, time.Minute, time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			for extend, want := range map[bool]time.Duration{false: c.plain, true: c.extended} {
				onServer(t, func(t *testing.T, server *memredis.Server) {
					options := store.Options{Extend: extend}
					alone, ages := open(t, nil, options), map[string]time.Duration{"old": time.Hour}
					nodes := map[string]*table{"old": open(t, server.Connect(), options), "new": open(t, server.Connect(), options)}
					for _, s := range c.steps {
						put(alone, record(s.call, ages[s.call], s.life))
						put(nodes[s.call], record(s.call, ages[s.call], s.life))
					}
					for _, reader := range []*table{alone, nodes["old"], nodes["new"], open(t, server.Connect(), options)} {
						expect(t, reader, "new", want)
					}
				})
			}
		})
	}
}

func TestAnExpiredNewerRecordHidesNothing(t *testing.T) {
	onServer(t, func(t *testing.T, server *memredis.Server) {
		options := store.Options{Extend: true}
		a, b := open(t, server.Connect(), options), open(t, server.Connect(), options)
		put(b, record("new", 0, time.Millisecond))
		time.Sleep(2 * time.Millisecond) // it has yet to be swept
		put(a, record("old", time.Hour, time.Hour))
		expect(t, b, "old", time.Hour)
		put(b, record("old", time.Hour, 2*time.Hour))
		expect(t, a, "old", 2*time.Hour)
	})
}

func TestATombstoneIsNotExtendedOver(t *testing.T) {
	onServer(t, func(t *testing.T, server *memredis.Server) {
		options := store.Options{Extend: true}
		a, b := open(t, server.Connect(), options), open(t, server.Connect(), options)
		b.Delete("key", record("", time.Minute, time.Hour))
		synctest.Wait()
		put(a, record("old", time.Hour, 2*time.Hour))
		_, err := a.Get(t.Context(), "key")
		if !errors.Is(err, store.ErrNotFound) {
			t.Errorf("got %v", err)
		}
		put(b, record("next", 0, time.Minute))
		expect(t, b, "next", time.Minute)
	})
}

func TestRemoteHoldsAndForget(t *testing.T) {
	onServer(t, func(t *testing.T, server *memredis.Server) {
		a, alone := open(t, server.Connect(), store.Options{}), open(t, nil, store.Options{})
		r := record("value", 0, time.Minute)
		put(alone, r)
		if presence(t, a) != store.Absent || presence(t, alone) != store.Absent || a.Holds("key") {
			t.Error("it is there before it is shared")
		}
		put(a, r)
		a.Forget("key")
		if presence(t, a) != store.Present || a.Holds("key") {
			t.Error("Forget must drop the local copy alone")
		}
		a.Delete("key", r)
		if presence(t, a) != store.Deleted || !a.Holds("key") {
			t.Error("there is no tombstone")
		}
		time.Sleep(time.Minute)
		if presence(t, a) != store.Absent {
			t.Error("the tombstone stays")
		}
	})
}

func TestWithdrawDeletesWhatAnotherNodeWroteToo(t *testing.T) {
	for name, hold := range map[string]func(*table){
		"adopted":                func(b *table) { _ = b.Adopt(context.Background(), "key") },
		"put":                    func(b *table) { b.Put("key", record("b", time.Minute, time.Hour)) },
		"put with an older time": func(b *table) { b.Put("key", record("b", time.Hour, time.Hour)) },
	} {
		t.Run(name, func(t *testing.T) {
			onServer(t, func(t *testing.T, server *memredis.Server) {
				conn := server.Connect()
				a, b := open(t, server.Connect(), store.Options{}), open(t, conn, store.Options{})
				put(a, record("a", time.Minute, time.Hour))
				conn.SetDelay(10 * time.Millisecond)
				b.Put("keeps the writer busy", record("", 0, time.Hour))
				synctest.Wait()
				hold(b)
				b.Withdraw("key")
				time.Sleep(time.Second)
				if presence(t, a) != store.Deleted {
					t.Error("it is still there")
				}
			})
		})
	}
}

func TestRetractWritesOnlyIfTheRecordHasLeft(t *testing.T) {
	for want, wait := range map[store.Presence]time.Duration{store.Absent: 0, store.Deleted: time.Second} {
		onServer(t, func(t *testing.T, server *memredis.Server) {
			conn := server.Connect()
			a := open(t, conn, store.Options{})
			synctest.Wait()
			conn.SetDelay(10 * time.Millisecond)
			a.Put("keeps the writer busy", record("", 0, time.Hour))
			synctest.Wait()
			a.Put("key", record("a", 0, time.Hour))
			time.Sleep(wait)
			a.Retract("key")
			time.Sleep(time.Second)
			if got := presence(t, a); got != want {
				t.Errorf("retracted after %v, it is %v, want %v", wait, got, want)
			}
		})
	}
}

func TestOnWrittenHearsOnlyConfirmedFreshWrites(t *testing.T) {
	onServer(t, func(t *testing.T, server *memredis.Server) {
		written := make(chan string, 10)
		a := open(t, server.Connect(), store.Options{OnWritten: func(keys []string) {
			for _, key := range keys {
				written <- key
			}
		}})
		synctest.Wait()
		server.SetDown(true)
		put(a, record("value", 0, time.Hour))
		time.Sleep(3 * time.Second)
		if len(written) != 0 {
			t.Fatal("it was reported while Redis was down")
		}
		server.SetDown(false)
		if key := <-written; key != "key" {
			t.Errorf("got %q", key)
		}

		// The next check finds the loss, and the first rewrite fails.
		time.Sleep(500 * time.Millisecond)
		server.Flush()
		server.SetDelay(100 * time.Millisecond)
		for a.Stats().Backlog == 0 {
			time.Sleep(10 * time.Millisecond)
		}
		server.SetDown(true)
		time.Sleep(time.Second)
		server.SetDown(false)
		time.Sleep(3 * time.Second)
		if len(written) != 0 || !slices.Equal(server.Keys(""), []string{"pcscf:t:key"}) {
			t.Errorf("%d rewrites were reported, and Redis has %v", len(written), server.Keys(""))
		}
	})
}

func TestTheBacklogIsBounded(t *testing.T) {
	onServer(t, func(t *testing.T, server *memredis.Server) {
		server.SetDown(true)
		a := open(t, server.Connect(), store.Options{})
		synctest.Wait()
		for range 100 {
			a.Forget("key")
			a.Put("key", record("value", 0, time.Hour))
		}
		if backlog := a.Stats().Backlog; backlog > 20 {
			t.Errorf("it is %d", backlog)
		}
		server.SetDown(false)
		time.Sleep(2 * time.Second)
		if presence(t, a) != store.Present {
			t.Error("the record was lost")
		}
	})
}

func TestPatientReads(t *testing.T) {
	onServer(t, func(t *testing.T, server *memredis.Server) {
		put(open(t, server.Connect(), store.Options{}), record("value", 0, time.Hour))
		server.SetDelay(900 * time.Millisecond)
		b := open(t, server.Connect(), store.Options{})
		_, hasty := b.Get(t.Context(), "key")
		_, patient := b.Get(store.Patient(t.Context()), "key")
		if !errors.Is(hasty, store.ErrUnavailable) || patient != nil {
			t.Errorf("got %v and %v", hasty, patient)
		}
	})
}

func TestRewritingCutsNoOtherCopyShort(t *testing.T) {
	onServer(t, func(t *testing.T, server *memredis.Server) {
		options, shorter := store.Options{Extend: true}, record("v", 0, time.Minute)
		first := open(t, server.Connect(), options)
		time.Sleep(time.Second / 2) // so that it notices the loss last
		second := open(t, server.Connect(), options)
		longer := shorter
		longer.Expires = time.Now().Add(time.Hour)
		put(second, shorter)
		put(first, longer)
		server.Flush()
		time.Sleep(2 * time.Second)
		expect(t, open(t, server.Connect(), options), "v", time.Hour-2*time.Second)
	})
}

// slowReads answers a read with what Redis had when it began.
type slowReads struct{ store.Backend }

func (s slowReads) Get(ctx context.Context, key string) ([]byte, error) {
	data, err := s.Backend.Get(ctx, key)
	time.Sleep(50 * time.Millisecond)
	return data, err
}

func TestReadThatAnotherNodesEditOvertookLosesNoEdit(t *testing.T) {
	onServer(t, func(t *testing.T, server *memredis.Server) {
		a, b := open(t, slowReads{server.Connect()}, store.Options{}), open(t, server.Connect(), store.Options{})
		edit := func(in *table, letter string) {
			in.Update("key", func(old store.Record[string]) (string, time.Time) {
				return old.Value + letter, time.Now().Add(time.Hour)
			})
		}
		go func() { _ = a.Adopt(t.Context(), "key") }()
		time.Sleep(time.Millisecond)
		edit(b, "b")
		time.Sleep(20 * time.Millisecond)
		edit(a, "a")
		time.Sleep(time.Second)
		if r, _, err := b.Remote(t.Context(), "key"); r.Value != "ba" {
			t.Errorf("Redis has %q, %v", r.Value, err)
		}
	})
}

package callbackmap_test

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/lab/memredis"
)

// backend is one kind of store under the contract.
type backend struct {
	// writer takes the writes. settled returns the store to read them from,
	// once they have reached it: for Redis, that of another process.
	writer  *callbackmap.Store
	settled func() *callbackmap.Store
}

func mapping(id callbackmap.ID, age time.Duration) callbackmap.Mapping {
	now := time.UnixMicro(time.Now().UnixMicro())
	return callbackmap.Mapping{
		ID: id, Since: now.Add(-age), Expires: now.Add(time.Hour),
		Address: netip.MustParseAddrPort("[2001:db8::7]:41000"), Listener: netip.MustParseAddrPort("[2001:db8:1::1]:5060"),
		Transport: "tcp", Contact: `sip:"ü\@[2001:db8::7];age=` + age.String(),
		Subscriber: callbackmap.Subscriber{IMSI: "999700000000001", IMEI: "00100000000001"},
	}
}

func (b backend) has(t *testing.T, want callbackmap.Mapping) {
	t.Helper()
	if got, err := b.settled().Get(t.Context(), want.ID); err != nil || got != want {
		t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func (b backend) lacks(t *testing.T, id callbackmap.ID) {
	t.Helper()
	if got, err := b.settled().Get(t.Context(), id); !errors.Is(err, callbackmap.ErrNotFound) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

var contract = map[string]func(*testing.T, backend){
	"returns what was put": func(t *testing.T, b backend) {
		b.lacks(t, "+447700900001")
		m := mapping("+447700900001", 0)
		b.writer.Put(m)
		b.has(t, m)
		b.lacks(t, "+447700900002")
	},
	"expires": func(t *testing.T, b backend) {
		m := mapping("+447700900003", 0)
		b.writer.Put(m)
		b.has(t, m)
		m.Expires = time.Now().Add(20 * time.Millisecond)
		b.writer.Put(m)
		time.Sleep(time.Until(m.Expires))
		b.lacks(t, m.ID)
	},
	"renews": func(t *testing.T, b backend) {
		m := mapping("+447700900004", 0)
		b.writer.Put(m)
		m.Expires = m.Expires.Add(time.Hour)
		b.writer.Put(m)
		b.has(t, m)
	},
	"the later call holds": func(t *testing.T, b backend) {
		earlier, later := mapping("+447700900005", time.Minute), mapping("+447700900005", 0)
		b.writer.Put(later)
		other := b.settled()
		other.Put(earlier)
		other.Delete(earlier)
		b.has(t, later)
	},
	"a short call does not cut short the mapping of a long one": func(t *testing.T, b backend) {
		long, short := mapping("+447700900007", time.Hour), mapping("+447700900007", 0)
		b.writer.Put(long)
		other := b.settled()
		short.Expires = long.Expires.Add(-time.Minute)
		other.Put(short)
		want := short
		want.Expires = long.Expires
		b.has(t, want)
		long.Expires = long.Expires.Add(time.Hour)
		b.writer.Put(long)
		b.settled()
		other.Put(short)
		want.Expires = long.Expires
		b.has(t, want)
	},
	"a deletion outlasts a renewal, but not a new call": func(t *testing.T, b backend) {
		m := mapping("+447700900006", time.Minute)
		b.writer.Put(m)
		b.settled().Delete(m)
		b.lacks(t, m.ID)
		b.writer.Put(m)
		b.lacks(t, m.ID)
		m = mapping(m.ID, 0)
		b.writer.Put(m)
		b.has(t, m)
	},
}

func withMemory(t *testing.T, options callbackmap.Options, test func(*testing.T, backend)) {
	synctest.Test(t, func(t *testing.T) {
		s := callbackmap.NewMemory(options)
		defer s.Close(t.Context())
		test(t, backend{s, func() *callbackmap.Store { return s }})
	})
}

func TestMemoryContract(t *testing.T) {
	for name, test := range contract {
		t.Run(name, func(t *testing.T) { withMemory(t, callbackmap.Options{}, test) })
	}
}

func TestStandInContract(t *testing.T) {
	for name, test := range contract {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server := memredis.New()
				node := func() *callbackmap.Store {
					synctest.Wait()
					s := callbackmap.NewRedis(server.Connect().Client(), callbackmap.Options{})
					t.Cleanup(func() { _ = s.Close(context.Background()) })
					return s
				}
				test(t, backend{node(), node})
			})
		})
	}
}

func TestMemoryIsBounded(t *testing.T) {
	withMemory(t, callbackmap.Options{Capacity: 2}, func(t *testing.T, b backend) {
		long, short, third := mapping("+10001", 0), mapping("+10002", 0), mapping("+10003", 0)
		short.Expires = time.Now().Add(time.Minute)
		for _, m := range []callbackmap.Mapping{long, short, third} {
			b.writer.Put(m)
		}
		b.has(t, long)
		b.lacks(t, short.ID)
		time.Sleep(time.Hour + 2*time.Second)
		if stats := b.writer.Stats(); stats != (callbackmap.Stats{Evicted: 1}) {
			t.Errorf("got %+v", stats)
		}
	})
}

func TestTemporaryIdentity(t *testing.T) {
	withMemory(t, callbackmap.Options{}, func(t *testing.T, b backend) {
		secret := []byte("secret")
		time.Sleep(24*time.Hour - time.Minute) // the fake clock starts at midnight
		id := b.writer.Temporary(secret, "one")
		if parsed, ok := callbackmap.ParseID(strings.ToUpper(string(id))); !ok || parsed != id || !id.IsTemporary() {
			t.Fatalf("%s does not parse", id)
		}
		if id == b.writer.Temporary(secret, "two") || id == b.writer.Temporary([]byte("other"), "one") {
			t.Error("the caller and the secret must both matter")
		}
		b.writer.Put(mapping(id, 0))
		time.Sleep(2 * time.Minute)
		if b.writer.Temporary(secret, "one") != id {
			t.Error("it changed while its mapping was held")
		}
		time.Sleep(time.Hour)
		if b.writer.Temporary(secret, "one") == id {
			t.Error("it is permanent")
		}
	})
}

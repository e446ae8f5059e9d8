package memredis_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/lab/memredis"
)

// contract is what the stand-in and every kind of Redis must do alike. Each test keeps to its own keys.
var contract = map[string]func(*testing.T, store.Backend){
	"writes merge as Stamp.Merge says": testMerge,
	"no edit of any node is lost":      testEdits,
	"the marker returns its last count": func(t *testing.T, b store.Backend) {
		for count := range int64(3) {
			previous, err := b.Write(t.Context(), store.Batch{Marker: "pcscf:marker:~", Count: count + 1})
			if err != nil || previous != count {
				t.Fatalf("after %d it is %d, %v", count, previous, err)
			}
		}
	},
	"a scan has the live records of its prefix": testScan,
	"the oldest and the newest secrets stay": func(t *testing.T, b store.Backend) {
		if none := must(b.Secrets(t.Context())); len(none) != 0 {
			t.Fatalf("it starts with %v", none)
		}
		secret := func(text string, made float64) store.Secret { return store.Secret{Text: text, Made: 1.7e12 + made} }
		must(b.AddSecrets(t.Context(), []store.Secret{secret("d", 4), secret("a", 1)}, 3))
		got := must(b.AddSecrets(t.Context(), []store.Secret{secret("a", 9), secret("b", 2), secret("c", 3)}, 3))
		want := []store.Secret{secret("a", 1), secret("c", 3), secret("d", 4)}
		if !slices.Equal(got, want) || !slices.Equal(must(b.Secrets(t.Context())), want) {
			t.Errorf("got %v", got)
		}
	},
	"messages arrive in order, over all channels": testPubSub,
	"its client leads back to it": func(t *testing.T, b store.Backend) {
		if store.Over(b.Client()) != b {
			t.Error("it is another backend")
		}
	},
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func testMerge(t *testing.T, b store.Backend) {
	random, now := rand.New(rand.NewPCG(1, 2)), time.Now().UnixMicro()
	// Every digit of these times matters.
	later := func() int64 { return now + time.Hour.Microseconds() + random.Int64N(1e9) }
	values := []string{`false`, `"ü\"value\":"`, `{"value":[],"since":1700000000000001}`}
	for _, extend := range []bool{false, true} {
		prefix, model := fmt.Sprint("pcscf:merge:", extend, ":"), map[string]store.Write{}
		for range 8 {
			batch := store.Batch{Prefix: prefix, Extend: extend, Marker: prefix + "~"}
			for key := range 100 {
				w := store.Write{Key: strconv.Itoa(key), Value: []byte(values[random.IntN(len(values))])}
				w.Stamp = store.Stamp{Since: now + random.Int64N(4), Expires: later(), Deleted: random.IntN(8) == 0}
				if extend && !w.Stamp.Deleted && random.IntN(4) == 0 {
					w.Stamp.Floor = min(later(), w.Stamp.Expires)
				}
				batch.Writes = append(batch.Writes, w)
				kept := model[w.Key]
				merged, replaces := kept.Stamp.Merge(w.Stamp, extend)
				if replaces {
					kept = w
				}
				kept.Stamp = merged
				model[w.Key] = kept
			}
			must(b.Write(t.Context(), batch))
			for key, w := range model {
				if got, want := must(b.Get(t.Context(), prefix+key)), store.AppendEnvelope(nil, w.Stamp, w.Value); string(got) != string(want) {
					t.Fatalf("%s%s is\n%s, not\n%s", prefix, key, got, want)
				}
			}
		}
	}
	if data := must(b.Get(t.Context(), "pcscf:merge:none")); data != nil {
		t.Errorf("an absent key has %q", data)
	}
}

func testEdits(t *testing.T, b store.Backend) {
	const nodes, edits, keys = 3, 40, 4
	options := store.Options{Backend: b, Prefix: "pcscf:edits:", Capacity: 100, Timeout: time.Second}
	var editing sync.WaitGroup
	for node := range nodes {
		editing.Go(func() {
			table := store.New[[]int](options)
			for i := range edits {
				table.Update(strconv.Itoa(i%keys), func(old store.Record[[]int]) ([]int, time.Time) {
					all := append(slices.Clone(old.Value), node*edits+i)
					slices.Sort(all)
					return slices.Compact(all), time.Now().Add(time.Hour)
				})
				if i%7 == node {
					_ = table.Adopt(t.Context(), strconv.Itoa(i%keys))
				}
			}
			if err := table.Close(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	editing.Wait()
	reader := store.New[[]int](options)
	defer reader.Close(t.Context())
	for key := range keys {
		if got := must(reader.Get(t.Context(), strconv.Itoa(key))).Value; len(got) != nodes*edits/keys {
			t.Errorf("key %d has only the edits %v", key, got)
		}
	}
}

func testScan(t *testing.T, b store.Backend) {
	const records = 1000 // several steps
	open := func(prefix string) *store.Table[int] {
		return store.New[int](store.Options{Backend: b, Prefix: prefix, Capacity: 2 * records})
	}
	writer, neighbour, reader := open("pcscf:scan[*]:"), open("pcscf:scan*:"), open("pcscf:scan[*]:")
	defer reader.Close(t.Context())
	r := store.Record[int]{Since: time.Now(), Expires: time.Now().Add(time.Hour)}
	neighbour.Put("other", r)
	writer.Delete("deleted", r)
	writer.Put("expired", store.Record[int]{Since: r.Since, Expires: r.Since})
	for r.Value = range records {
		writer.Put(strconv.Itoa(r.Value), r)
	}
	must(0, errors.Join(writer.Close(t.Context()), neighbour.Close(t.Context())))
	must(b.Write(t.Context(), store.Batch{Prefix: "pcscf:scan[*]:", Marker: "pcscf:scan[*]:~", Writes: []store.Write{
		{Key: "unreadable", Stamp: store.Stamp{Expires: r.Expires.UnixMicro()}, Value: []byte(`"text"`)},
	}}))

	seen := map[string]bool{}
	err := reader.Scan(t.Context(), func(key string, r store.Record[int]) {
		seen[key] = true
		if key != strconv.Itoa(r.Value) {
			t.Errorf("%s has %v", key, r)
		}
	})
	if err != nil || len(seen) != records || reader.Stats().Records != 0 {
		t.Errorf("it saw %d, adopted %d: %v", len(seen), reader.Stats().Records, err)
	}

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	calls := 0
	err = reader.Scan(ctx, func(string, store.Record[int]) {
		calls++
		cancel()
	})
	if calls != 1 || !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled, it made %d calls: %v", calls, err)
	}
}

func testPubSub(t *testing.T, b store.Backend) {
	both, one := must(b.Subscribe(t.Context(), "pcscf:a", "pcscf:b")), must(b.Subscribe(t.Context(), "pcscf:a"))
	defer both.Close()
	var messages []store.Message
	for i := range 300 {
		messages = append(messages, store.Message{Channel: "pcscf:" + "abc"[i%3:i%3+1], Payload: strconv.Itoa(i)})
	}
	for i, receivers := range must(b.Publish(t.Context(), messages)) {
		if receivers != 2-i%3 && receivers != store.Uncounted {
			t.Fatalf("%v had %d receivers", messages[i], receivers)
		}
	}
	for _, want := range messages {
		if want.Channel == "pcscf:c" {
			continue
		}
		if got := must(both.Receive()); got != want {
			t.Fatalf("got %v, not %v", got, want)
		}
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for err := error(nil); err == nil; {
			_, err = one.Receive()
		}
	}()
	one.Close()
	<-ended
}

func TestContract(t *testing.T) {
	for name, test := range contract {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, memredis.New().Connect()) })
		})
	}
}

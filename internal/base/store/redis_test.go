//go:build peers

package store_test

import (
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/lab/rig"
)

// The rights that the first release asked for, and its script.
const (
	firstRights = "~pcscf:* +select +get +set +eval +multi +exec +zadd +zrange +zremrangebyrank"
	firstScript = `local ok,old=pcall(cjson.decode,redis.call('GET',KEYS[1]) or '')
local since=tonumber(ARGV[2])
if ok and type(old)=='table' and type(old.since)=='number' and (old.since>since or old.since==since and not old.value) then return 0 end
redis.call('SET',KEYS[1],ARGV[1],'PX',ARGV[3])
return 1`
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// startRedis returns a client that may do anything, and a backend with firstRights.
func startRedis(tb testing.TB) (admin *redis.Client, backend store.Backend) {
	r, port := &rig.Rig{Dir: tb.TempDir()}, rig.Port()
	tb.Cleanup(r.Close)
	must(r.StartAndAwait("redis", rig.RedisReady, rig.RedisCommand(port, strings.Fields("--user pcscf on >secret "+firstRights)...)...))
	admin = redis.NewClient(&redis.Options{Addr: rig.Local(port)})
	backend = store.Over(must(store.Dial(store.Server{URL: "redis://pcscf:secret@" + rig.Local(port)})))
	tb.Cleanup(func() { _ = errors.Join(admin.Close(), backend.Close()) })
	return admin, backend
}

func written(to *table, r store.Record[string]) {
	to.Put("key", r)
	must(0, rig.Until(func() bool { return to.Stats().Backlog == 0 }))
}

func TestRecordsAreSharedWithTheFirstRelease(t *testing.T) {
	const (
		key      = "pcscf:t:key"
		newer    = `{"v":1,"since":1700000000000003,"expires":3000000000000001,"value":"newer"}`
		extended = `{"v":1,"since":1700000000000003,"expires":4000000000000001,"floor":4000000000000001,"value":"newer"}`
	)
	admin, backend := startRedis(t)
	must(admin.Eval(t.Context(), firstScript, []string{key}, newer, 1700000000000003, time.Hour.Milliseconds()).Result())
	written(open(t, backend, store.Options{Extend: true}),
		store.Record[string]{Value: "older", Since: time.UnixMicro(1700000000000002), Expires: time.UnixMicro(4000000000000001)})
	must(admin.Eval(t.Context(), firstScript, []string{key}, "older still", 1700000000000001, 1).Result())
	got, end := admin.Get(t.Context(), key).Val(), time.Now().Add(admin.PTTL(t.Context(), key).Val())
	if got != extended || end.Year() != 2096 {
		t.Errorf("until %v it is %s", end, got)
	}
}

func TestWhatIsNoRecordIsOverwritten(t *testing.T) {
	admin, backend := startRedis(t)
	a := open(t, backend, store.Options{Extend: true})
	for _, command := range [][]any{
		{"lpush", "pcscf:t:key", "a list"}, {"set", "pcscf:t:key", "7"}, {"set", "pcscf:t:key", `{"v":1,"since":1,"expires":null,"value":1}`},
	} {
		must(admin.Do(t.Context(), command...).Result())
		written(a, record("value", 0, time.Hour))
		if got := admin.Get(t.Context(), "pcscf:t:key").Val(); !strings.HasSuffix(got, `"value":"value"}`) {
			t.Errorf("after %v it is %s", command, got)
		}
	}
}

func TestADeniedScanIsLoggedOnce(t *testing.T) {
	_, backend := startRedis(t)
	var log strings.Builder
	a := open(t, backend, store.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))})
	for range 2 {
		err := a.Scan(t.Context(), func(string, store.Record[string]) {})
		if !errors.Is(err, store.ErrDenied) {
			t.Errorf("got %v", err)
		}
	}
	must(0, a.Close(t.Context()))
	if strings.Count(log.String(), "+scan") != 1 {
		t.Errorf("the log has:\n%s", log.String())
	}
}

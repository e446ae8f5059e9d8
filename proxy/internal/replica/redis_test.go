//go:build peers

package replica_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

const firstRights = "~pcscf:* resetchannels +select +get +set +eval +multi +exec +zadd +zrange +zremrangebyrank"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newRig(t *testing.T) *rig.Rig {
	t.Parallel()
	r := &rig.Rig{Dir: t.TempDir()}
	t.Cleanup(r.Close)
	return r
}

func startRedis(r *rig.Rig, port int, options string) *rig.Process {
	return must(r.StartAndAwait("redis", rig.RedisReady, rig.RedisCommand(port, strings.Fields(options)...)...))
}

func dial(t *testing.T, url string) store.Backend {
	backend := store.Over(must(store.Dial(store.Server{URL: url})))
	t.Cleanup(func() { _ = backend.Close() })
	return backend
}

func until(t *testing.T, what string, reached func() bool) {
	t.Helper()
	err := rig.Until(reached)
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

func pair(t *testing.T, url string) (a, b *node) {
	a, b = join(t, dial(t, url), "a", rig.Patience), join(t, dial(t, url), "b", rig.Patience)
	talk(t, a, b)
	return a, b
}

func talk(t *testing.T, a, b *node) {
	t.Helper()
	until(t, "settled", func() bool { return a.link.Settled() && b.link.Settled() })
	until(t, "taken", func() bool { return a.ask("b").answer == "I am b" && b.ask("a").answer == "I am a" })
	until(t, "declined", func() bool { return a.ask("c").outcome == replica.Nobody })
}

func noticeOutage(t *testing.T, a *node) {
	t.Helper()
	until(t, "the outage", func() bool { return !a.link.Settled() })
}

func TestRedisRestartsAndHangs(t *testing.T) {
	r, port := newRig(t), rig.Port()
	server := startRedis(r, port, "")
	a, b := pair(t, "redis://"+rig.Local(port))

	server.Kill()
	noticeOutage(t, a)
	server = startRedis(r, port, "")
	talk(t, a, b)

	server.Signal(syscall.SIGSTOP)
	noticeOutage(t, a)
	if got := a.ask("b"); got.outcome != replica.Unknown || a.link.Alone() {
		t.Errorf("while Redis hangs an Ask gives %v", got)
	}
	server.Signal(syscall.SIGCONT)
	talk(t, a, b)

	b.link.Leave(t.Context())
	until(t, "alone", a.link.Alone)
}

func TestDatabasesAreApart(t *testing.T) {
	r, port := newRig(t), rig.Port()
	startRedis(r, port, "")
	other := join(t, dial(t, "redis://"+rig.Local(port)+"/2"), "c", rig.Patience)
	a, _ := pair(t, "redis://"+rig.Local(port)+"/1")
	if !other.link.Alone() || a.link.Alive(other.link.Self()) {
		t.Error("they met")
	}
}

func TestACL(t *testing.T) {
	r, port := newRig(t), rig.Port()
	user := func(name, rights string) string {
		return " --user " + name + " on >secret " + firstRights + " " + rights
	}
	startRedis(r, port, user("all", "&pcscf:* +publish +subscribe")+
		user("none", "")+user("nochannel", "+publish +subscribe")+user("mute", "&pcscf:* +subscribe"))
	pair(t, "redis://all:secret@"+rig.Local(port))
	for _, name := range []string{"none", "nochannel", "mute"} {
		n := join(t, dial(t, "redis://"+name+":secret@"+rig.Local(port)), name, rig.Patience)
		until(t, "the warning", func() bool { return n.logged("&pcscf:* +publish +subscribe") == 1 })
		if got := n.ask("a"); got.outcome != replica.Nobody || !n.link.Alone() || n.link.Settled() {
			t.Errorf("for %s an Ask gives %v", name, got)
		}
	}
}

func TestSentinelFailover(t *testing.T) {
	r, port, sentinel := newRig(t), rig.Port(), rig.Port()
	master := startRedis(r, port, "--repl-diskless-sync-delay 0")
	must(startRedis(r, rig.Port(), fmt.Sprint("--replicaof 127.0.0.1 ", port)).Await("MASTER <-> REPLICA sync: Finished"))
	config := fmt.Sprintf("port %d\nbind 127.0.0.1\nsentinel monitor main 127.0.0.1 %d 1\n"+
		"sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 4000\n", sentinel, port)
	must(r.StartAndAwait("sentinel", `\+slave`, "redis-server", must(r.Write("sentinel.conf", config)), "--sentinel"))
	a, b := pair(t, "redis+sentinel://"+rig.Local(sentinel)+"/main")
	master.Kill()
	noticeOutage(t, a)
	talk(t, a, b)
}

func TestClusterFailover(t *testing.T) {
	servers := must(newRig(t).StartRedisCluster(1))
	url := "redis+cluster://" + strings.Join(slices.Collect(maps.Keys(servers)), ",")
	a, b := pair(t, url)
	cluster := must(store.Dial(store.Server{URL: url})).(*redis.ClusterClient)
	defer cluster.Close()
	servers[must(cluster.MasterForKey(t.Context(), "pcscf:")).Options().Addr].Kill()
	noticeOutage(t, a)
	talk(t, a, b)
}

//go:build peers

package callbackmap_test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/lab/rig"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func dial(t *testing.T, server store.Server) redis.UniversalClient {
	client := must(store.Dial(server))
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func newRig(t *testing.T) *rig.Rig {
	r := &rig.Rig{Dir: t.TempDir()}
	t.Cleanup(r.Close)
	return r
}

func runContract(t *testing.T, client redis.UniversalClient) {
	for name, test := range contract {
		t.Run(name, func(t *testing.T) { test(t, shared(t, client)) })
	}
}

func TestClusterContract(t *testing.T) {
	r := newRig(t)
	var nodes []string
	for range 3 {
		port := rig.Port()
		must(r.StartAndAwait("redis", rig.RedisReady, rig.RedisCommand(port, "--requirepass", "p@ss/word",
			"--cluster-enabled", "yes", "--cluster-port", fmt.Sprint(port+1), "--cluster-config-file", fmt.Sprint(port, ".conf"))...))
		nodes = append(nodes, rig.Local(port))
	}
	must(exec.Command("redis-cli", append(append([]string{"-a", "p@ss/word", "--cluster", "create"}, nodes...), "--cluster-yes")...).Output())
	for _, node := range nodes {
		one := dial(t, store.Server{URL: "redis://" + node, Password: "p@ss/word"})
		until(t, func() bool { return strings.Contains(one.ClusterInfo(t.Context()).Val(), "cluster_state:ok") })
	}
	client := dial(t, store.Server{URL: "redis+cluster://:p%40ss%2Fword@" + nodes[0] + "," + nodes[1]})
	runContract(t, client)

	b := shared(t, client)
	for i := range 100 { // one pipeline, over every shard
		b.writer.Put(mapping(callbackmap.ID(fmt.Sprint("+1000", i)), 0))
	}
	for i, reader := 0, b.settled(); i < 100; i++ {
		must(reader.Get(t.Context(), callbackmap.ID(fmt.Sprint("+1000", i))))
	}
}

// The user has the rights that docs/resilience.md lists, and no others.
func TestSentinelWithTLSAndACL(t *testing.T) {
	r, port, sentinel := newRig(t), rig.Port(), rig.Port()
	cert, key := r.Certificate("redis.test")
	tls := []string{"--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert, "--tls-replication", "yes", "--port", "0"}
	must(r.StartAndAwait("redis", rig.RedisReady, rig.RedisCommand(0, append(tls, "--tls-port", fmt.Sprint(port), "--requirepass", "admin",
		"--user", "pcscf", "on", ">secret", "~pcscf:*", "+get", "+set", "+eval", "+multi", "+exec", "+zadd", "+zrange", "+zremrangebyrank")...)...))
	must(r.StartAndAwait("sentinel", `\+monitor`, append([]string{"redis-server",
		must(r.Write("sentinel.conf", fmt.Sprintf("bind 127.0.0.1\nrequirepass watch\nsentinel monitor main 127.0.0.1 %d 1\nsentinel auth-pass main admin\n", port))),
		"--sentinel", "--tls-port", fmt.Sprint(sentinel)}, tls...)...))
	runContract(t, dial(t, store.Server{
		URL: "rediss+sentinel://pcscf:secret@" + rig.Local(rig.Port()) + "," + rig.Local(sentinel) + "/main", SentinelPassword: "watch",
		TLS: must(config.TLS{CA: cert, Cert: cert, Key: key}.Load()),
	}))
}

// A replica that is promoted can lack the last writes, with no error to show for it.
func TestWritesThatAFailoverLostAreWrittenAgain(t *testing.T) {
	client := startRedis(t).client
	b, lost := shared(t, client), mapping("+10002", 0)
	b.writer.Put(mapping("+10001", 0))
	until(t, func() bool { return b.writer.Stats().Backlog == 0 })
	marker := client.Keys(t.Context(), "pcscf:callback:~*").Val()[0]
	replicated := client.Get(t.Context(), marker).Val()
	b.writer.Put(lost)
	until(t, func() bool { return b.writer.Stats().Backlog == 0 })
	must(client.Eval(t.Context(), "redis.call('DEL',KEYS[1]); return redis.call('SET',KEYS[2],ARGV[1])", []string{"pcscf:callback:+10002", marker}, replicated).Result())
	until(t, func() bool { return client.Exists(t.Context(), "pcscf:callback:+10002").Val() == 1 })
	b.has(t, lost)
}

func TestBadURLsDoNotShowThePassword(t *testing.T) {
	for _, url := range []string{"127.0.0.1:6379", "redis://", "redis://:hunter2@a,b", "redis://:hunter2@a/x", "redis+sentinel://:hunter2@a", "redis+cluster://:hunter2@a/1", "redis://:hunter2/x@a", "redis://a:port"} {
		if _, err := store.Dial(store.Server{URL: url}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gives %v", url, err)
		}
	}
}

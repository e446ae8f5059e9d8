//go:build peers

package store_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/lab/rig"
)

const keys = 30 // enough for every shard

// site is real servers, one master of which is to suffer.
type site struct {
	t       *testing.T
	rig     *rig.Rig
	server  store.Server
	master  *rig.Process
	admin   redis.UniversalClient // of that master
	restart func()                // nil if it cannot be
}

func (s *site) until(what string, reached func() bool) {
	s.t.Helper()
	err := rig.Until(reached)
	if err != nil {
		s.t.Fatalf("%s: %v", what, err)
	}
}

func (s *site) dial(server store.Server) redis.UniversalClient {
	client := must(store.Dial(server))
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

func (s *site) start(argv []string) {
	s.restart = func() { s.master = must(s.rig.StartAndAwait("redis", rig.RedisReady, argv...)) }
	s.restart()
}

func overTLS(s *site, _ bool) {
	port := rig.Port()
	cert, key := s.rig.Certificate("redis.test")
	s.start(rig.RedisCommand(0, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert, "--port", "0", "--tls-port", fmt.Sprint(port)))
	s.server = store.Server{URL: "rediss://" + rig.Local(port), TLS: must(config.TLS{CA: cert, Cert: cert, Key: key}.Load())}
	s.admin = s.dial(s.server)
}

func bySentinel(s *site, failover bool) {
	port, sentinel, ready := rig.Port(), rig.Port(), `\+monitor`
	s.start(rig.RedisCommand(port, "--repl-diskless-sync-delay", "0"))
	if failover {
		ready = `\+slave`
		must(s.rig.StartAndAwait("replica", "sync: Finished", rig.RedisCommand(rig.Port(), "--replicaof", "127.0.0.1", fmt.Sprint(port), "--dbfilename", "replica.rdb")...))
	}
	settings := fmt.Sprintf("port %d\nbind 127.0.0.1\nsentinel monitor main 127.0.0.1 %d 1\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 2000\n", sentinel, port)
	must(s.rig.StartAndAwait("sentinel", ready, "redis-server", must(s.rig.Write("sentinel.conf", settings)), "--sentinel"))
	s.server, s.admin = store.Server{URL: "redis+sentinel://" + rig.Local(sentinel) + "/main"}, s.dial(store.Server{URL: "redis://" + rig.Local(port)})
}

func asCluster(s *site, failover bool) {
	replicas := 0
	if failover {
		replicas = 1
	}
	var all []string
	for address, process := range must(s.rig.StartRedisCluster(replicas)) {
		one := s.dial(store.Server{URL: "redis://" + address})
		if !failover { // so that a master which is away is not declared failed
			must(one.ConfigSet(s.t.Context(), "cluster-node-timeout", "600000").Result())
		}
		if strings.Contains(one.Info(s.t.Context(), "replication").Val(), "role:master") {
			s.master, s.admin = process, one
		}
		all = append(all, address)
	}
	s.server = store.Server{URL: "redis+cluster://" + strings.Join(all, ",")}
}

// node is what a proxy has of Redis.
type node struct {
	monitor *store.Monitor
	table   *store.Table[string]
}

func (s *site) node() node {
	m := store.NewMonitor(store.Over(must(store.Dial(s.server))), func() time.Duration { return time.Hour }, slog.New(slog.DiscardHandler))
	n := node{m, store.New[string](store.Options{Backend: m, Prefix: "pcscf:t:", Capacity: 1000, Timeout: store.RoundTripLimit})}
	s.t.Cleanup(func() {
		ended, end := context.WithCancel(context.Background())
		end()
		_ = n.table.Close(ended)
		_ = m.Close()
	})
	return n
}

func (n node) put(name string) {
	for i := range keys {
		n.table.Put(fmt.Sprint(name, i), record("v", 0, time.Hour))
	}
}

// count returns how many records a node finds. It fails the test if the node would say that one does not exist.
func (s *site) count(n node, name string) (found int) {
	for i := range keys {
		_, err := n.table.Get(s.t.Context(), fmt.Sprint(name, i))
		if err == nil {
			found++
		} else if errors.Is(err, store.ErrNotFound) && n.monitor.Complete(s.t.Context()) == nil {
			s.t.Fatalf("it denies that there is a %s%d", name, i)
		}
	}
	return found
}

func (s *site) has(n node, name string) {
	s.t.Helper()
	s.until("all the "+name+" records are there", func() bool { return s.count(n, name) == keys })
}

func (s *site) written(n node) {
	s.t.Helper()
	s.until("the backlog is written", func() bool { return n.table.Stats() == store.Stats{Records: n.table.Stats().Records} })
}

func (s *site) configure(settings ...string) {
	for i := 0; i < len(settings); i += 2 {
		must(s.admin.ConfigSet(s.t.Context(), settings[i], settings[i+1]).Result())
	}
}

func (s *site) evict(reader node) {
	s.configure("maxmemory-policy", "volatile-lru")
	s.until("the eviction is noticed", func() bool {
		s.configure("maxmemory", "1", "maxmemory", "0")
		time.Sleep(100 * time.Millisecond)
		return reader.monitor.Losses().Evicted > 0
	})
}

var faults = map[string]func(s *site, writer, reader node){
	"closed connections": func(s *site, _, reader node) {
		var reading sync.WaitGroup
		for range 20 { // so that the pool has many
			reading.Go(func() { s.count(reader, "old") })
		}
		reading.Wait()
		must(s.admin.ClientKillByFilter(s.t.Context(), "TYPE", "normal").Result())
		if found := s.count(reader, "old"); found != keys {
			s.t.Errorf("it finds %d of %d", found, keys)
		}
	},
	"empty return": func(s *site, _, reader node) {
		if s.restart == nil {
			must(s.admin.FlushAll(s.t.Context()).Result())
		} else {
			s.master.Kill()
			s.restart()
		}
		s.has(reader, "old")
		s.until("the loss is counted", func() bool { return reader.monitor.Losses().Emptied > 0 })
		s.until("a node that starts now hears of it", func() bool { return s.node().monitor.Complete(s.t.Context()) != nil })
	},
	"hang": func(s *site, writer, reader node) {
		s.master.Signal(syscall.SIGSTOP)
		defer s.master.Signal(syscall.SIGCONT)
		writer.put("held")
		s.until("it shows as down", func() bool { return writer.table.Stats().Down && reader.table.Stats().Down })
		if s.restart == nil {
			s.until("the other shards serve", func() bool { return s.count(reader, "held") > 0 })
		}
		s.master.Signal(syscall.SIGCONT)
		s.written(writer)
		s.has(reader, "held")
	},
	"hang and failover": func(s *site, _, _ node) { s.master.Signal(syscall.SIGSTOP) },
	"full memory": func(s *site, writer, reader node) {
		s.configure("maxmemory", "1")
		writer.put("held")
		s.until("it shows as down", func() bool { return writer.table.Stats().Down })
		if found := s.count(reader, "held"); found == keys {
			s.t.Error("a full Redis has taken every record")
		}
		s.has(reader, "old")
		s.configure("maxmemory", "0")
		s.written(writer)
		s.has(reader, "held")
	},
	"eviction": func(s *site, _, reader node) {
		s.configure("maxmemory-policy", "volatile-lru", "maxmemory", "1gb")
		s.until("the policy is noticed", func() bool { return reader.monitor.Losses().Evicting })
		s.evict(reader)
	},
}

func TestRecovery(t *testing.T) {
	for topology, build := range map[string]func(*site, bool){"TLS": overTLS, "Sentinel": bySentinel, "Cluster": asCluster} {
		for fault, befall := range faults {
			failover := strings.HasSuffix(fault, "failover")
			if failover && topology == "TLS" {
				continue
			}
			t.Run(topology+"/"+fault, func(t *testing.T) {
				t.Parallel()
				s := &site{t: t, rig: &rig.Rig{Dir: t.TempDir()}}
				t.Cleanup(s.rig.Close)
				build(s, failover)
				writer, reader := s.node(), s.node()
				writer.put("old")
				s.written(writer)
				s.until("a miss is believed", func() bool { return reader.monitor.Complete(t.Context()) == nil })
				befall(s, writer, reader)
				writer.put("new")
				s.written(writer)
				s.has(reader, "new")
				s.has(reader, "old")
			})
		}
	}
}

func TestEvictionIsNoticedWithoutINFO(t *testing.T) {
	t.Parallel()
	s, port := &site{t: t, rig: &rig.Rig{Dir: t.TempDir()}}, rig.Port()
	t.Cleanup(s.rig.Close)
	s.start(rig.RedisCommand(port, "--user", "pcscf", "on", ">secret", "~pcscf:*", "+get", "+set", "+eval"))
	s.server, s.admin = store.Server{URL: "redis://pcscf:secret@" + rig.Local(port)}, s.dial(store.Server{URL: "redis://" + rig.Local(port)})
	n := s.node()
	n.put("old")
	s.written(n)
	// As a full Redis does, this takes what has lain untouched, and spares the markers.
	s.until("the eviction is noticed", func() bool {
		for _, key := range s.admin.Keys(t.Context(), "pcscf:*").Val() {
			if s.admin.TTL(t.Context(), key).Val() > store.MarkerLife {
				s.admin.Del(t.Context(), key)
			}
		}
		return n.monitor.Losses().Evicted > 0
	})
	s.until("the records are written again", func() bool { return len(s.admin.Keys(t.Context(), "pcscf:t:old*").Val()) == keys })
}

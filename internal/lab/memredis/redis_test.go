//go:build peers

package memredis_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestContractOnRedis(t *testing.T) {
	const rights = "~pcscf:* &pcscf:* +select +get +set +eval +multi +exec +zadd +zrange +zremrangebyrank +scan +publish +subscribe"
	for name, start := range map[string]func(*rig.Rig) (url string){
		"one server, with the documented rights": func(r *rig.Rig) string {
			port := rig.Port()
			must(r.StartAndAwait("redis", rig.RedisReady, rig.RedisCommand(port, strings.Fields("--user pcscf on >secret "+rights)...)...))
			return "redis://pcscf:secret@" + rig.Local(port) + "/3"
		},
		"cluster": func(r *rig.Rig) string {
			return "redis+cluster://" + strings.Join(slices.Collect(maps.Keys(must(r.StartRedisCluster(0)))), ",")
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := &rig.Rig{Dir: t.TempDir()}
			defer r.Close()
			backend := store.Over(must(store.Dial(store.Server{URL: start(r)})))
			defer backend.Close()
			for name, test := range contract {
				t.Run(name, func(t *testing.T) { test(t, backend) })
			}
		})
	}
}

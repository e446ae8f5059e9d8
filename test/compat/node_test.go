//go:build peers

package compat

import (
	"fmt"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// It has a peer of each kind, since some series exist only then.
const configuration = `
access: {listen: ["udp://127.0.0.1:%d"]}
core: {listen: ["udp://127.0.0.1:%d"], ecscf: ["sip:%[3]s"], icscf: ["sip:%[3]s"]}
home: {plmns: [001-01]}
rx: {peers: ["tcp://%[4]s"]}
redis: {url: "redis://127.0.0.1:%[5]d"}
admin: {listen: "%[6]s"}
`

// startNode runs an idle node among lab peers, and returns the URL of its admin listener.
func startNode(t *testing.T, r rig.Release) string {
	t.Helper()
	site := &rig.Rig{Dir: t.TempDir()}
	t.Cleanup(site.Close)
	start := func(name, ready string, argv ...string) {
		_, err := site.StartAndAwait(name, ready, argv...)
		check(t, err)
	}
	psap, pcrf, redis, admin := rig.Local(rig.Port()), rig.Local(rig.Port()), rig.Port(), rig.Local(rig.Port())
	file := must(site.Write("pcscf.yaml", fmt.Sprintf(configuration, rig.Port(), rig.Port(), psap, pcrf, redis, admin)))
	start("redis", rig.RedisReady, rig.RedisCommand(redis)...)
	start("pcrf", "serving", r.Binary, "lab", "pcrf", "--listen", "tcp://"+pcrf)
	start("psap", "serving", r.Binary, "lab", "psap", "--listen", "udp://"+psap)
	start("pcscf", `"serving"`, r.Binary, "serve", "--config", file)
	return "http://" + admin
}

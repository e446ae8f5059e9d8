package main

import (
	"fmt"

	"github.com/pcscf/pcscf/internal/rig"
)

// subject is a proxy to measure.
type subject struct {
	name, title string
	start       func(*run) (*rig.Process, error)
}

var subjects = []subject{
	{"kamailio", "Kamailio: bare stateful relay", startKamailio},
	{"full", "pcscf: PCRF and Redis", startFull},
	{"bare", "pcscf: no PCRF, memory store", func(r *run) (*rig.Process, error) { return r.startProxy(rig.Port(), "") }},
}

func startKamailio(r *run) (*rig.Process, error) {
	return r.Start("kamailio", onProxyCPU("kamailio", "-f", "kamailio.cfg", "-l", "udp:"+rig.Local(r.access),
		"-DD", "-E", "-m", "2048", "-M", "16", "-x", "tlsf", "-X", "tlsf", "-Y", r.Dir, "-w", r.Dir)...)
}

func startFull(r *run) (*rig.Process, error) {
	redis, pcrf, admin := rig.Port(), rig.Port(), rig.Port()
	if _, err := r.StartAndAwait("redis", rig.RedisReady, onOtherCPUs(rig.RedisCommand(redis)...)...); err != nil {
		return nil, err
	}
	if _, err := r.StartAndAwait("pcrf", "serving", onOtherCPUs(r.binary, "lab", "pcrf", "--listen", "tcp://"+rig.Local(pcrf))...); err != nil {
		return nil, err
	}
	r.verify = func(completed int) error {
		_, page := rig.Get("http://" + rig.Local(admin) + "/metrics")
		identified := int(rig.Series(page, "pcscf_emergency_identities_total", `source="pcrf"`))
		if identified < completed || rig.Series(page, "pcscf_store_up", `table="mappings"`) != 1 {
			return fmt.Errorf("%d of %d calls were identified, or Redis was down: that is not the full path", identified, completed)
		}
		return nil
	}
	return r.startProxy(admin, fmt.Sprintf("rx: {peers: 'tcp://%s'}\nredis: {url: 'redis://%s'}\n", rig.Local(pcrf), rig.Local(redis)))
}

func (r *run) startProxy(admin int, more string) (*rig.Process, error) {
	config, err := r.Write("pcscf.yaml", fmt.Sprintf(`
access: {listen: ["udp://%[1]s", "tcp://%[1]s"]}
core:   {listen: ["udp://%[2]s", "tcp://%[2]s"], ecscf: ["sip:%[3]s"]}
limits: {exempt: ["127.0.0.0/8"]}
admin:  {listen: "%[4]s"}
`, rig.Local(r.access), rig.Local(rig.Port()), rig.Local(r.ecscf), rig.Local(admin))+more)
	if err != nil {
		return nil, err
	}
	return r.StartAndAwait("pcscf", "serving", onProxyCPU(r.binary, "serve", "--config", config)...)
}

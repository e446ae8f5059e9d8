package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// subject is a proxy to measure.
type subject struct {
	name, title string
	start       func(*bed) (*rig.Process, error)
}

var (
	kamailio = subject{"kamailio", "Kamailio: bare stateful relay", startKamailio}
	full     = subject{"full", "pcscf: PCRF, Redis, call records", startFull}
	bare     = subject{"bare", "pcscf: no PCRF, memory store", func(b *bed) (*rig.Process, error) { return b.startProxy("") }}
)

func startKamailio(b *bed) (*rig.Process, error) {
	return b.rig.Start("kamailio", onProxyCPU("kamailio", "-f", "kamailio.cfg", "-l", "udp:"+rig.Local(b.access),
		"-DD", "-E", "-m", "2048", "-M", "16", "-x", "tlsf", "-X", "tlsf", "-Y", b.rig.Dir, "-w", b.rig.Dir)...)
}

// startPeers starts a PCRF and Redis, and returns their configuration.
func (b *bed) startPeers() (string, error) {
	redis, pcrf := rig.Port(), rig.Port()
	if _, err := b.rig.StartAndAwait("redis", rig.RedisReady, onOtherCPUs(rig.RedisCommand(redis)...)...); err != nil {
		return "", err
	}
	_, err := b.rig.StartAndAwait("pcrf", "serving", onOtherCPUs(b.settings.binary, "lab", "pcrf", "--listen", "tcp://"+rig.Local(pcrf))...)
	return fmt.Sprintf("rx: {peers: 'tcp://%s'}\nredis: {url: 'redis://%s'}\n", rig.Local(pcrf), rig.Local(redis)), err
}

func startFull(b *bed) (*rig.Process, error) {
	peers, err := b.startPeers()
	if err != nil {
		return nil, err
	}
	b.verify = func(completed int) error {
		identified := int(b.series("pcscf_emergency_identities_total", `source="pcrf"`))
		bearers, ended := int(b.series("pcscf_rx_requests_total", "AAR", "success"))-identified, int(b.series("pcscf_rx_requests_total", "STR", "success"))
		records, _ := os.Stat(filepath.Join(b.rig.Dir, "calls.jsonl"))
		// A call that ends within the turn that answers it needs no bearer; the last STRs may be under way.
		if identified < completed || min(bearers, ended) < completed*9/10 || b.series("pcscf_store_up", `table="mappings"`) != 1 || records == nil || b.series("pcscf_call_records_dropped_total") > 0 {
			return fmt.Errorf("of %d calls %d had an identity, %d a bearer and %d an STR, or Redis or the records failed: that is not the full path", completed, identified, bearers, ended)
		}
		return nil
	}
	return b.startProxy(peers + "records: {path: calls.jsonl}\n")
}

func (b *bed) series(name string, labels ...string) float64 {
	_, page := rig.Get("http://" + rig.Local(b.admin) + "/metrics")
	return rig.Series(page, name, labels...)
}

func (b *bed) startProxy(more string, launcher ...string) (*rig.Process, error) {
	config, err := b.rig.Write("pcscf.yaml", fmt.Sprintf(`
access: {listen: ["udp://%[1]s", "tcp://%[1]s"]}
core:   {listen: ["udp://%[2]s", "tcp://%[2]s"], ecscf: ["sip:%[3]s"]}
limits: {exempt: ["127.0.0.0/8"]}
admin:  {listen: "%[4]s"}
`, rig.Local(b.access), rig.Local(rig.Port()), rig.Local(b.ecscf), rig.Local(b.admin))+more)
	if err != nil {
		return nil, err
	}
	return b.rig.StartAndAwait("pcscf", "serving", onProxyCPU(append(launcher, b.settings.binary, "serve", "--config", config)...)...)
}

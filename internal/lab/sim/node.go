package sim

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/lab/memredis"
)

const (
	nodeDomain         = "pcscf.test"
	registrationExpiry = 2 * time.Minute
)

// life is one run of a node, from its start to its death.
type life struct {
	w       *world
	host    int
	name    string
	node    Node // nil until it has started
	sockets *Sockets
	redis   *memredis.Conn
	over    chan struct{} // closed when it has ended

	serving  span
	draining bool
	killed   bool
	reloads  int
	records  []byte // as its file held them when it ended
}

func nodeName(host int) string { return string(rune('A' + host)) }

func (w *world) boot(host int) {
	l := &life{w: w, host: host, name: nodeName(host), redis: w.redis.Connect(), over: make(chan struct{}), serving: span{forever, forever}}
	for _, earlier := range w.facts.lives {
		if earlier.host == host {
			l.name += "'"
		}
	}
	l.sockets = newSockets(l)
	w.nodes[host], w.facts.lives = l, append(w.facts.lives, l)
	machine := Machine{Config: l.config(), Logs: l, Sockets: l.sockets, Redis: l.redis, DialPCRF: l.dialPCRF}
	w.running.Go(func() {
		node, err := w.start(machine)
		if err != nil {
			panic(fmt.Sprintf("the simulator's configuration does not start a node: %v", err))
		}
		w.post(l.name, func() {
			w.noteText("node " + l.name + " serves")
			l.node, l.serving.from = node, w.now()
		})
	})
}

// config gives every node the same addresses, as behind a load balancer. Each reload reverses the E-CSCFs.
func (l *life) config() []byte {
	setup := l.w.setup
	var ecscfs []string
	for _, e := range l.w.ecscfs {
		ecscfs = append(ecscfs, "sip:"+e.agent.listener().String())
	}
	if l.reloads%2 == 1 {
		slices.Reverse(ecscfs)
	}
	var icscf, redis string
	if setup.Home {
		icscf = "sip:" + l.w.registrar.agent.listener().String()
	}
	if setup.Redis {
		redis = "redis://127.0.0.1"
	}
	return fmt.Appendf(nil, `
node: {domain: %s, secret: the secret of the simulator}
core: {trusted: %s, ecscf: %q, icscf: [%s], timer_c: 181s}
home: {plmns: 001-01}
emergency: {anonymous: %t, registration_expiry: %s}
callback: {ttl: %s}
rx: {peers: "tcp://pcrf.test", origin_host: %s}
redis: {url: %q}
records: {path: %q}
log: {level: error}
`, nodeDomain, trustedCore, strings.Join(ecscfs, ","), icscf, setup.Anonymous, registrationExpiry, setup.CallbackTTL, l.originHost(), redis, l.recordsPath())
}

func (l *life) originHost() string { return fmt.Sprintf("pcscf-%d.lab.test", l.host) }

func (l *life) recordsPath() string { return filepath.Join(l.w.folder, l.name+".jsonl") }

func (l *life) alive() bool { return l.serving.to == forever }

// ready reports whether a load balancer would choose it.
func (l *life) ready() bool { return l != nil && l.node != nil && l.alive() && !l.draining }

// Write takes the node's log, which is read for panics alone.
func (l *life) Write(lines []byte) (int, error) {
	if bytes.Contains(lines, []byte("panic")) {
		text := string(lines)
		l.w.post(l.name, func() { l.w.broke(nodePanicked, "", "%s", text) })
	}
	return len(lines), nil
}

func (l *life) suffer(step Step) {
	w := l.w
	switch step.Action {
	case NodeKilled:
		l.kill()
		w.after(step.For, func() { w.boot(l.host) })
	case NodeDrained:
		l.draining = true
		w.running.Go(func() {
			l.node.Drain()
			l.node.Close()
			w.post(l.name+"~", func() { // after its last messages
				w.noteText("node " + l.name + " has stopped")
				l.end()
				w.after(step.For, func() { w.boot(l.host) })
			})
		})
	case NodeReloaded:
		l.reloads++
		err := l.node.Reload(l.config())
		if err != nil {
			w.broke(reloadRefused, "", "%v", err)
		}
	}
}

// kill is kill -9. The node is closed to free its goroutines, but nothing more of its gets out.
func (l *life) kill() {
	l.killed = true
	l.end()
	l.w.running.Go(l.node.Close)
}

func (l *life) end() {
	l.serving.to = l.w.now()
	l.records, _ = os.ReadFile(l.recordsPath()) // there is no file until the first record
	close(l.over)
	l.redis.Kill()
	l.sockets.dropAll()
	l.w.pcrf.dropLinks(l)
}

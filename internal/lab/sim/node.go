package sim

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/lab/memredis"
)

// life is one run of a node, from its start to its death.
type life struct {
	w       *world
	host    int
	name    string
	node    Node // nil until it has started
	sockets *Sockets
	redis   *memredis.Conn
	kernel  *kernel
	over    chan struct{} // closed when it has ended

	booted   time.Duration
	serving  span
	draining bool
	killed   bool
	reloads  int
	records  []byte // as its file held them when it ended
}

func nodeName(host int) string { return string(rune('A' + host)) }

func (w *world) boot(host int) {
	l := &life{w: w, host: host, name: nodeName(host), redis: w.redis.Connect(), over: make(chan struct{}), booted: w.now(), serving: span{forever, forever}}
	for _, earlier := range w.facts.lives {
		if earlier.host == host {
			l.name += "'"
		}
	}
	l.sockets, l.kernel = newSockets(l), &kernel{life: l, installed: map[netip.AddrPort]ipsec.Association{}, lives: map[secagree.End]kernelLife{}}
	w.nodes[host], w.facts.lives = l, append(w.facts.lives, l)
	machine := Machine{Config: l.config(), Logs: l, Sockets: l.sockets, Redis: skew(l.redis, w.clockOf(host)), DNS: w.dns.zone.Client(), Kernel: l.kernel, DialPCRF: l.dialPCRF, ConnectPCF: l.connectPCF}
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
				if n := l.kernel.size(); n > 0 && !w.setup.Redis { // else they are for the next run, and the kernel ends them
					w.broke(associationLeft, "", "%s has stopped with %d", l.name, n)
				}
				w.after(step.For, func() { w.boot(l.host) })
			})
		})
	case NodeCutOff:
		cut := l.redis.SetDown
		if w.dice.nth(step.ID).oneIn(2) {
			cut = l.redis.SetHung
		}
		cut(true)
		w.after(step.For, func() {
			w.noteText("node " + l.name + " has Redis again")
			cut(false)
		})
	case NodeReloaded:
		if w.unresolved(w.now(), l) { // it would wait for DNS, and then refuse
			return
		}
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
	for _, p := range l.w.pcrfs {
		p.dropLinks(l)
	}
	// A real phone finds this out by a timeout.
	for _, s := range l.w.subscribers {
		if p := s.phone; p != nil && p.protection != nil && p.protection.life == l {
			p.unprotect()
		}
	}
}

package sim

import (
	"cmp"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// As the real transport layer has them.
const (
	refusalMemory  = 30 * time.Second
	unacknowledged = 8 * time.Second
)

// Sockets stands in for a node's transport layer. Its exported methods are the node's to call.
type Sockets struct {
	life *life

	mu          sync.Mutex
	handler     transport.Handler
	connections map[netip.AddrPort]*connection
	refused     map[netip.AddrPort]time.Time
}

func newSockets(l *life) *Sockets {
	return &Sockets{life: l, connections: map[netip.AddrPort]*connection{}, refused: map[netip.AddrPort]time.Time{}}
}

// Configure does nothing: the limits on connections are not simulated.
func (*Sockets) Configure(transport.Settings) {}

// Flush does nothing, since nothing is held back.
func (*Sockets) Flush() {}

// NewWriter returns the sockets themselves.
func (s *Sockets) NewWriter() transport.Writer { return s }

// Serve sets who gets what arrives.
func (s *Sockets) Serve(handler transport.Handler) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handler = handler
}

// Close stops arrivals.
func (s *Sockets) Close() { s.Serve(nil) }

// Holds reports whether a flow has a connection.
func (s *Sockets) Holds(f transport.Flow) bool { return s.connection(f) != nil }

// Reach says what is known of a peer's TCP.
func (s *Sockets) Reach(f transport.Flow) transport.Reach {
	if s.Holds(f) {
		return transport.Connected
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if at, ok := s.refused[f.Listener()]; ok && time.Since(at) < refusalMemory {
		return transport.Refused
	}
	return transport.Untried
}

// Connect opens a connection, and calls done when that has worked or failed, or when wait has passed.
func (s *Sockets) Connect(f transport.Flow, wait time.Duration, done func()) {
	s.life.w.post(s.life.name, func() { s.dial(f, wait, func(*connection) { done() }) })
}

// Send puts a message on the wire.
func (s *Sockets) Send(to transport.Flow, data []byte, watcher transport.Watcher) {
	w, m := s.life.w, parse(string(data))
	var spi uint32
	if to.Protected {
		spi = s.life.kernel.find(to.Remote).Phone.SPIClient
	}
	w.post(s.life.name+" "+m.story()+" "+to.Remote.String(), func() {
		if !s.life.alive() {
			return
		}
		p := packet{sip: m, life: s.life, left: w.now(), spi: spi}
		w.leftNode(p, to.Listener())
		if to.Reliable() {
			s.sendStream(p, to, watcher)
		} else {
			w.datagramFromNode(p, to)
		}
	})
}

func (s *Sockets) connection(f transport.Flow) *connection {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := cmp.Or(s.connections[f.Remote], s.connections[f.Listener()])
	if c == nil || (c.agent.stream() == transport.TLS) != (f.Protocol == transport.TLS) {
		return nil
	}
	return c
}

func (s *Sockets) currentHandler() transport.Handler {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.life.alive() {
		return nil
	}
	return s.handler
}

// receive gives the node a message, and reports whether it was there to take it.
func (s *Sockets) receive(m *sip, from transport.Flow) bool {
	handler := s.currentHandler()
	if handler == nil {
		return false
	}
	data := []byte(m.text)
	if handler.Admit(from, data) {
		parsed, err := message.Parse(data)
		handler.Receive(from, parsed, err)
	}
	return true
}

func (s *Sockets) sendStream(p packet, to transport.Flow, watcher transport.Watcher) {
	if c := s.connection(to); c != nil {
		c.fromNode(p, to, watcher)
		return
	}
	s.dial(to, unacknowledged, func(c *connection) {
		switch {
		case c != nil:
			c.fromNode(p, to, watcher)
		case watcher != nil:
			watcher.SendFailed()
		case !p.sip.isRequest() && to.Side == transport.Access && to.Protocol != transport.TLS:
			s.life.w.datagramFromNode(p, to)
		}
	})
}

// dial gives then a connection, or nil. The handshake takes a fixed time, which keeps the waiting messages in order.
func (s *Sockets) dial(to transport.Flow, wait time.Duration, then func(*connection)) {
	const handshake = 3 * time.Millisecond
	w, listener := s.life.w, to.Listener()
	finish := func(c *connection) {
		s.mu.Lock()
		delete(s.refused, listener)
		if c == nil {
			s.refused[listener] = time.Now()
		}
		s.mu.Unlock()
		if s.life.alive() {
			then(c)
		}
	}
	w.after(handshake, func() {
		a := w.agentAt(listener.Addr())
		switch c := s.connection(to); {
		case c != nil:
			finish(c)
		case to.Protocol == transport.TLS: // a node never dials a phone so
			finish(nil)
		case a == nil || a.trouble == ECSCFSilent:
			w.after(wait-handshake, func() { finish(nil) })
		case !a.listensOnTCP || !a.listensAt(listener) || !s.life.alive():
			finish(nil)
		default:
			finish(s.accept(a, listener))
		}
	})
}

func (s *Sockets) accept(a *agent, remote netip.AddrPort) *connection {
	c := &connection{sockets: s, agent: a, remote: remote}
	a.connections = append(a.connections, c)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.connections[remote] = c
	return c
}

func (s *Sockets) dropAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.connections {
		c.closedByNode = true
		if c.agent.tethered() && c.agent.own == c {
			c.agent.phone.leavePlace()
		}
	}
	clear(s.connections)
}

// connection is one of TCP or TLS. Each direction keeps its order and loses nothing.
type connection struct {
	sockets  *Sockets
	agent    *agent
	remote   netip.AddrPort
	watchers []transport.Watcher
	up, down time.Duration // when the last message in each direction arrives

	closedByNode, closedByAgent bool
}

func (c *connection) usable() bool { return c != nil && !c.closedByNode && !c.closedByAgent }

func (c *connection) toNode(m *sip) {
	w := c.agent.w
	c.up = max(c.up, w.now()+w.latency(w.roll(c.agent.name, "up", m)))
	w.after(c.up-w.now(), func() {
		if !c.closedByNode {
			w.arriveAtNode(m, c.agent, c.sockets.life, c.agent.flowFrom(c.agent.stream(), c.remote, false))
		}
	})
}

func (c *connection) fromNode(p packet, to transport.Flow, watcher transport.Watcher) {
	w, a := c.agent.w, c.agent
	if watcher != nil {
		c.watchers = append(slices.DeleteFunc(c.watchers, func(old transport.Watcher) bool { return !old.Waiting() }), watcher)
	}
	undelivered := func() {
		c.reset()
		if !p.sip.isRequest() && p.life.alive() { // RFC 3261 18.2.2
			c.sockets.sendStream(p, to, nil)
		}
	}
	c.down = max(c.down, w.now()+w.latency(w.roll(a.name, "down", p.sip)))
	w.after(c.down-w.now(), func() {
		switch {
		case w.agentAt(c.remote.Addr()) == nil || a.trouble == ECSCFSilent:
			c.closedByAgent = true // what follows a gap cannot be read
			w.noteMessage(p.life, a.name, p.sip, outward, "lost")
			w.after(unacknowledged, undelivered)
		case a.gone || c.closedByAgent:
			w.noteMessage(p.life, a.name, p.sip, outward, "reset")
			undelivered()
		case a.trouble == ECSCFHangs:
			w.noteMessage(p.life, a.name, p.sip, outward, "unread")
		default:
			p.connection = c
			a.arrive(p)
		}
	})
}

// hangUp closes the agent's end. The node hears of it after what was sent before.
func (c *connection) hangUp() {
	w := c.agent.w
	c.closedByAgent = true
	w.after(max(c.up-w.now(), 0)+time.Millisecond, c.reset)
}

// reset ends the connection at the node, where the requests that wait on it fail.
func (c *connection) reset() {
	if c.closedByNode {
		return
	}
	c.closedByNode = true
	s := c.sockets
	s.mu.Lock()
	if s.connections[c.remote] == c {
		delete(s.connections, c.remote)
	}
	s.mu.Unlock()
	for _, watcher := range c.watchers {
		if watcher.Waiting() {
			watcher.SendFailed()
		}
	}
}

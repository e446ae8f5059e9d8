package transport

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	dialTimeout = 2 * time.Second
	// How long a peer that took no connection is believed to take none.
	refusalMemory = 30 * time.Second
)

var errTooManyConnections = errors.New("limits.connections is reached")

type tcpListener struct {
	Endpoint
	*net.TCPListener
}

type peer struct {
	side Side
	addr netip.AddrPort
}

// streams is the table of TCP connections, accepted and dialled.
type streams struct {
	mu      sync.Mutex
	byPeer  map[peer]*stream
	all     map[*stream]struct{}
	count   [2]int // by side
	refused map[peer]time.Time
	closed  bool
}

func (t *streams) init() {
	t.byPeer, t.all, t.refused = map[peer]*stream{}, map[*stream]struct{}{}, map[peer]time.Time{}
}

// find returns the flow's own connection, else one to where the peer listens. t.mu is held.
func (t *streams) find(f Flow) *stream {
	if s := t.byPeer[peer{f.Side, f.Remote}]; s != nil {
		return s
	}
	return t.byPeer[peer{f.Side, f.Listener()}]
}

// add enters a connection and starts run, if there is room. t.mu is held.
func (l *Layer) add(f Flow, limit int, run func(*stream)) *stream {
	t := &l.streams
	if t.closed || t.count[f.Side] >= limit {
		return nil
	}
	s := &stream{layer: l, flow: f, ready: make(chan struct{})}
	t.byPeer[peer{f.Side, f.Remote}], t.all[s] = s, struct{}{}
	t.count[f.Side]++
	l.running.Go(func() { run(s) })
	return s
}

// remove stops new messages from choosing s.
func (t *streams) remove(s *stream) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if key := (peer{s.flow.Side, s.flow.Remote}); t.byPeer[key] == s {
		delete(t.byPeer, key)
	}
	if _, ok := t.all[s]; ok {
		delete(t.all, s)
		t.count[s.flow.Side]--
	}
}

func (t *streams) closeAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	for s := range t.all {
		s.interrupt()
	}
}

func (l *Layer) accept(listener tcpListener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			if l.retry(listener.Side, err) {
				continue
			}
			return
		}
		flow := Flow{Side: listener.Side, Protocol: TCP, Local: addrPort(conn.LocalAddr()), Remote: addrPort(conn.RemoteAddr())}
		l.streams.mu.Lock()
		s := l.add(flow, l.limits.Connections, func(s *stream) { s.serve(conn) })
		l.streams.mu.Unlock()
		if s == nil {
			_ = conn.Close()
			l.handler.Fault(flow.Side, TooManyConnections, errTooManyConnections)
		}
	}
}

// stream returns a connection for the flow, which may still be dialling.
func (l *Layer) stream(f Flow) *stream {
	l.streams.mu.Lock()
	defer l.streams.mu.Unlock()
	if s := l.streams.find(f); s != nil {
		return s
	}
	f.Remote, f.Listens = f.Listener(), 0
	// Accepted connections must not use up the room for a callback.
	return l.add(f, 2*l.limits.Connections, l.dial)
}

func (l *Layer) dial(s *stream) {
	dialer := net.Dialer{Timeout: dialTimeout}
	conn, err := dialer.DialTCP(l.ctx, "tcp", netip.AddrPortFrom(s.flow.Local.Addr(), 0), s.flow.Remote)
	if s.flow.Side == Core {
		l.streams.remember(peer{Core, s.flow.Remote}, err != nil)
	}
	if err != nil {
		s.end(err)
		close(s.ready)
		return
	}
	s.serve(conn)
}

func (t *streams) remember(p peer, refused bool) {
	const remembered = 1024
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.refused) >= remembered {
		clear(t.refused)
	}
	if delete(t.refused, p); refused {
		t.refused[p] = time.Now()
	}
}

func (l *Layer) sendStream(to Flow, data []byte, watcher Watcher) {
	err := errTooManyConnections
	// A second try finds a new connection if the first had just ended.
	for range 2 {
		if s := l.stream(to); s != nil {
			if err = s.send(data, watcher); !errors.Is(err, net.ErrClosed) {
				break
			}
		}
	}
	if err != nil {
		l.failed(to.Side, watcher, err)
	}
}

// Reach is what is known of a peer's TCP.
type Reach uint8

// The answers of Layer.Reach.
const (
	Untried Reach = iota
	Connected
	Refused
)

// Reach says whether the flow has a connection, or lately failed to get one.
func (l *Layer) Reach(f Flow) Reach {
	l.streams.mu.Lock()
	defer l.streams.mu.Unlock()
	if s := l.streams.find(f); s != nil && s.connected() {
		return Connected
	}
	if at, ok := l.streams.refused[peer{f.Side, f.Listener()}]; ok && time.Since(at) < refusalMemory {
		return Refused
	}
	return Untried
}

// Connect opens a connection for the flow. It calls done on another goroutine
// when that has worked or failed, or when wait has passed.
func (l *Layer) Connect(f Flow, wait time.Duration, done func()) {
	s := l.stream(f)
	go func() {
		defer done()
		if s == nil {
			return
		}
		select {
		case <-s.ready:
		case <-time.After(wait):
			l.streams.remember(peer{f.Side, f.Listener()}, true)
		}
	}()
}

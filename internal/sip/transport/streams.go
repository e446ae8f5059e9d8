package transport

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/sockio"
)

const (
	dialTimeout = 2 * time.Second
	// How long a peer that took no connection is believed to take none.
	refusalMemory = 30 * time.Second
)

var (
	errTooManyConnections = errors.New("limits.connections is reached")
	errSourceConnections  = errors.New("limits.source_connections is reached: the source's oldest is closed")
	errPhoneGone          = errors.New("the phone has closed its TLS connection")
)

type tcpListener struct {
	Endpoint
	*net.TCPListener
}

// peer names a connection. What was sent for TLS or IPsec never takes one without.
type peer struct {
	addr          netip.AddrPort
	side          Side
	protocol      Protocol
	protectedPort uint16
}

func (f Flow) peer() peer {
	p := peer{addr: f.Remote, side: f.Side, protocol: f.Protocol}
	if f.Protected {
		p.protectedPort = f.Local.Port()
	}
	return p
}

// dialled returns the flow of a new connection.
func (f Flow) dialled() Flow {
	if f.Remote, f.Listens = f.Listener(), 0; f.DialFrom != 0 {
		f.Local = netip.AddrPortFrom(f.Local.Addr(), f.DialFrom)
	}
	return f
}

// streams is the table of TCP connections, accepted and dialled.
type streams struct {
	mu      sync.Mutex
	byPeer  map[peer]*stream
	all     map[*stream]struct{}
	byPhone map[identity.Phone][]*stream // oldest first
	count   [2]int                       // by side
	refused map[peer]time.Time
	closed  bool
}

func (t *streams) init() {
	t.byPeer, t.all, t.refused = map[peer]*stream{}, map[*stream]struct{}{}, map[peer]time.Time{}
	t.byPhone = map[identity.Phone][]*stream{}
}

// find returns the flow's own connection, else one to where the peer listens. t.mu is held.
func (t *streams) find(f Flow) *stream {
	if s := t.byPeer[f.peer()]; s != nil {
		return s
	}
	return t.byPeer[f.dialled().peer()]
}

// add enters a connection and starts run, if there is room. t.mu is held.
func (l *Layer) add(f Flow, limit int, run func(*stream)) *stream {
	t := &l.streams
	if t.closed || t.count[f.Side] >= limit {
		return nil
	}
	s := &stream{layer: l, flow: f, ready: make(chan struct{})}
	s.heard.Store(time.Now().UnixNano())
	t.byPeer[f.peer()], t.all[s] = s, struct{}{}
	t.count[f.Side]++
	l.running.Go(func() { run(s) })
	return s
}

// remove stops new messages from choosing s.
func (t *streams) remove(s *stream) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if key := s.flow.peer(); t.byPeer[key] == s {
		delete(t.byPeer, key)
	}
	if _, ok := t.all[s]; ok {
		delete(t.all, s)
		t.count[s.flow.Side]--
	}
	phone := identity.PhoneAt(s.flow.Remote.Addr())
	if t.byPhone[phone] = slices.DeleteFunc(t.byPhone[phone], func(o *stream) bool { return o == s }); len(t.byPhone[phone]) == 0 {
		delete(t.byPhone, phone)
	}
}

// surplus counts s against its phone, and returns the connection that must make room for it, or nil.
// The newest stays, since it may be the one with the emergency call. t.mu is held.
func (t *streams) surplus(s *stream, limit int) (oldest *stream) {
	phone := identity.PhoneAt(s.flow.Remote.Addr())
	held := t.byPhone[phone]
	if held = append(held, s); len(held) > limit {
		oldest, held = held[0], held[1:]
	}
	t.byPhone[phone] = held
	return oldest
}

// idlest returns a long-silent connection that can make room for a new one, if the side is full. t.mu is held.
func (t *streams) idlest(side Side, limit int) (idlest *stream) {
	const sample, silence = 64, 10 * time.Second
	if t.count[side] < limit {
		return nil
	}
	before, seen := time.Now().Add(-silence).UnixNano(), 0
	for s := range t.all { // in random order
		if heard := s.heard.Load(); s.flow.Side == side && heard < before {
			idlest, before = s, heard
		}
		if seen++; seen == sample {
			break
		}
	}
	return idlest
}

// sending reports whether any connection has yet to write what it was given.
func (t *streams) sending() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for s := range t.all {
		if s.sending() {
			return true
		}
	}
	return false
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
		conn, err := listener.AcceptTCP()
		if err != nil {
			if l.retry(listener.Side, err) {
				continue
			}
			return
		}
		l.take(conn, Flow{
			Side: listener.Side, Protocol: listener.Protocol, Protected: listener.Protected,
			Local: addrPort(conn.LocalAddr()), Remote: addrPort(conn.RemoteAddr()),
		})
	}
}

func (l *Layer) take(conn *net.TCPConn, flow Flow) {
	settings := l.settings.Load()
	var oldest *stream
	l.streams.mu.Lock()
	limit, idlest := settings.Connections, l.streams.idlest(flow.Side, settings.Connections)
	if idlest != nil {
		limit++
	}
	s := l.add(flow, limit, func(s *stream) { s.serve(conn, false) })
	if s != nil && flow.Side == Access && settings.SourceConnections != nil {
		if limit := settings.SourceConnections(flow.Remote.Addr()); limit > 0 {
			oldest = l.streams.surplus(s, limit)
		}
	}
	l.streams.mu.Unlock()
	if idlest != nil {
		l.streams.remove(idlest)
		idlest.interrupt()
		l.handler.Fault(flow.Side, TooManyConnections, errTooManyConnections)
	}
	switch {
	case s == nil:
		_ = conn.Close()
		l.handler.Fault(flow.Side, TooManyConnections, errTooManyConnections)
	case oldest != nil:
		oldest.interrupt()
		l.handler.Fault(flow.Side, TooManyConnections, errSourceConnections)
	}
}

// stream returns a connection for the flow, which may still be dialling.
func (l *Layer) stream(f Flow) (*stream, error) {
	l.streams.mu.Lock()
	defer l.streams.mu.Unlock()
	if s := l.streams.find(f); s != nil {
		return s, nil
	}
	if f.Side == Access && f.Protocol == TLS {
		return nil, errPhoneGone // phones have no certificate to be a server with
	}
	// Accepted connections must not use up the room for a callback.
	if s := l.add(f.dialled(), 2*l.settings.Load().Connections, l.dial); s != nil {
		return s, nil
	}
	return nil, errTooManyConnections
}

func (l *Layer) dial(s *stream) {
	dialer := net.Dialer{Timeout: dialTimeout}
	if s.flow.DialFrom != 0 {
		dialer.Control = sockio.ShareAddress
	}
	conn, err := dialer.DialTCP(l.ctx, "tcp", netip.AddrPortFrom(s.flow.Local.Addr(), s.flow.DialFrom), s.flow.Remote)
	if s.flow.Side == Core {
		l.streams.remember(s.flow.peer(), err != nil)
	}
	if err != nil {
		s.end(err)
		close(s.ready)
		return
	}
	s.serve(conn, true)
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
	var err error
	// A second try finds a new connection if the first had just ended.
	for range 2 {
		var s *stream
		if s, err = l.stream(to); err == nil {
			err = s.send(data, watcher)
		}
		if !errors.Is(err, net.ErrClosed) {
			break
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
	if at, ok := l.streams.refused[f.dialled().peer()]; ok && time.Since(at) < refusalMemory {
		return Refused
	}
	return Untried
}

// Holds reports whether a response for the flow would be sent on a connection that is open.
func (l *Layer) Holds(f Flow) bool {
	l.streams.mu.Lock()
	defer l.streams.mu.Unlock()
	s := l.streams.find(f)
	return s != nil && s.connected()
}

// Connect opens a connection for the flow. It calls done on another goroutine
// when that has worked or failed, or when wait has passed.
func (l *Layer) Connect(f Flow, wait time.Duration, done func()) {
	s, _ := l.stream(f)
	go func() {
		defer done()
		if s == nil {
			return
		}
		select {
		case <-s.ready:
		case <-time.After(wait):
			l.streams.remember(f.dialled().peer(), true)
		}
	}()
}

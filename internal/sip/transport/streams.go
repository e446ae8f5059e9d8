package transport

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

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
	f.Remote, f.Listens = f.Listener(), 0
	if f.DialFrom != 0 {
		f.Local = netip.AddrPortFrom(f.Local.Addr(), f.DialFrom)
	}
	return f
}

// streams is the table of TCP connections, accepted and dialled.
type streams struct {
	mu         sync.Mutex
	byPeer     map[peer]*stream   // the newest
	halfClosed map[peer][]*stream // oldest first; a newer one may have their place in byPeer
	all        map[*stream]struct{}
	byPhone    map[identity.Phone][]*stream // oldest first
	count      [2]int                       // by side
	refused    map[peer]time.Time
	closed     bool
}

func (t *streams) init() {
	t.byPeer, t.all, t.refused = map[peer]*stream{}, map[*stream]struct{}{}, map[peer]time.Time{}
	t.byPhone, t.halfClosed = map[identity.Phone][]*stream{}, map[peer][]*stream{}
}

// forRequest returns the flow's own connection, else one to where the peer listens, else nil. t.mu is held.
func (t *streams) forRequest(f Flow) *stream {
	if s := t.byPeer[f.peer()]; s.in(duplex) {
		return s
	}
	if s := t.byPeer[f.dialled().peer()]; s.in(duplex) {
		return s
	}
	return nil
}

// forResponse is like forRequest, but the flow's own connection may be half-closed. t.mu is held.
func (t *streams) forResponse(f Flow) *stream {
	if s := t.byPeer[f.peer()]; s.in(duplex) {
		return s
	}
	for _, s := range slices.Backward(t.halfClosed[f.peer()]) {
		if s.in(halfClosed) {
			return s
		}
	}
	return t.forRequest(f)
}

// choose returns the connection for a message, or nil. t.mu is held.
func (t *streams) choose(o outgoing) *stream {
	if !o.isResponse() {
		return t.forRequest(o.to)
	}
	usual := t.forResponse(o.to)
	// Where one address has several connections, the request decides.
	for _, s := range t.halfClosed[o.to.peer()] {
		if s != usual && s.owes(o) {
			return s
		}
	}
	return usual
}

// addHalfClosed lets responses find s when requests no longer do.
func (t *streams) addHalfClosed(s *stream) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, ok := t.all[s]; ok {
		key := s.flow.peer()
		t.halfClosed[key] = append(t.halfClosed[key], s)
	}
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
	unlist(t.halfClosed, s.flow.peer(), s)
	unlist(t.byPhone, identity.PhoneAt(s.flow.Remote.Addr()), s)
}

func unlist[K comparable](lists map[K][]*stream, key K, s *stream) {
	lists[key] = slices.DeleteFunc(lists[key], func(o *stream) bool { return o == s })
	if len(lists[key]) == 0 {
		delete(lists, key)
	}
}

// surplus counts s against its phone, and returns the connection that must make room for it, or nil.
// The newest stays, since it may be the one with the emergency call. t.mu is held.
func (t *streams) surplus(s *stream, limit int) (oldest *stream) {
	phone := identity.PhoneAt(s.flow.Remote.Addr())
	held := t.byPhone[phone]
	held = append(held, s)
	if len(held) > limit {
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
		seen++
		if seen == sample {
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

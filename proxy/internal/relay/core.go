package relay

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/replica"
	"github.com/pcscf/pcscf/proxy/internal/shard"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// streamMemory is how long a peer whose TCP hung gets its large requests by UDP, unless a probe finds it well sooner.
const streamMemory = 30 * time.Second

// Core is the next hops in the core and their health, by transport. It is safe for concurrent use.
type Core struct {
	network  *wire.Network
	resolver *nexthop.Resolver
	pool     *shard.Pool
	metrics  *metrics.Set
	log      *slog.Logger
	streams  streamHealth
	claims   claims
	disabled atomic.Pointer[[]string] // the names of the peers that are out of service
}

// NewCore returns the core as the shards of a pool see it.
func NewCore(pool *shard.Pool, network *wire.Network, resolver *nexthop.Resolver, replicas *replica.Link, log *slog.Logger) *Core {
	c := &Core{network: network, resolver: resolver, pool: pool, metrics: network.Metrics, log: log}
	c.claims.join(replicas)
	return c
}

// HopsTo returns the ways to the targets, the healthy first. The others come
// last, not never: a belief about health is no reason to give up on an emergency call.
func (c *Core) HopsTo(targets ...*Target) []Hop {
	var healthy, others, disabled []Hop
	for _, t := range targets {
		for _, next := range c.resolver.Hops(t.Next) {
			h, ok := c.HopTo(next.Protocol, next.Addr, netip.AddrPort{})
			h.Target, h.Health = t, next
			switch {
			case !ok:
			case c.IsDisabled(t.Next.URI):
				h.Disabled = true
				disabled = append(disabled, h)
			case next.Healthy():
				healthy = append(healthy, h)
			default:
				others = append(others, h)
			}
		}
	}
	return append(append(healthy, others...), disabled...)
}

// Disable names the peers that are out of service. They come after all others.
func (c *Core) Disable(names []string) { c.disabled.Store(&names) }

// Disabled returns those names.
func (c *Core) Disabled() []string {
	if names := c.disabled.Load(); names != nil {
		return *names
	}
	return nil
}

// IsDisabled reports whether a name is among them.
func (c *Core) IsDisabled(name string) bool { return slices.Contains(c.Disabled(), name) }

// HopTo returns the way to an address, by the listener at local if there is one.
func (c *Core) HopTo(protocol transport.Protocol, addr, local netip.AddrPort) (Hop, bool) {
	flow, ok := c.network.Routes.To(transport.Core, protocol, addr, local)
	return Hop{Flow: flow, Pinned: protocol != transport.Unpinned}, ok
}

func (c *Core) answered(h Hop) {
	if h.Health != nil && h.Health.Answered() {
		c.noteChange(h, "")
	}
}

// failedRequest marks a probed hop as down. Nothing would clear the mark of any other.
func (c *Core) failedRequest(h Hop, cause error) {
	if !h.hasHealth() || !h.Health.FailedCall() {
		return
	}
	c.noteChange(h, "an emergency request: "+FailureText(cause))
	if errors.Is(cause, ErrUnreachable) {
		c.doubt(h)
	}
}

// doubt has every call that rings at a hop check whether it still does.
func (c *Core) doubt(h Hop) {
	for _, s := range c.pool.Shards() {
		s.Post(func() { s.Transactions.Doubt(h.Flow.Remote) })
	}
}

// noteChange is for a hop that has gone down for a cause, or with "" come up.
func (c *Core) noteChange(h Hop, cause string) {
	h.Health.Explain(cause)
	if role := cmp.Or(h.Target.Role, "a next hop"); cause == "" {
		c.log.Info(role+" is up", "uri", h.Target.Next.URI, "address", h.Flow.Remote)
	} else {
		c.log.Warn(role+" is down", "uri", h.Target.Next.URI, "address", h.Flow.Remote, "cause", cause)
	}
}

// FailureText is FailureOf for people.
func FailureText(cause error) string {
	switch {
	case errors.Is(cause, ErrUnreachable):
		return "nothing listens there, or there is no route"
	case cause != nil:
		return "no answer"
	}
	return "refused"
}

// streamHealth has the peers that listen on UDP, and whose TCP takes a connection but answers nothing.
type streamHealth struct {
	mu    sync.Mutex
	until map[netip.AddrPort]time.Time
}

func (s *streamHealth) hung(peer netip.AddrPort, memory time.Duration) {
	const remembered = 1024
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.until == nil || len(s.until) >= remembered {
		s.until = map[netip.AddrPort]time.Time{}
	}
	s.until[peer] = time.Now().Add(memory)
}

func (s *streamHealth) works(peer netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.until, peer)
}

func (s *streamHealth) isHung(peer netip.AddrPort) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	until, known := s.until[peer]
	return known && time.Now().Before(until)
}

// lookUpWait is how long a request within a dialog waits for the first look-up of the name in its route.
const lookUpWait = 500 * time.Millisecond

// WhenRouteIsKnown goes on once the name in a request's first Route, if it has one, has been looked up. The hop that the dialog began with may be gone.
func (f *Forwarder) WhenRouteIsKnown(r *Relay, then func()) {
	resolver := f.core.resolver
	next, err := nexthop.ParseTarget(strings.Clone(message.ParseAddress(r.Request().First(message.Route)).URI))
	if _, literal := next.Addr(); err != nil || literal || len(resolver.Hops(next)) > 0 {
		then()
		return
	}
	lookUp := func(ctx context.Context) (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, lookUpWait)
		defer cancel()
		resolver.Await(ctx, next)
		return struct{}{}, nil
	}
	Await(r, lookUp, func(struct{}, error) { then() })
}

// hopsByRoute follows a request's route set into the core. An entry whose name has yet to
// resolve, or that no listener can reach, is left to the hop that the dialog began with.
func (c *Core) hopsByRoute(req *message.Message, began Hop) []Hop {
	text := req.URI
	if route := req.First(message.Route); route != "" {
		text = message.ParseAddress(route).URI
		if !message.URIOf(route).Params.Has("lr") { // a strict router: RFC 3261 16.6 step 6
			req.Pop(message.Route)
			req.Add(message.Route, "<"+req.URI+">")
			req.URI = text
		}
	}
	next, err := nexthop.ParseTarget(text)
	addr, literal := next.Addr()
	flow, hasOwn := c.network.Fit(began.Flow)
	own := Hop{Flow: flow, Pinned: began.Pinned || next.Protocol == began.Flow.Protocol}
	var named []Hop
	switch {
	case err != nil:
	case !literal:
		named = c.HopsTo(&Target{Next: next})
	case addr != began.Flow.Listener() || next.Protocol != transport.Unpinned && next.Protocol != began.Flow.Protocol:
		if h, ok := c.HopTo(next.Protocol, addr, began.Flow.Local); ok {
			return []Hop{h}
		}
	}
	if !hasOwn {
		return named
	}
	return withOwn(own, named, req.Method)
}

// withOwn orders a name's addresses and the hop that a dialog began with, which has its state unless it has gone (RFC 3263 4.3).
func withOwn(own Hop, named []Hop, method message.Method) []Hop {
	for i := range named {
		named[i].Guess = true
	}
	at := slices.IndexFunc(named, func(h Hop) bool { return h.Flow.Remote == own.Flow.Listener() })
	switch {
	case len(named) == 0:
		return []Hop{own}
	case at < 0: // it may have left DNS to be drained, and still serve its calls
		named[len(named)-1].Patience = UntilFailure
		return append(named, own)
	case len(named) > 1 && method != message.BYE: // it may only be slow
		own.Patience = UntilFailure
	}
	return append([]Hop{own}, slices.Delete(named, at, at+1)...)
}

package nexthop

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/dns"
)

const (
	// Names that routes brought, beside the configured ones.
	maxLearnt = 4096
	// How long a learnt name is kept fresh without being used.
	learntLifetime = 24 * time.Hour
	soonest        = time.Second // between two look-ups of one name, whatever its TTL
	maxLookups     = 16
)

// Resolver keeps the addresses of names fresh, away from the calls that use
// them. An answer holds until a better one comes, however long DNS is away.
type Resolver struct {
	dns     *dns.Client
	refresh time.Duration
	log     *slog.Logger

	ctx     context.Context
	stop    context.CancelFunc
	wake    chan struct{}
	running sync.WaitGroup

	mu         sync.Mutex
	names      map[place]*name
	configured int
	lookups    int
}

type name struct {
	hops       []*Hop // by priority; replaced, never edited
	configured bool
	used, due  time.Time
	busy       bool
	tried      chan struct{} // closed after the first look-up
	pause      time.Duration // after the last look-up, if some question had no answer
}

// NewResolver returns a resolver that asks again at this interval, or sooner if a TTL says so. Close must follow.
func NewResolver(client *dns.Client, refresh time.Duration, log *slog.Logger) *Resolver {
	r := &Resolver{dns: client, refresh: refresh, log: log, names: map[place]*name{}, wake: make(chan struct{}, 1)}
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.running.Go(r.run)
	return r
}

// Close stops the look-ups.
func (r *Resolver) Close() {
	r.stop()
	r.running.Wait()
}

// enter returns the name of a place, and starts to resolve it if it is new. r.mu is held.
func (r *Resolver) enter(p place) *name {
	n := r.names[p]
	if n != nil {
		return n
	}
	n = &name{tried: make(chan struct{}), used: time.Now()}
	r.names[p] = n
	if addr, literal := p.Addr(); literal {
		n.hops, n.busy = []*Hop{{Addr: addr, Protocol: p.Protocol}}, true // and so never looked up
		close(n.tried)
	}
	r.signal()
	return n
}

func (r *Resolver) signal() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// Keep names the configured targets, which stay fresh however rarely they are used.
func (r *Resolver) Keep(targets []Target) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range r.names {
		n.configured = false
	}
	for _, t := range targets {
		r.enter(t.place()).configured = true
	}
	r.configured = len(targets)
}

func (r *Resolver) use(t Target) *name {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := r.names[t.place()]; n != nil && n.configured {
		return n
	} else if n == nil && len(r.names) >= r.configured+maxLearnt {
		return nil
	}
	n := r.enter(t.place())
	n.used = time.Now()
	return n
}

// Hops returns the addresses of a target in the order in which to try them, at once. A new name has none yet.
func (r *Resolver) Hops(t Target) []*Hop {
	n := r.use(t)
	if n == nil {
		return nil
	}
	r.mu.Lock()
	hops := n.hops
	r.mu.Unlock()
	return byWeight(hops)
}

// Await waits until each target has been looked up once, or ctx ends.
func (r *Resolver) Await(ctx context.Context, targets ...Target) {
	names := make([]*name, len(targets))
	for i, t := range targets {
		names[i] = r.use(t)
	}
	for _, n := range slices.DeleteFunc(names, func(n *name) bool { return n == nil }) {
		select {
		case <-n.tried:
		case <-ctx.Done():
		}
	}
}

// ServerName returns the host, as a URI named it, that leads to an address (RFC 5922 section 4).
func (r *Resolver) ServerName(addr netip.AddrPort) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	host := addr.Addr().String()
	for p, n := range r.names {
		if _, literal := p.Addr(); (n.configured || !literal) && slices.ContainsFunc(n.hops, func(h *Hop) bool { return h.Addr == addr }) {
			host = p.Host
			if n.configured {
				break
			}
		}
	}
	return host
}

func (r *Resolver) run() {
	tick := time.NewTicker(min(r.refresh, time.Second))
	defer tick.Stop()
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-tick.C:
		case <-r.wake:
		}
		r.startDue(time.Now())
	}
}

func (r *Resolver) startDue(now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for p, n := range r.names {
		switch {
		case !n.configured && now.Sub(n.used) > learntLifetime:
			delete(r.names, p)
		case !n.busy && !now.Before(n.due) && (r.lookups < maxLookups || n.configured && r.lookups < 2*maxLookups):
			n.busy = true
			r.lookups++
			r.running.Go(func() { r.resolve(p, n) })
		}
	}
}

func (r *Resolver) resolve(p place, n *name) {
	l := r.dns.Begin()
	records := lookUp(r.ctx, l, p)
	ttl, err := l.Outcome()
	if len(records) == 0 {
		err = l.Failure()
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	defer r.signal()
	if n.due.IsZero() {
		close(n.tried)
	}
	r.lookups--
	if len(records) > 0 {
		n.take(records)
	}
	if err != nil && n.pause == 0 && r.ctx.Err() == nil {
		r.log.Warn("a next hop's name does not resolve; its last addresses stay in use", "host", p.Host, "addresses", len(n.hops), "cause", err)
	}
	switch {
	case err == nil:
		n.pause = 0
	case !n.configured:
		n.pause = r.refresh
	case len(n.hops) == 0:
		n.pause = soonest
	default:
		n.pause = min(max(2*n.pause, soonest), r.refresh)
	}
	n.busy, n.due = false, time.Now().Add(min(cmp.Or(n.pause, max(ttl, soonest)), r.refresh))
}

func (n *name) take(records []record) {
	hops := make([]*Hop, len(records))
	for i, record := range records {
		if known := slices.IndexFunc(n.hops, func(h *Hop) bool { return h.record() == record }); known >= 0 {
			hops[i] = n.hops[known] // with its health
		} else {
			hops[i] = newHop(record)
		}
	}
	n.hops = hops
}

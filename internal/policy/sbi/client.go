package sbi

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
)

// avoidFor is how long a function that has failed is asked last.
const avoidFor = 5 * time.Second

// Options configure a client.
type Options struct {
	Connect Connect
	// SCPs, if there are any, carry every request but those for an NRF.
	SCPs []Root
	// Type and InstanceID say who asks.
	Type       NFType
	InstanceID string
	Log        *slog.Logger
	// OnLoss, if set, hears of each connection that has ended.
	OnLoss func(origin Root)
}

// Client is a pool of connections. It is safe for concurrent use.
type Client struct {
	options Options
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	peers    map[Root]*peer // by origin
	kept     map[NFType][]Root
	avoided  map[Root]time.Time
	tokens   map[Service]*token
	changed  chan struct{}
	disabled []string
}

// NewClient starts connecting to any SCPs. Close must follow.
func NewClient(options Options) *Client {
	ctx, stop := context.WithCancel(context.Background())
	c := &Client{
		options: options, ctx: ctx, stop: stop,
		peers: map[Root]*peer{}, kept: map[NFType][]Root{}, avoided: map[Root]time.Time{}, tokens: map[Service]*token{},
	}
	c.Keep(SCP, options.SCPs)
	return c
}

// Close ends the connections, and the requests on them.
func (c *Client) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.running.Wait()
}

// Indirect reports whether requests for a kind of function go through an SCP.
func (c *Client) Indirect(kind NFType) bool {
	return len(c.options.SCPs) > 0 && kind != NRF && kind != SCP
}

// Keep holds connections ready to these functions of a kind, in place of the last.
func (c *Client) Keep(kind NFType, roots []Root) {
	if c.Indirect(kind) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.kept[kind] = roots
	for _, root := range roots {
		c.peerAt(root.Origin())
	}
}

func (c *Client) keeps(origin Root) bool {
	return slices.ContainsFunc(slices.Concat(slices.Collect(maps.Values(c.kept))...), func(r Root) bool { return r.Origin() == origin })
}

// changes returns a channel that is closed when a stream or a connection may have become free. c.mu is held.
func (c *Client) changes() <-chan struct{} {
	if c.changed == nil {
		c.changed = make(chan struct{})
	}
	return c.changed
}

func (c *Client) broadcast() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// Ready waits until each peer has been tried once.
func (c *Client) Ready(ctx context.Context) {
	for ctx.Err() == nil {
		c.mu.Lock()
		untried, changed := slices.ContainsFunc(slices.Collect(maps.Values(c.peers)), func(p *peer) bool { return !p.tried }), c.changes()
		c.mu.Unlock()
		if !untried {
			return
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// Avoid notes that a function has failed, or has been slow.
func (c *Client) Avoid(root Root) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.avoided) >= maxPeers {
		clear(c.avoided)
	}
	c.avoided[root] = time.Now().Add(avoidFor)
	if slices.Contains(c.options.SCPs, root) { // any other does as well, and a call's later requests must not meet it
		c.avoided[root] = time.Now().Add(time.Minute)
	}
}

// Ailing reports whether a function is down, or had better be asked last.
func (c *Client) Ailing(root Root) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.down(root) || slices.Contains(c.disabled, string(root)) || time.Now().Before(c.avoided[root])
}

// soundestSCPs leaves out those that are down, unless all are. The one that failed last comes last.
func (c *Client) soundestSCPs() []Root {
	c.mu.Lock()
	defer c.mu.Unlock()
	scps := slices.DeleteFunc(slices.Clone(c.options.SCPs), c.down)
	if len(scps) == 0 {
		return c.options.SCPs
	}
	now := time.Now()
	left := func(scp Root) time.Duration {
		if slices.Contains(c.disabled, string(scp)) {
			return time.Hour
		}
		return max(0, c.avoided[scp].Sub(now))
	}
	slices.SortStableFunc(scps, func(a, b Root) int { return cmp.Compare(left(a), left(b)) })
	return scps
}

func (c *Client) down(root Root) bool {
	p := c.peers[root.Origin()]
	return p != nil && p.tried && !p.up()
}

// Peer is a function that the client connects to.
type Peer struct {
	Kind  NFType
	Root  Root
	Up    bool
	Since time.Time
	Cause string // why it is down
}

func (p *peer) describe(kind NFType, root Root) Peer {
	d := Peer{Kind: kind, Root: root}
	if p != nil {
		d.Up, d.Since = p.up(), p.since
	}
	if p != nil && p.down() {
		d.Cause = p.failure.Error()
	}
	return d
}

// Disable names the functions that are asked last.
func (c *Client) Disable(names []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.disabled = slices.Clone(names)
}

// Peers returns those that are kept, and the PCFs that answers have named.
func (c *Client) Peers() (peers []Peer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for kind, roots := range c.kept {
		for _, root := range roots {
			peers = append(peers, c.peers[root.Origin()].describe(kind, root))
		}
	}
	for origin, p := range c.peers {
		if !c.keeps(origin) {
			peers = append(peers, p.describe(PCF, origin))
		}
	}
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Root, b.Root)) })
	return peers
}

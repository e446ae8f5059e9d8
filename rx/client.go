// Package rx is the AF side of the Diameter Rx interface (3GPP TS 29.214). It
// asks a PCRF who holds an address and where the phone is, and authorises its
// media, over a pool of self-healing connections.
//
// No method but [Client.Ready] and [Client.Shutdown] waits. Answers come to
// callbacks, which run on the client's goroutines and must not block.
package rx

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/dns"
	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// Config says who the client is and whom it asks.
type Config struct {
	OriginHost       string
	OriginRealm      string
	DestinationRealm string

	// Peers are PCRFs or routing agents, each written tcp://host:port,
	// tls://host:port or, if multi-homed, sctp://host/host:port. With
	// ?priority=N the lowest N is preferred; equals share the load.
	Peers []string
	// TLS is for tls:// peers. Nil trusts the system's roots, and shows no certificate.
	TLS *tls.Config
	// SCTPAddresses are this end's addresses in an association. Default: all of the host's.
	SCTPAddresses []netip.Addr

	// NameServers are asked for the names of peers, before the system's. A name
	// without a port is looked up as NAPTR and SRV first (RFC 6733 5.2).
	NameServers []netip.AddrPort

	// ApplicationID, if set, is the AF-Application-Identifier of every AAR.
	ApplicationID string
	// SessionsOutlive says that sessions are left to other clients, or to a later run of this one.
	// Origin-State-Id is then zero, so that no PCRF takes a restart for their end (RFC 6733 8.16).
	SessionsOutlive bool

	// NCILowBits says that the PCRF puts an NR cell identity in the low 36 of
	// its 40 bits, not the high. It matters only if both readings are possible.
	NCILowBits bool

	// Timeout bounds the wait for an answer, failover included. Default 500 ms.
	Timeout time.Duration
	// Watchdog is Tw of RFC 3539. Default 6 s, the least that it allows.
	Watchdog time.Duration

	// Logger hears of peers that come and go. Default: none.
	Logger *slog.Logger
	// Observe, if set, is told the outcome of every AAR and STR.
	Observe func(Exchange)
	// Dial, if set, replaces the client's own way of connecting to a peer.
	Dial func(ctx context.Context, peer string) (net.Conn, error)
}

// Exchange is one request and its outcome.
type Exchange struct {
	Command string // "AAR" or "STR"
	Elapsed time.Duration
	Err     error // as in [Answer]
}

// Client is a pool of connections and the sessions opened through it.
type Client struct {
	config Config
	dns    *dns.Client
	node   diameter.Node
	realm  diameter.AVP // Destination-Realm
	prefix string       // of every Session-Id

	ctx     context.Context // ends with the client
	stop    context.CancelFunc
	running sync.WaitGroup

	mu        sync.Mutex
	peers     []*peer // the configured ones, and then those that they have redirected to
	disabled  []string
	callbacks []func() // to run once mu is released
	changed   chan struct{}
	legs      map[string]*leg       // by Session-Id
	states    map[string]uint32     // Origin-State-Id, by Origin-Host
	farewells []*farewell           // STRs that wait for a connection
	stalled   map[*Session]struct{} // whose updates wait for one
	sessions  uint32                // counts Session-Ids
	endToEnd  uint32
	turn      int // spreads load
	closed    bool
}

// NewClient starts connecting, and returns at once.
func NewClient(config Config) (*Client, error) {
	if config.OriginHost == "" || config.OriginRealm == "" || config.DestinationRealm == "" {
		return nil, errors.New("rx: OriginHost, OriginRealm and DestinationRealm are required")
	}
	config.Timeout = cmp.Or(config.Timeout, 500*time.Millisecond)
	config.Watchdog = cmp.Or(config.Watchdog, 6*time.Second)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	now := uint32(time.Now().Unix())
	state := now
	if config.SessionsOutlive {
		state = 0
	}
	c := &Client{
		config:  config,
		dns:     dns.New(dns.Options{Servers: config.NameServers, ThenSystem: true}),
		node:    diameter.NewNode(config.OriginHost, config.OriginRealm, state),
		realm:   diameter.DestinationRealm.Text(config.DestinationRealm),
		prefix:  config.OriginHost + ";" + strconv.FormatUint(uint64(now), 10) + ";",
		legs:    map[string]*leg{},
		states:  map[string]uint32{},
		stalled: map[*Session]struct{}{},
		// A random start keeps two runs within one second apart (RFC 6733 8.8).
		sessions: rand.Uint32(),
		endToEnd: now<<20 | rand.Uint32N(1<<20), // RFC 6733 section 3
	}
	endpoints, err := parsePeers(config.Peers)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	c.ctx, c.stop = ctx, stop
	c.mu.Lock()
	defer c.mu.Unlock()
	c.connectTo(endpoints)
	c.running.Go(func() { c.keepHouse(ctx) })
	return c, nil
}

// unlock releases c.mu, then runs the callbacks that came due under it.
func (c *Client) unlock() {
	callbacks := c.callbacks
	c.callbacks = nil
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
	c.mu.Unlock()
	for _, f := range callbacks {
		f()
	}
}

func (c *Client) later(f func()) { c.callbacks = append(c.callbacks, f) }

// await waits until done, which runs under c.mu, reports true.
func (c *Client) await(ctx context.Context, done func() bool) error {
	for {
		c.mu.Lock()
		if done() {
			c.mu.Unlock()
			return nil
		}
		if c.changed == nil {
			c.changed = make(chan struct{})
		}
		changed := c.changed
		c.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (c *Client) anyPeer(match func(*peer) bool) bool {
	for _, p := range c.peers {
		if match(p) {
			return true
		}
	}
	return false
}

// Ready waits until every peer has been tried once. It returns [ErrNoPeer] if none is up.
func (c *Client) Ready(ctx context.Context) error {
	var up bool
	err := c.await(ctx, func() bool {
		up = c.anyPeer((*peer).usable)
		return !c.anyPeer(func(p *peer) bool { return !p.tried && p.referrer == nil })
	})
	if up {
		return nil
	}
	return cmp.Or(err, ErrNoPeer)
}

// keepHouse runs the timers that need no precision.
func (c *Client) keepHouse(ctx context.Context) {
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-tick.C:
			c.mu.Lock()
			for _, p := range c.peers {
				if p.link != nil {
					p.link.tick(now)
				}
			}
			c.forgetReferred(now)
			c.resumeFarewells(now)
			c.resumeUpdates()
			c.unlock()
		}
	}
}

// Status is a snapshot of the pool.
type Status struct {
	// Peers tells, for each peer without its options, whether it takes requests.
	Peers map[string]bool
	// Conditions has more on each of them.
	Conditions map[string]Condition
	// Sessions counts those that are open or opening.
	Sessions int
}

// Condition is since when a peer is as it is, and why if it is down.
type Condition struct {
	Since time.Time
	Cause string
}

// Status returns the state of the pool.
func (c *Client) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := Status{Peers: map[string]bool{}, Conditions: map[string]Condition{}, Sessions: len(c.legs)}
	for _, p := range c.peers {
		if p.inPool() {
			s.Peers[p.endpoint.Name()], s.Conditions[p.endpoint.Name()] = p.usable(), p.condition()
		}
	}
	return s
}

// Shutdown waits for the requests under way, takes leave of each peer with a
// DPR, and closes the connections, at the latest when ctx ends. Sessions that
// were not closed stay open at the PCRF.
func (c *Client) Shutdown(ctx context.Context) error {
	c.mu.Lock()
	c.closed = true
	c.unlock()
	err := c.await(ctx, func() bool {
		return !c.anyPeer(func(p *peer) bool { return p.usable() && len(p.link.pending) > 0 || len(p.waiting) > 0 })
	})
	c.mu.Lock()
	for _, p := range c.peers {
		if p.link != nil {
			p.link.disconnect()
		}
	}
	c.unlock()
	err = cmp.Or(err, c.await(ctx, func() bool { return !c.anyPeer(func(p *peer) bool { return p.link != nil }) }))
	c.stop()
	c.running.Wait()
	return err
}

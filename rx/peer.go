package rx

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

const (
	connectTimeout = 3 * time.Second // to connect and exchange capabilities
	firstRetry     = 200 * time.Millisecond
	slowestRetry   = 5 * time.Second
	// Tc of RFC 6733 2.1, kept for a peer that left saying that it is busy or unwilling.
	unwelcomeRetry = 30 * time.Second
	// How long a peer that failed a request is asked only after the others.
	penalty = 5 * time.Second
)

var errTwin = errors.New("another configured peer has the same Origin-Host and is connected")

// peer is one address, configured or redirected to. Client.mu guards what changes.
type peer struct {
	client   *Client
	endpoint diameter.Endpoint

	referrer *peer              // the configured one that led to it; nil if it is configured itself
	forget   context.CancelFunc // ends a referred one

	priority int
	removed  bool      // from the configuration
	since    time.Time // it is up, or down
	cause    string

	link       *link  // nil while down
	host       string // its Origin-Host, once learnt
	relay      bool   // it offers that application
	role       role
	plain      bool // it takes no subscription to the PLMN
	tried      bool
	avoidUntil time.Time

	redirection redirection
	waiting     []request // that were redirected to it while it was connecting
	wantedAt    time.Time // when one last was
}

func (p *peer) is(host string) bool { return host != "" && strings.EqualFold(p.host, host) }

func (p *peer) inPool() bool { return p.referrer == nil && !p.removed }

func (p *peer) condition() Condition {
	switch {
	case p.usable():
		return Condition{Since: p.since}
	case p.link != nil:
		return Condition{Cause: "it is connected, but does not answer"}
	}
	return Condition{p.since, p.cause}
}

func (p *peer) usable() bool { return p.link != nil && p.link.usable() }

func (p *peer) penalise() { p.avoidUntil = time.Now().Add(penalty) }

// pick returns the best usable peer that is not in tried and has room, and how many such peers there are.
func (c *Client) pick(tried []*peer, room int) (best *peer, candidates int) {
	now := time.Now()
	rank := func(p *peer) int {
		switch {
		case len(c.disabled) > 0 && slices.Contains(c.disabled, p.endpoint.Name()):
			return 2<<16 + p.priority
		case now.Before(p.avoidUntil):
			return 1<<16 + p.priority
		}
		return p.priority
	}
	equals := make([]*peer, 0, 8)
	for _, p := range c.peers {
		if !p.inPool() || !p.usable() || len(p.link.pending) >= room || slices.Contains(tried, p) {
			continue
		}
		candidates++
		if len(equals) > 0 && rank(p) < rank(equals[0]) {
			equals = equals[:0]
		}
		if len(equals) == 0 || rank(p) == rank(equals[0]) {
			equals = append(equals, p)
		}
	}
	if candidates == 0 {
		return nil, 0
	}
	c.turn++
	return equals[c.turn%len(equals)], candidates
}

// maintain keeps the peer connected until ctx ends.
func (p *peer) maintain(ctx context.Context) {
	log := p.client.config.Logger.With("peer", p.endpoint.Name())
	wait, lastCause := firstRetry, ""
	for {
		l, err := p.connect(ctx)
		if err == nil {
			log.Info("Rx peer is up", "origin_host", p.host)
			opened := time.Now()
			err = l.serve(ctx)
			lastCause = ""
			if time.Since(opened) > slowestRetry {
				wait = firstRetry
			}
			if l.unwelcome {
				wait = unwelcomeRetry
			}
		}
		p.client.mu.Lock()
		p.tried = true
		p.sendWaiting()
		p.cause = err.Error()
		if l != nil {
			p.since = time.Now()
		}
		if p.removed {
			p.client.peers = slices.DeleteFunc(slices.Clone(p.client.peers), func(o *peer) bool { return o == p })
		}
		closed := p.client.closed || p.removed
		p.client.unlock()
		if closed {
			return
		}
		if err.Error() != lastCause {
			lastCause = err.Error()
			log.Warn("Rx peer is down", "cause", lastCause)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait/2 + rand.N(wait/2)):
		}
		wait = min(2*wait, slowestRetry)
	}
}

// hasTwin reports whether another connection leads to the same Diameter node.
// RFC 6733 2.1 allows one per pair of identities, so this one stands by.
func (p *peer) hasTwin() bool {
	return p.client.anyPeer(func(o *peer) bool { return o.link != nil && strings.EqualFold(o.host, p.host) })
}

func (p *peer) connect(ctx context.Context) (*link, error) {
	c := p.client
	c.mu.Lock()
	twin := p.hasTwin()
	c.mu.Unlock()
	if twin {
		return nil, errTwin
	}
	if c.config.Dial != nil {
		return p.connectTo(ctx, p.endpoint)
	}
	found, err := p.endpoint.Locate(ctx, c.dns)
	for _, address := range found {
		var l *link
		l, err = p.connectTo(ctx, address)
		if err == nil || ctx.Err() != nil {
			return l, err
		}
	}
	return nil, err
}

func (p *peer) connectTo(ctx context.Context, address diameter.Endpoint) (*link, error) {
	c := p.client
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	socket, err := p.dial(ctx, address)
	if err != nil {
		return nil, err
	}
	conn := diameter.NewConn(socket, true)
	uninterrupted := context.AfterFunc(ctx, conn.Interrupt)
	cea, err := c.exchangeCapabilities(conn, socket.LocalAddr())
	if !uninterrupted() {
		err = errors.New("no answer to the capabilities exchange")
	}
	var l *link
	if err == nil {
		l, err = p.open(conn, socket.LocalAddr(), cea)
	}
	if err != nil {
		conn.Close()
	}
	return l, err
}

func (p *peer) dial(ctx context.Context, address diameter.Endpoint) (net.Conn, error) {
	if dial := p.client.config.Dial; dial != nil {
		return dial(ctx, address.Name())
	}
	var local []string
	for _, addr := range p.client.config.SCTPAddresses {
		local = append(local, addr.String())
	}
	config := cmp.Or(p.client.config.TLS, new(tls.Config)).Clone()
	config.ServerName = cmp.Or(config.ServerName, p.endpoint.Hosts[0]) // whatever DNS has made of it
	return address.Dial(ctx, config, local)
}

func (c *Client) exchangeCapabilities(conn *diameter.Conn, local net.Addr) (*diameter.Message, error) {
	cer := diameter.NewRequest(diameter.CapabilitiesExchange, c.node.Host, c.node.Realm).Add(c.node.Capabilities(local)...)
	cer.HopByHop, cer.EndToEnd = rand.Uint32(), rand.Uint32()
	conn.Send(cer)
	cea, _, err := conn.Read()
	switch {
	case err != nil:
		return nil, fmt.Errorf("capabilities exchange: %w", err)
	case cea.IsRequest() || cea.Command != diameter.CapabilitiesExchange || cea.Text(diameter.OriginHost) == "":
		return nil, errors.New("the first message is not a valid CEA")
	case !cea.Result().OK():
		return nil, fmt.Errorf("the peer refused the CER with result %d: check that it knows Origin-Host %s", cea.Result(), c.config.OriginHost)
	case !cea.Offers(diameter.RxApplication) && !cea.Offers(diameter.RelayApplication):
		return nil, errors.New("the peer offers neither Rx nor relay")
	}
	return cea, nil
}

// open takes a connection that has exchanged capabilities.
func (p *peer) open(conn *diameter.Conn, local net.Addr, cea *diameter.Message) (*link, error) {
	c := p.client
	c.mu.Lock()
	defer c.unlock()
	p.host, p.relay = cea.Text(diameter.OriginHost), cea.Offers(diameter.RelayApplication)
	if p.relay {
		p.role = agent
	}
	switch {
	case c.closed || p.removed:
		return nil, net.ErrClosed
	case p.hasTwin():
		return nil, errTwin
	}
	p.link, p.since = newLink(p, conn, local), time.Now()
	c.noteState(cea)
	return p.link, nil
}

// ready sends what has waited for a connection.
func (p *peer) ready() {
	c, now := p.client, time.Now()
	p.tried = true
	p.sendWaiting()
	c.resumeFarewells(now)
	for s := range c.stalled {
		s.retryAt = now
	}
}

// settle gives a request its outcome.
func (p *peer) settle(r request, answer *diameter.Message, err error) {
	if c := p.client; c.config.Observe != nil {
		x := Exchange{Command: "AAR", Elapsed: time.Since(r.sent), Err: err}
		if r.message.Command == diameter.SessionTermination {
			x.Command = "STR"
		}
		c.later(func() { c.config.Observe(x) })
	}
	r.done(answer, p, err)
}

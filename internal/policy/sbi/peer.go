package sbi

import (
	"context"
	"errors"
	"slices"
	"time"
)

const (
	// A further connection is made when every stream of the others is taken.
	maxConnections = 32
	maxPeers       = 256

	connectTime                 = 3 * time.Second
	quickestRetry, slowestRetry = 100 * time.Millisecond, 2 * time.Second
	// briefLife is too short for a connection that works. A server that speaks something else ends it sooner.
	briefLife = time.Second
	// idleLife is how long a peer that only an answer has named is kept without a request.
	idleLife = 10 * time.Minute
)

var errHungUp = errors.New("it ends each connection at once; check its scheme, that it speaks HTTP/2, and the certificates")

// peer is the connections to one origin. Client.mu guards it.
type peer struct {
	client *Client
	origin Root
	stop   context.CancelFunc
	wanted chan struct{} // another connection is

	links              []*link
	failure            error // of the last attempt to connect
	tried              bool
	reported           bool // that it is down
	brief              int  // connections in a row that ended at once
	underWay           int
	usedAt, answeredAt time.Time
	since              time.Time // it is up, or down
}

type link struct {
	conn   Conn
	opened time.Time
	lost   bool
}

func (p *peer) up() bool   { return len(p.links) > 0 }
func (p *peer) down() bool { return len(p.links) == 0 && p.failure != nil }

// peerAt returns nil if there is no room for a new peer. c.mu is held.
func (c *Client) peerAt(origin Root) *peer {
	if p := c.peers[origin]; p != nil || len(c.peers) >= maxPeers || c.ctx.Err() != nil {
		return p
	}
	ctx, stop := context.WithCancel(c.ctx)
	p := &peer{client: c, origin: origin, stop: stop, wanted: make(chan struct{}, 1), usedAt: time.Now(), since: time.Now()}
	c.peers[origin] = p
	c.running.Go(func() { p.maintain(ctx) })
	return p
}

func (p *peer) want() {
	select {
	case p.wanted <- struct{}{}:
	default:
	}
}

// maintain keeps a connection ready, so that no call waits for a handshake.
func (p *peer) maintain(ctx context.Context) {
	defer p.disconnect()
	for pause := quickestRetry; ctx.Err() == nil; {
		if p.connect(ctx) {
			pause = quickestRetry
			p.rest(ctx)
			continue
		}
		p.retireIfIdle()
		sleep(ctx, pause)
		pause = min(2*pause, slowestRetry)
	}
}

// rest waits until another connection is needed.
func (p *peer) rest(ctx context.Context) {
	for {
		select {
		case <-p.wanted:
			if pause := p.pauseAfterLoss(); pause > 0 {
				sleep(ctx, pause)
			}
			return
		case <-time.After(time.Minute):
			p.retireIfIdle()
		case <-ctx.Done():
			return
		}
	}
}

func (p *peer) pauseAfterLoss() time.Duration {
	p.client.mu.Lock()
	defer p.client.mu.Unlock()
	if !p.down() {
		return 0
	}
	return min(quickestRetry<<min(p.brief, 8), slowestRetry)
}

func (p *peer) connect(ctx context.Context) bool {
	c, l := p.client, new(link)
	ctx, cancel := context.WithTimeout(ctx, connectTime)
	defer cancel()
	conn, err := c.options.Connect(ctx, p.origin, func() { go p.lose(l) }) // the connection calls it with its own lock held
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.broadcast()
	if err == nil && l.lost {
		err = errHungUp
	}
	p.tried, p.failure = true, err
	if err != nil {
		p.reportDown()
		return false
	}
	select {
	case <-p.wanted: // those who still find no stream will say so again
	default:
	}
	l.conn, l.opened = conn, time.Now()
	p.links = append(p.links, l)
	if p.reported && p.brief < 2 {
		p.reported, p.since = false, time.Now()
		c.options.Log.Info("an N5 peer is up", "peer", p.origin)
	}
	return true
}

func (p *peer) reportDown() {
	if p.down() && !p.reported && p.client.ctx.Err() == nil {
		p.reported, p.since = true, time.Now()
		p.client.options.Log.Warn("an N5 peer is down", "peer", p.origin, "cause", p.failure)
	}
}

func (p *peer) lose(l *link) {
	c := p.client
	c.mu.Lock()
	l.lost = true
	before := len(p.links)
	p.links = slices.DeleteFunc(slices.Clone(p.links), func(o *link) bool { return o == l })
	known := len(p.links) < before
	if known && len(p.links) == 0 {
		p.noteLife(time.Since(l.opened))
		p.want()
	}
	c.broadcast()
	c.mu.Unlock()
	if known && c.options.OnLoss != nil {
		c.options.OnLoss(p.origin)
	}
}

func (p *peer) noteLife(life time.Duration) {
	if life >= briefLife {
		p.brief = 0
		return
	}
	p.brief++
	if p.brief > 1 && time.Since(p.answeredAt) >= briefLife {
		p.failure = errHungUp
		p.reportDown()
	}
}

func (p *peer) retireIfIdle() {
	c := p.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if p.underWay == 0 && time.Since(p.usedAt) > idleLife && !c.keeps(p.origin) {
		delete(c.peers, p.origin)
		p.stop()
	}
}

func (p *peer) disconnect() {
	p.client.mu.Lock()
	links := p.links
	p.links, p.failure = nil, ErrDown
	p.client.broadcast()
	p.client.mu.Unlock()
	for _, l := range links {
		_ = l.conn.Close()
	}
}

// stream returns a connection on which one is reserved.
func (p *peer) stream(ctx context.Context, by time.Time) (Conn, error) {
	c := p.client
	var late <-chan time.Time
	for {
		c.mu.Lock()
		links, down, changed := p.links, p.down(), c.changes()
		c.mu.Unlock()
		if down {
			return nil, ErrDown
		}
		for _, l := range links {
			if l.conn.Reserve() == nil {
				return l.conn, nil
			}
		}
		if len(links) < maxConnections {
			p.want()
		}
		if late == nil && !by.IsZero() {
			late = time.After(time.Until(by))
		}
		select {
		case <-changed:
		case <-late:
			return nil, ErrDown
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

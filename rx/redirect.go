package rx

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// A redirect agent answers 3006 and names the PCRF, to which the client then connects (RFC 6733 6.1.8).

const (
	maxRedirects     = 2  // of one request
	maxRedirectHosts = 4  // that are read of one answer
	maxReferredPeers = 32 // that no configuration names
	// longestRedirect bounds Redirect-Max-Cache-Time, and how long a referred peer that is down is dialled.
	longestRedirect = time.Hour
)

// redirection is an agent's word that new sessions may go straight to a peer.
type redirection struct {
	to    *peer
	until time.Time
}

// shortcut returns the peer to ask in this one's place, which may be itself.
func (p *peer) shortcut() *peer {
	if r := p.redirection; r.to != nil && r.to.usable() && time.Now().Before(r.until) && time.Now().After(r.to.avoidUntil) {
		return r.to
	}
	return p
}

// redirect sends a request where an answer says, and reports whether it has.
func (p *peer) redirect(r request, answer *diameter.Message) bool {
	p.role = agent
	hosts := p.referredBy(answer)
	if len(hosts) == 0 || r.redirects >= maxRedirects || len(hosts[0].waiting) >= 2*ordinaryRoom {
		return false
	}
	to := hosts[0]
	// The narrower usages are of a session, which keeps its own route, or of a user, whom Rx does not name.
	const allRealm, allApplication = 2, 4
	usage, _ := answer.Uint32(diameter.RedirectHostUsage)
	seconds, _ := answer.Uint32(diameter.RedirectMaxCacheTime)
	if allRealm <= usage && usage <= allApplication {
		p.redirection = redirection{to, time.Now().Add(min(time.Duration(seconds)*time.Second, longestRedirect))}
	}
	again := *r.message
	again.EndToEnd = 0 // it is no retransmission
	r.message = &again
	r.redirects++
	r.others = hosts[1:]
	for _, host := range hosts {
		host.wantedAt = time.Now()
	}
	if to.usable() {
		to.link.put(r)
	} else {
		to.waiting = append(to.waiting, r)
	}
	return true
}

// referredBy returns the first host of an answer that is up, else those that may be in a moment.
func (p *peer) referredBy(answer *diameter.Message) (connecting []*peer) {
	uris := slices.Collect(answer.Texts(diameter.RedirectHost))
	for _, uri := range uris[:min(len(uris), maxRedirectHosts)] {
		endpoint, err := diameter.ParseURI(uri)
		if err != nil || p.endpoint.Scheme == "tls" && endpoint.Scheme != "tls" { // what was sent in secret stays so
			continue
		}
		switch to := p.referred(endpoint); {
		case to == nil || to == p:
		case to.usable():
			return []*peer{to}
		case to.connecting():
			connecting = append(connecting, to)
		}
	}
	return connecting
}

func (p *peer) connecting() bool { return !p.tried || p.link != nil }

// referred returns the peer of an endpoint, and begins to connect if it is new. It is nil if there is no room.
func (p *peer) referred(e diameter.Endpoint) *peer {
	c, host := p.client, e.Hosts[0]
	known := slices.IndexFunc(c.peers, func(o *peer) bool {
		return o.is(host) && o.link != nil || o.endpoint.Port == e.Port && strings.EqualFold(o.endpoint.Hosts[0], host)
	})
	switch {
	case known >= 0:
		return c.peers[known]
	case c.closed || len(c.peers) >= len(c.config.Peers)+maxReferredPeers:
		return nil
	}
	ctx, forget := context.WithCancel(c.ctx)
	to := &peer{client: c, endpoint: e, referrer: p.configured(), forget: forget, wantedAt: time.Now()}
	c.peers = append(c.peers, to)
	c.running.Go(func() { to.maintain(ctx) })
	return to
}

// configured returns the peer itself, or the configured one that led to it.
func (p *peer) configured() *peer {
	if p.referrer != nil {
		return p.referrer
	}
	return p
}

// sendWaiting settles the requests that wait for the peer's connection. Each goes to the first of its hosts that comes up.
func (p *peer) sendWaiting() {
	waiting := p.waiting
	p.waiting = nil
	if p.usable() {
		waiting = append(waiting, p.takeFromOthers()...)
	}
	for _, r := range waiting {
		switch next := slices.IndexFunc(r.others, func(o *peer) bool { return o != p && !o.usable() && o.connecting() }); {
		case p.usable():
			p.link.put(r)
		case next >= 0:
			to := r.others[next]
			r.others = r.others[next+1:]
			to.waiting = append(to.waiting, r)
		default:
			p.settle(r, nil, ErrNoPeer)
		}
	}
}

func (p *peer) takeFromOthers() (taken []request) {
	for _, o := range p.client.peers {
		var left []request
		for _, r := range o.waiting {
			if slices.Contains(r.others, p) {
				taken = append(taken, r)
			} else {
				left = append(left, r)
			}
		}
		o.waiting = left
	}
	return taken
}

// forgetReferred drops the referred peers that are down, and that no agent has named for long.
func (c *Client) forgetReferred(now time.Time) {
	c.peers = slices.DeleteFunc(c.peers, func(p *peer) bool {
		idle := now.Sub(p.wantedAt)
		full := len(c.peers) >= len(c.config.Peers)+maxReferredPeers
		gone := p.referrer != nil && p.link == nil && len(p.waiting) == 0 && (idle > longestRedirect || full && idle > slowestRetry)
		if gone {
			p.forget()
		}
		return gone
	})
}

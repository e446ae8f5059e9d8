package rx

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

func parsePeers(texts []string) (endpoints []diameter.Endpoint, err error) {
	for _, text := range texts {
		endpoint, err := diameter.ParseEndpoint(text)
		if err != nil {
			return nil, fmt.Errorf("rx: peer %q: %w", text, err)
		}
		endpoints = append(endpoints, endpoint)
	}
	return endpoints, nil
}

// Reconfigure takes the Peers, the Timeout and the Watchdog of a Config. A peer that stays keeps its
// connection. One that goes gets a DPR, and its sessions go on as after any lost connection.
func (c *Client) Reconfigure(config Config) error {
	endpoints, err := parsePeers(config.Peers)
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.unlock()
	c.config.Peers, c.config.Timeout, c.config.Watchdog = config.Peers, cmp.Or(config.Timeout, c.config.Timeout), cmp.Or(config.Watchdog, c.config.Watchdog)
	for _, p := range c.peers {
		if !p.inPool() {
			continue
		}
		if i := slices.IndexFunc(endpoints, func(e diameter.Endpoint) bool { return e.Name() == p.endpoint.Name() }); i >= 0 {
			p.priority = int(endpoints[i].Priority)
			endpoints = slices.Delete(endpoints, i, i+1)
			continue
		}
		p.removed = true
		if p.link != nil {
			p.link.disconnect()
		}
	}
	if !c.closed {
		c.connectTo(endpoints)
	}
	return nil
}

// connectTo needs c.mu.
func (c *Client) connectTo(endpoints []diameter.Endpoint) {
	for _, endpoint := range endpoints {
		p := &peer{client: c, endpoint: endpoint, priority: int(endpoint.Priority), since: time.Now()}
		c.peers = append(c.peers, p)
		c.running.Go(func() { p.maintain(c.ctx) })
	}
}

// Disable names the peers, as Status does, that get a new session only when no other will take it.
func (c *Client) Disable(peers []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.disabled = slices.Clone(peers)
}

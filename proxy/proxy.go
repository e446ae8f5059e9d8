// Package proxy is the P-CSCF: a transaction-stateful SIP proxy that gets a
// roamer's emergency call through, asserts who is calling, and routes the callback.
//
// This package is the wiring: node.go builds the parts, and dispatch.go chooses the
// procedure for each request. docs/architecture.md has the map.
package proxy

import (
	"context"
	"fmt"
	"io"
	"net"

	"github.com/pcscf/pcscf/internal/base/dns"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Proxy is a running P-CSCF.
type Proxy struct {
	node  *node
	admin *admin.Server // nil if admin.listen is empty
}

// Start binds the listeners and serves, whatever state the PCRF, Redis and DNS are in.
// The log is written to logs.
func Start(cfg *Config, logs io.Writer) (*Proxy, error) {
	c := cfg.values
	layer, err := transport.Listen(c.Endpoints())
	if err != nil {
		return nil, err
	}
	err = layer.Mark([2]transport.DSCP{transport.Access: c.Access.DSCP, transport.Core: c.Core.DSCP})
	if err != nil {
		layer.Close()
		return nil, fmt.Errorf("access.dscp or core.dscp: %w", err)
	}
	world := surroundings{logs: logs, sockets: layer, dialRedis: dialRedis, routes: &layer.Routes, dns: dns.New(dns.Options{Servers: c.NameServers()}), openKernel: ipsec.OpenKernel}
	var n *node
	err = world.listen(c)
	if err == nil {
		n, err = startNode(cfg, world)
	}
	if err != nil {
		layer.Close()
		for _, listener := range [...]net.Listener{world.n5Listener, world.locationListener} {
			if listener != nil {
				_ = listener.Close()
			}
		}
		return nil, err
	}
	p := &Proxy{node: n}
	if c.Admin.Listen != "" {
		p.admin, err = admin.Serve(c.Admin.Listen, n.adminHandler())
		if err != nil {
			n.close()
			return nil, fmt.Errorf("admin.listen: %w", err)
		}
	}
	a := p.Addresses()
	n.log.Info("serving", "access", a.Access, "core", a.Core, "admin", a.Admin)
	return p, nil
}

// listen binds the listeners for PCFs and for PSAPs.
func (s *surroundings) listen(c *config.Config) (err error) {
	if c.N5.Enabled() {
		s.n5Listener, err = net.Listen("tcp", c.N5.Listen)
		if err != nil {
			return fmt.Errorf("n5.listen: %w", err)
		}
	}
	if c.Location.Listen != "" {
		s.locationListener, err = net.Listen("tcp", c.Location.Listen)
		if err != nil {
			return fmt.Errorf("location.listen: %w", err)
		}
	}
	return nil
}

// Addresses are the URLs at which a proxy listens, with any port 0 resolved.
type Addresses struct {
	Access, Core []string // such as udp://127.0.0.1:5060
	Admin        string   // such as http://127.0.0.1:8060, or empty
}

// Addresses returns where the proxy listens.
func (p *Proxy) Addresses() (a Addresses) {
	for _, e := range p.node.network.Routes.Endpoints {
		if e.Side == transport.Access {
			a.Access = append(a.Access, e.String())
		} else {
			a.Core = append(a.Core, e.String())
		}
	}
	if p.admin != nil {
		a.Admin = p.admin.URL
	}
	return a
}

// Shutdown stops the proxy. It goes on serving for node.drain_delay, and then while
// requests wait for their final response, until node.drain_timeout has passed or ctx ends. Call it once.
func (p *Proxy) Shutdown(ctx context.Context) {
	p.node.drain(ctx)
	p.node.close()
	if p.admin != nil {
		_ = p.admin.Close()
	}
}

package proxy

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// settings are a configuration and what follows from it. They never change: a
// reload makes new ones, and each shard takes those up between two turns.
type settings struct {
	config         *config.Config
	ecscfs, icscfs []*target
	lrf            *target
	networkID      string // P-Visited-Network-ID
}

// target is a next hop in the core.
type target struct {
	nexthop.Target
	role  string // as the log names it
	route string

	psap       *psap.Candidate // if it leads to one
	lastResort bool
}

func newTarget(t nexthop.Target, role string) *target {
	return &target{Target: t, role: role, route: t.Route()}
}

func newSettings(c *config.Config) *settings {
	s := &settings{config: c, networkID: string(c.Node.Domain)}
	if len(c.Home.PLMNs) > 0 {
		s.networkID = c.Home.PLMNs[0].Domain()
	}
	s.networkID = cmp.Or(string(c.Home.NetworkID), s.networkID)
	for _, t := range c.Core.ECSCF {
		s.ecscfs = append(s.ecscfs, newTarget(t, "E-CSCF"))
	}
	for _, t := range c.Core.ICSCF {
		s.icscfs = append(s.icscfs, newTarget(t, "I-CSCF"))
	}
	if c.PSAP.LRF.URI != "" {
		s.lrf = newTarget(c.PSAP.LRF, "LRF")
	}
	return s
}

// nextHops returns every configured target.
func (s *settings) nextHops() []nexthop.Target {
	c := s.config
	all := slices.Concat(c.Core.ECSCF, c.Core.ICSCF, []nexthop.Target{c.PSAP.LRF, c.PSAP.Gateway})
	if c.Loaded.PSAPs != nil {
		for _, uri := range c.Loaded.PSAPs.PSAPs() {
			t, _ := c.WayTo(uri) // it has been checked
			all = append(all, t)
		}
	}
	return slices.DeleteFunc(all, func(t nexthop.Target) bool { return t.URI == "" })
}

// emergencyHops returns the targets of which one must work for every call to have a route.
func (s *settings) emergencyHops() []nexthop.Target {
	if lastResort, err := s.config.WayTo(s.config.PSAP.Default); err == nil {
		return append(slices.Clip(s.config.Core.ECSCF), lastResort)
	}
	return s.config.Core.ECSCF
}

// servesHome reports whether the node takes more than emergency requests.
func (s *settings) servesHome() bool { return len(s.icscfs) > 0 }

// limited reports whether the per-source limits hold for a flow.
func (s *settings) limited(from transport.Flow) bool {
	return from.Side == transport.Access && !s.config.Limits.Exempt.Contains(from.Remote.Addr())
}

// apply puts settings into force.
func (n *node) apply(s *settings) {
	c := s.config
	n.level.Set(slog.Level(c.Log.Level))
	if n.keys.Configure(c.Node.Secret, c.Node.PreviousSecrets...) {
		n.log.Warn("the secret that signed until now is not in node.previous_secrets: this node still accepts it, but after a restart its calls cannot be ended")
	}
	n.resolver.Keep(s.nextHops())
	n.network.Configure(transport.Settings{
		Connections: overload.Affordable(c.Limits.Connections, 48<<10), MessageTime: c.Limits.MessageTime, TLS: c.Loaded.SIP, ServerName: n.resolver.ServerName,
		// Phones send no keep-alives, and expect a connection to last as long as a registration.
		Idle: max(c.Limits.ConnectionIdle, max(c.Emergency.RegistrationExpiry, c.Callback.TTL)+time.Minute),
		SourceConnections: func(addr netip.Addr) int {
			if c.Limits.Exempt.Contains(addr) {
				return 0
			}
			return c.Limits.SourceConnections
		},
	})
	if n.current.Store(s); c.Loaded.PSAPs != nil {
		rows, areas := c.Loaded.PSAPs.Size()
		n.log.Info("PSAP tables are loaded", "cells", rows, "areas", areas)
	}
}

// rxTLS returns TLS settings for Diameter that follow a renewed certificate.
func (n *node) rxTLS() *tls.Config {
	config := n.boot.Loaded.Rx.Clone()
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		if own := cmp.Or(n.current.Load(), &settings{config: n.boot}).config.Loaded.Rx.Certificates; len(own) > 0 {
			return &own[0], nil
		}
		return new(tls.Certificate), nil
	}
	return config
}

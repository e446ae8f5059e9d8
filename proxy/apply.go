package proxy

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/settings"
)

// apply puts settings into force.
func (n *node) apply(s *settings.Settings) {
	c := s.Config
	n.level.Set(slog.Level(c.Log.Level))
	dropped := n.keys.Configure(c.Node.Secret, c.Node.PreviousSecrets...)
	if dropped {
		n.log.Warn("the secret that signed until now is not in node.previous_secrets: this node still accepts it, but after a restart its calls cannot be ended")
	}
	n.resolver.Keep(s.NextHops())
	n.network.Sockets.Configure(transport.Settings{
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
	n.settings.Store(s)
	n.retunePolicy(c)
	if c.Loaded.PSAPs != nil {
		rows, areas := c.Loaded.PSAPs.Size()
		n.log.Info("PSAP tables are loaded", "cells", rows, "areas", areas)
	}
	if c.Loaded.Sites != nil {
		n.log.Info("cell sites are loaded", "sites", len(c.Loaded.Sites.All()))
	}
}

// Package settings is the configuration in force, and what follows from it.
package settings

import (
	"cmp"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// Settings never change: a reload makes new ones.
type Settings struct {
	Config         *config.Config
	ECSCFs, ICSCFs []*relay.Target
	LRF            *relay.Target   // nil without psap.lrf
	PSAPs          []*relay.Target // those of the files, and the default
	NetworkID      string          // P-Visited-Network-ID
}

// Live holds the settings in force. It is safe for concurrent use.
type Live = atomic.Pointer[Settings]

// New returns the settings of a configuration.
func New(c *config.Config) *Settings {
	s := &Settings{Config: c, NetworkID: string(c.Node.Domain), ECSCFs: probed(c.Core.ECSCF, "E-CSCF"), ICSCFs: probed(c.Core.ICSCF, "I-CSCF")}
	if len(c.Home.PLMNs) > 0 {
		s.NetworkID = c.Home.PLMNs[0].Domain()
	}
	s.NetworkID = cmp.Or(string(c.Home.NetworkID), s.NetworkID)
	if c.PSAP.LRF.URI != "" {
		s.LRF = relay.NewTarget(c.PSAP.LRF, "LRF")
	}
	if c.Loaded.PSAPs != nil {
		seen := map[string]bool{}
		for _, uri := range c.Loaded.PSAPs.PSAPs() {
			if next, _ := c.WayTo(uri); !seen[next.URI] { // it has been checked
				seen[next.URI], s.PSAPs = true, append(s.PSAPs, relay.NewPSAP(next))
			}
		}
	}
	markShared(s.PSAPs)
	return s
}

func markShared(targets []*relay.Target) {
	byHost := map[string]*relay.Target{}
	for _, t := range targets {
		host := strings.ToLower(t.Next.Host)
		if first := byHost[host]; first != nil {
			first.Shared, t.Shared = true, true
		}
		byHost[host] = t
	}
}

func probed(list []nexthop.Target, role string) (targets []*relay.Target) {
	for _, next := range list {
		t := relay.NewTarget(next, role)
		t.Probed = true
		targets = append(targets, t)
	}
	return targets
}

// Probed returns the targets that must answer OPTIONS.
func (s *Settings) Probed() []*relay.Target { return slices.Concat(s.ECSCFs, s.ICSCFs) }

// NextHops returns every configured target.
func (s *Settings) NextHops() []nexthop.Target {
	c := s.Config
	all := slices.Concat(c.Core.ECSCF, c.Core.ICSCF, []nexthop.Target{c.PSAP.LRF, c.PSAP.Gateway})
	for _, t := range s.PSAPs {
		all = append(all, t.Next)
	}
	return slices.DeleteFunc(all, func(t nexthop.Target) bool { return t.URI == "" })
}

// EmergencyHops returns the targets of which one must work for every call to have a route.
func (s *Settings) EmergencyHops() []nexthop.Target {
	if lastResort, err := s.Config.WayTo(s.Config.PSAP.Default); err == nil {
		return append(slices.Clip(s.Config.Core.ECSCF), lastResort)
	}
	return s.Config.Core.ECSCF
}

// Domain returns the node's own.
func (s *Settings) Domain() string { return string(s.Config.Node.Domain) }

// ServesHome reports whether the node takes more than emergency requests.
func (s *Settings) ServesHome() bool { return len(s.ICSCFs) > 0 }

// Limited reports whether the per-source limits hold for a flow.
func (s *Settings) Limited(from transport.Flow) bool {
	return from.Side == transport.Access && !s.Config.Limits.Exempt.Contains(from.Remote.Addr())
}

// Trusts reports whether a flow is from the trusted core.
func (s *Settings) Trusts(from transport.Flow) bool {
	return from.Side == transport.Core && s.Config.Core.Trusted.Contains(from.Remote.Addr())
}

// IsPrivate reports whether a request is private network traffic (RFC 7316).
func (s *Settings) IsPrivate(m *message.Message, from transport.Flow) bool {
	return m.Has(message.PPrivateNetworkIndication) && s.Config.Access.PrivateNetworks.Contains(from.Remote.Addr())
}

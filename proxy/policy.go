package proxy

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"net"
	"net/netip"
	"slices"

	"github.com/google/uuid"

	"github.com/pcscf/pcscf/internal/base/dns"
	"github.com/pcscf/pcscf/internal/base/webserver"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/n5"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/rx"
)

// connectPolicy starts Rx, N5, both or neither.
func (n *node) connectPolicy(world surroundings) (err error) {
	if len(n.boot.Rx.Peers) > 0 {
		n.rx, err = policy.OverRx(n.rxConfig(n.boot, world.dialPCRF), n.metrics)
		if err != nil {
			return err
		}
		n.policy = n.rx
	}
	if n.boot.N5.Enabled() {
		n.connectN5(world)
	}
	if n.policy != nil {
		n.policy = policy.Traced(n.policy, &n.network.Tracer)
	}
	return nil
}

// retunePolicy applies the keys that a reload may change.
func (n *node) retunePolicy(c *config.Config) {
	if n.rx != nil {
		_ = n.rx.Reconfigure(n.rxConfig(c, nil)) // its peers have been checked
	}
	if n.n5 != nil {
		n.n5.SetTimeout(c.N5.Timeout)
	}
}

func (n *node) connectN5(world surroundings) {
	c := n.boot
	n.n5 = n5.NewClient(n.n5Config(world))
	if world.n5Listener != nil {
		n.stopServers = append(n.stopServers, webserver.Serve(world.n5Listener, n.notificationTLS(), n.n5))
	}
	switch {
	case n.policy == nil:
		n.policy = n.n5
	case len(c.N5.Ranges) == 0:
		n.policy = policy.Either(n.policy, n.n5, nil)
	default:
		n.policy = policy.Either(n.policy, n.n5, c.N5.Ranges.Contains)
	}
}

func (n *node) rxConfig(values *config.Config, dial func(context.Context, string) (net.Conn, error)) rx.Config {
	c := &values.Rx
	peers := make([]string, len(c.Peers))
	for i, peer := range c.Peers {
		peers[i] = peer.String()
	}
	return rx.Config{
		TLS: n.renewable(func(c *config.Config) *tls.Config { return c.Loaded.Rx }), SCTPAddresses: config.Addrs(c.SCTPAddresses), NCILowBits: c.NCIBits == "low",
		OriginHost: string(c.OriginHost), OriginRealm: string(c.OriginRealm), DestinationRealm: string(c.DestinationRealm),
		ApplicationID: c.ApplicationID, SessionsOutlive: true, NameServers: n.boot.NameServers(),
		Peers: peers, Timeout: c.Timeout, Watchdog: c.Watchdog, Logger: n.log.Logger, Dial: dial,
	}
}

func (n *node) n5Config(world surroundings) n5.Config {
	c, connect := &n.boot.N5, world.connectN5
	if connect == nil {
		names := dns.New(dns.Options{Servers: n.boot.NameServers(), ThenSystem: true})
		connect = sbi.OverHTTP2(names.DialContext, n.renewable(n5TLS))
	}
	own := c.Own(c.Listen)
	if world.n5Listener != nil {
		own = c.Own(world.n5Listener.Addr().String())
	}
	// The same node is the same instance after a restart. TS 29.571 asks for the form of version 4.
	instance := uuid.NewHash(sha256.New(), uuid.NameSpaceURL, []byte(n.name+" "+string(own)), 4)
	return n5.Config{
		PCFs: c.PCFs, BSFs: c.BSFs, SCPs: c.SCPs, Type: sbi.NFType(c.NFType), Timeout: c.Timeout,
		NRF: sbi.NRFOptions{
			Roots: c.NRFs, Register: c.Register, Tokens: c.OAuth2, InstanceID: cmp.Or(string(c.InstanceID), instance.String()), Own: own, Gm: gmAddresses(world.routes),
		},
		Priority: c.Priority, ApplicationID: c.ApplicationID, IPDomain: c.IPDomain, BarePatch: c.BarePatch,
		Connect: connect, Metrics: n.metrics, Log: n.log.Logger,
	}
}

// gmAddresses returns those by which phones know the node.
func gmAddresses(routes *transport.Routes) (addrs []netip.Addr) {
	for _, e := range routes.Endpoints {
		addr := routes.Advertised(transport.Flow{Side: e.Side, Local: e.Addr}).Addr()
		if e.Side == transport.Access && !addr.IsUnspecified() && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

func n5TLS(c *config.Config) *tls.Config { return c.Loaded.N5 }

func (n *node) notificationTLS() *tls.Config {
	if !n.boot.N5.ListensSecurely() {
		return nil
	}
	return n.renewable(n5TLS)
}

// renewable returns TLS settings that follow a renewed certificate.
func (n *node) renewable(of func(*config.Config) *tls.Config) *tls.Config {
	current := func() *tls.Certificate {
		if own := of(n.settings.Load().Config).Certificates; len(own) > 0 {
			return &own[0]
		}
		return new(tls.Certificate)
	}
	secure := of(n.boot).Clone()
	secure.Certificates = nil
	secure.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return current(), nil }
	secure.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return current(), nil }
	return secure
}

package proxy

import (
	"crypto/tls"
	"net"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/webserver"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

func (n *node) serveLocations(listener net.Listener) {
	if listener == nil {
		return
	}
	var secure *tls.Config
	if n.boot.Location.TLS.Cert != "" {
		secure = n.renewable(func(c *config.Config) *tls.Config { return c.Loaded.Location })
	}
	n.stopServers = append(n.stopServers, webserver.Serve(listener, secure, n.locations.Server()))
}

// probePSAPs goes through them at a bounded pace, since the files may name thousands.
func (n *node) probePSAPs() {
	const eachSecond = 100
	for running := true; running; {
		current, began := n.settings.Load(), time.Now()
		interval := current.Config.PSAP.ProbeInterval
		for some := range slices.Chunk(current.PSAPs, eachSecond) {
			if running && interval > 0 && current == n.settings.Load() {
				n.core.Probe(some, current.Domain(), interval)
				running = n.wait(time.Second)
			}
		}
		for due := false; running && !due; { // a reload may shorten the interval
			running = n.wait(time.Second)
			due = time.Since(began) >= interval || current != n.settings.Load()
		}
	}
}

// psapsWithHealth returns those that have answered OPTIONS.
func (n *node) psapsWithHealth() []*relay.Target {
	return slices.DeleteFunc(slices.Clone(n.settings.Load().PSAPs), func(t *relay.Target) bool {
		return !slices.ContainsFunc(n.resolver.Hops(t.Next), (*nexthop.Hop).AnswersProbes)
	})
}

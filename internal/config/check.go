package config

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/config/yamlfile"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// check finds the mistakes that no single value shows.
func (c *Config) check(file *yamlfile.File) {
	c.load(file)
	c.checkIPsec(file)
	c.checkListeners(file)
	c.checkNextHops(file)
	c.loadPSAPs(file)
	c.loadLocation(file)
	c.checkBounds(file)
	c.checkRx(file)
	c.checkN5(file)
	if c.Redis.URL != "" {
		if client, err := store.Dial(c.RedisServer()); err != nil {
			file.Report("redis.url", "%v", err)
		} else {
			_ = client.Close()
		}
	}
	if c.Admin.Listen != "" && !hasPort(c.Admin.Listen) {
		file.Report("admin.listen", "%q is not valid; write ADDRESS:PORT, such as 127.0.0.1:8060", c.Admin.Listen)
	}
}

func (c *Config) checkRx(file *yamlfile.File) {
	for i, peer := range c.Rx.Peers {
		key := fmt.Sprintf("rx.peers[%d]", i)
		if peer.Port == 0 {
			file.Report(key, "port 0 cannot be reached; Diameter's usual port is 3868")
		}
		if slices.ContainsFunc(c.Rx.Peers[:i], func(o diameter.Endpoint) bool { return o.Name() == peer.Name() }) {
			file.Report(key, "%s is listed twice; keep one", peer.Name())
		}
	}
	if c.Rx.Priority > 15 {
		file.Report("rx.reservation_priority", "%d is out of range; give between 0 and 15", c.Rx.Priority)
	}
}

func (c *Config) checkListeners(file *yamlfile.File) {
	var count [2]int
	endpoints := c.Endpoints()
	for i, e := range endpoints {
		key := fmt.Sprintf("%s.listen[%d]", e.Side, count[e.Side])
		switch {
		case !e.Protected:
			count[e.Side]++
		case int(e.Addr.Port()) == c.IPsec.ServerPort:
			key = "ipsec.server_port"
		default:
			key = "ipsec.client_port"
		}
		if clash := slices.IndexFunc(endpoints[:i], e.Clashes); clash >= 0 {
			file.Report(key, "%s is already taken by %s.listen; give each listener its own address or port", e, endpoints[clash].Side)
		}
		if tls := c.Loaded.SIP[e.Side]; e.Protocol == transport.TLS && tls != nil && len(tls.Certificates) == 0 {
			file.Report(key, "a tls:// listener needs a certificate; set %s.tls.cert and %[1]s.tls.key", e.Side)
		}
	}
	for side, addrs := range c.Advertised() {
		if count[side] == 0 {
			file.Report(transport.Side(side).String()+".listen", "no listener; add one such as udp://192.0.2.1:5060")
		}
		if len(addrs) > 2 || len(addrs) == 2 && addrs[0].Is4() == addrs[1].Is4() || slices.ContainsFunc(addrs, netip.Addr.IsUnspecified) {
			file.Report(transport.Side(side).String()+".advertise", "give at most one IPv4 and one IPv6 address, and no wildcard")
		}
	}
}

func (c *Config) checkIPsec(file *yamlfile.File) {
	for key, port := range map[string]int{"ipsec.client_port": c.IPsec.ClientPort, "ipsec.server_port": c.IPsec.ServerPort} {
		if port == 0 || port > 65532 {
			file.Report(key, "%d is out of range; give between 1 and 65532", port)
		}
	}
	if len(c.IPsec.Integrity) == 0 {
		file.Report("ipsec.integrity", "no algorithm; write hmac-sha-1-96, hmac-md5-96 or both")
	}
	if len(c.IPsec.Encryption) == 0 {
		file.Report("ipsec.encryption", `no algorithm; write aes-cbc, "null" in quotes, or both`)
	}
}

func (c *Config) checkNextHops(file *yamlfile.File) {
	if len(c.Core.ECSCF) == 0 && c.PSAP.Default == "" {
		file.Report("core.ecscf", "no E-CSCF, so no emergency call could be routed; add one such as sip:192.0.2.10:5060, or set psap.default")
	}
	for role, targets := range map[string][]nexthop.Target{"core.ecscf": c.Core.ECSCF, "core.icscf": c.Core.ICSCF} {
		for i, target := range targets {
			c.checkTarget(file, fmt.Sprintf("%s[%d]", role, i), target)
		}
	}
}

func (c *Config) checkTarget(file *yamlfile.File, key string, target nexthop.Target) {
	endpoints := c.Endpoints()
	switch addr, literal := target.Addr(); {
	case target.URI == "":
		file.Report(key, "empty entry; fill it in or remove it")
	case !literal || len(c.Core.Listen) == 0 || slices.ContainsFunc(endpoints, func(e transport.Endpoint) bool { return !e.Addr.IsValid() }):
	case slices.ContainsFunc(endpoints, func(e transport.Endpoint) bool { return e.Addr == addr }):
		file.Report(key, "%s is this node's own listener; give the next hop's address and port", addr)
	case !slices.ContainsFunc(endpoints, func(e transport.Endpoint) bool { return e.Reaches(transport.Core, target.Protocol, addr) }):
		file.Report(key, "no listener can reach %s; add one of its address family and transport to core.listen", target.URI)
	}
}

func (c *Config) checkBounds(file *yamlfile.File) {
	const long = 30 * 24 * time.Hour
	policyWait := c.Rx.Timeout
	if c.N5.Enabled() {
		policyWait = max(policyWait, c.N5.Timeout)
	}
	for _, d := range []struct {
		key                string
		value, least, most time.Duration
	}{
		{"node.drain_timeout", c.Node.DrainTimeout, 0, time.Hour},
		{"node.drain_delay", c.Node.DrainDelay, 0, c.Node.DrainTimeout},
		{"node.drain_closing", c.Node.DrainClosing, 0, time.Hour},
		{"dns.refresh", c.DNS.Refresh, 100 * time.Millisecond, 24 * time.Hour},
		{"limits.connection_idle", c.Limits.ConnectionIdle, time.Second, long},
		{"core.probe_interval", c.Core.ProbeInterval, 100 * time.Millisecond, time.Hour},
		{"core.timer_c", c.Core.TimerC, 3*time.Minute + time.Second, long}, // RFC 3261 16.6 step 11
		{"emergency.registration_expiry", c.Emergency.RegistrationExpiry, time.Second, long},
		{"rx.timeout", c.Rx.Timeout, time.Millisecond, 6 * time.Second}, // the E-CSCF needs its 2 s of the 8
		{"n5.timeout", c.N5.Timeout, time.Millisecond, 6 * time.Second},
		{"rx.location_wait", c.Rx.LocationWait, 0, max(0, 6*time.Second-policyWait)},
		{"psap.timeout", c.PSAP.Timeout, time.Millisecond, 2 * time.Second},
		{"psap.probe_interval", c.PSAP.ProbeInterval, 0, long},
		{"rx.watchdog", c.Rx.Watchdog, time.Second, time.Hour},
		{"callback.ttl", c.Callback.TTL, 100 * time.Millisecond, long},
		{"redis.timeout", c.Redis.Timeout, time.Millisecond, time.Second},
		{"limits.message_time", c.Limits.MessageTime, 100 * time.Millisecond, time.Hour},
		{"limits.call_duration", c.Limits.CallDuration, time.Second, long},
	} {
		if d.value < d.least || d.value > d.most {
			file.Report(d.key, "%v is out of range; give between %v and %v", d.value, d.least, d.most)
		}
	}
	for key, n := range map[string]int{
		"limits.transactions": c.Limits.Transactions, "limits.calls": c.Limits.Calls,
		"limits.records": c.Limits.Records, "limits.connections": c.Limits.Connections,
		"limits.source_rate": c.Limits.SourceRate, "limits.source_calls": c.Limits.SourceCalls, "limits.source_connections": c.Limits.SourceConnections,
	} {
		if n == 0 {
			file.Report(key, "0 would allow nothing; give a positive number, or remove the key")
		}
	}
}

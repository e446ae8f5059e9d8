package config

import (
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/pcscf/pcscf/internal/diameter"
	"github.com/pcscf/pcscf/internal/store"
	"github.com/pcscf/pcscf/internal/transport"
	"github.com/pcscf/pcscf/internal/yamlfile"
)

// check finds the mistakes that no single value shows.
func (c *Config) check(file *yamlfile.File) {
	c.checkListeners(file)
	c.checkNextHops(file)
	c.checkBounds(file)
	c.checkRx(file)
	if c.Redis.URL != "" {
		if client, err := store.Dial(c.Redis.URL); err != nil {
			file.Report("redis.url", "%v", err)
		} else {
			_ = client.Close()
		}
	}
	if _, port, _ := net.SplitHostPort(c.Admin.Listen); c.Admin.Listen != "" {
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			file.Report("admin.listen", "%q is not valid; write ADDRESS:PORT, such as 127.0.0.1:8060", c.Admin.Listen)
		}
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
	if _, err := c.Rx.TLS.Load(); err != nil {
		file.Report("rx.tls", "%v", err)
	}
}

func (c *Config) checkListeners(file *yamlfile.File) {
	var count [2]int
	endpoints := c.Endpoints()
	for i, e := range endpoints {
		key := fmt.Sprintf("%s.listen[%d]", e.Side, count[e.Side])
		count[e.Side]++
		for _, earlier := range endpoints[:i] {
			if e.Addr.Port() != 0 && e.Protocol == earlier.Protocol && (e.Covers(earlier.Addr) || earlier.Covers(e.Addr)) {
				file.Report(key, "%s is already taken by %s.listen; give each listener its own address or port", e, earlier.Side)
			}
		}
	}
	for side, n := range count {
		if n == 0 {
			file.Report(transport.Side(side).String()+".listen", "no listener; add one such as udp://192.0.2.1:5060")
		}
	}
}

func (c *Config) checkNextHops(file *yamlfile.File) {
	if len(c.Core.ECSCF) == 0 {
		file.Report("core.ecscf", "no E-CSCF, so no emergency call could be routed; add one such as sip:192.0.2.10:5060")
	}
	endpoints := c.Endpoints()
	if slices.ContainsFunc(endpoints, func(e transport.Endpoint) bool { return !e.Addr.IsValid() }) || len(c.Core.Listen) == 0 {
		return // already reported
	}
	for i, hop := range c.Core.ECSCF {
		key := fmt.Sprintf("core.ecscf[%d]", i)
		switch {
		case slices.ContainsFunc(endpoints, func(e transport.Endpoint) bool { return e.Addr == hop.Addr }):
			file.Report(key, "%s is this node's own listener; give the E-CSCF's address and port", hop.Addr)
		case !slices.ContainsFunc(endpoints, func(e transport.Endpoint) bool { return e.Reaches(transport.Core, hop.Protocol, hop.Addr) }):
			file.Report(key, "no listener can reach %s; add one of its address family and transport to core.listen", hop.URI)
		}
	}
}

func (c *Config) checkBounds(file *yamlfile.File) {
	const long = 30 * 24 * time.Hour
	for _, d := range []struct {
		key                string
		value, least, most time.Duration
	}{
		{"node.drain_timeout", c.Node.DrainTimeout, 0, time.Hour},
		{"core.probe_interval", c.Core.ProbeInterval, 100 * time.Millisecond, time.Hour},
		{"core.timer_c", c.Core.TimerC, 3*time.Minute + time.Second, long}, // RFC 3261 16.6 step 11
		{"emergency.registration_expiry", c.Emergency.RegistrationExpiry, time.Second, long},
		{"rx.timeout", c.Rx.Timeout, time.Millisecond, 6 * time.Second}, // the E-CSCF needs its 2 s of the 8
		{"rx.location_wait", c.Rx.LocationWait, 0, max(0, 6*time.Second-c.Rx.Timeout)},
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
	} {
		if n == 0 {
			file.Report(key, "0 would allow nothing; give a positive number, or remove the key")
		}
	}
}

// Kubernetes makes such variables for every service whose name starts with pcscf.
var serviceLink = regexp.MustCompile(`_(SERVICE_(HOST|PORT)|PORT)($|_)`)

func (c *Config) warnings(unknownVariables []string) (warnings []string) {
	warn := func(applies bool, text string) {
		if applies {
			warnings = append(warnings, text)
		}
	}
	warn(c.Redis.URL == "", "redis.url is empty: callback mappings are held in memory, and a restart loses them")
	warn(len(c.Rx.Peers) == 0, "rx.peers is empty: no caller can be identified, and each gets a temporary identity")
	warn(len(c.Core.Trusted) == 0, "core.trusted is empty: every callback will be refused")
	warn(c.Node.Secret != "" && len(c.Node.Secret) < 16, "node.secret is short enough to guess: use 16 or more random characters")
	warn(!c.Emergency.Anonymous && (!c.Emergency.GIBA || len(c.Rx.Peers) == 0),
		"emergency.anonymous is off and no phone can register: every emergency call will get 380")
	warn(len(c.Core.ICSCF) > 0, "core.icscf has no effect: home subscribers are served like inbound roamers")
	if slices.ContainsFunc(c.Rx.Peers, func(p diameter.Endpoint) bool { return p.Scheme == "sctp" }) {
		err := diameter.CheckSCTP()
		warn(err != nil, fmt.Sprint("rx.peers: ", err))
	}
	for _, name := range unknownVariables {
		warn(!serviceLink.MatchString(name), name+" names no configuration key and is ignored")
	}
	return warnings
}

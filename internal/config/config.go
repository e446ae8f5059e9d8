// Package config reads and checks the node's configuration.
package config

import (
	"net/netip"
	"time"

	"github.com/pcscf/pcscf/internal/diameter"
	"github.com/pcscf/pcscf/internal/emergency"
	"github.com/pcscf/pcscf/internal/identity"
	"github.com/pcscf/pcscf/internal/nexthop"
	"github.com/pcscf/pcscf/internal/secagree"
	"github.com/pcscf/pcscf/internal/transport"
	"github.com/pcscf/pcscf/internal/yamlfile"
)

// Config has one field for each key; docs/configuration.md explains them.
type Config struct {
	Node struct {
		Domain          Domain        `yaml:"domain"`
		Secret          string        `yaml:"secret"`
		PreviousSecrets []string      `yaml:"previous_secrets"`
		DrainDelay      time.Duration `yaml:"drain_delay"`
		DrainTimeout    time.Duration `yaml:"drain_timeout"`
	} `yaml:"node"`

	Access struct {
		Listen          []Listener  `yaml:"listen"`
		Advertise       []Address   `yaml:"advertise"`
		TLS             ListenerTLS `yaml:"tls"`
		EmergencyRanges Ranges      `yaml:"emergency_ranges"`
		PrivateNetworks Ranges      `yaml:"private_networks"`
	} `yaml:"access"`

	Core struct {
		Listen        []Listener       `yaml:"listen"`
		Advertise     []Address        `yaml:"advertise"`
		TLS           ListenerTLS      `yaml:"tls"`
		Trusted       Ranges           `yaml:"trusted"`
		PSAPSources   Ranges           `yaml:"psap_sources"`
		ECSCF         []nexthop.Target `yaml:"ecscf"`
		ICSCF         []nexthop.Target `yaml:"icscf"`
		ProbeInterval time.Duration    `yaml:"probe_interval"`
		TimerC        time.Duration    `yaml:"timer_c"`
	} `yaml:"core"`

	DNS struct {
		Servers []NameServer  `yaml:"servers"`
		Refresh time.Duration `yaml:"refresh"`
	} `yaml:"dns"`

	IPsec struct {
		Enabled    bool                  `yaml:"enabled"`
		ClientPort int                   `yaml:"client_port"`
		ServerPort int                   `yaml:"server_port"`
		Integrity  []secagree.Integrity  `yaml:"integrity"`
		Encryption []secagree.Encryption `yaml:"encryption"`
	} `yaml:"ipsec"`

	Home struct {
		NetworkID    Domain             `yaml:"network_id"`
		PLMNs        []identity.PLMN    `yaml:"plmns"`
		ServiceCodes []emergency.Number `yaml:"service_codes"`
	} `yaml:"home"`

	Emergency struct {
		GIBA                bool                                `yaml:"giba"`
		Anonymous           bool                                `yaml:"anonymous"`
		OnIdentityMismatch  emergency.MismatchPolicy            `yaml:"on_identity_mismatch"`
		Undetected          Undetected                          `yaml:"undetected"`
		RequireRegistration bool                                `yaml:"require_registration"`
		Numbers             emergency.Numbers                   `yaml:"numbers"`
		VisitedNumbers      map[identity.PLMN]emergency.Numbers `yaml:"visited_numbers"`
		RegistrationExpiry  time.Duration                       `yaml:"registration_expiry"`
	} `yaml:"emergency"`

	Rx struct {
		OriginHost       Domain              `yaml:"origin_host"`
		OriginRealm      Domain              `yaml:"origin_realm"`
		DestinationRealm Domain              `yaml:"destination_realm"`
		Peers            []diameter.Endpoint `yaml:"peers"`
		Timeout          time.Duration       `yaml:"timeout"`
		Watchdog         time.Duration       `yaml:"watchdog"`
		TLS              TLS                 `yaml:"tls"`
		SCTPAddresses    []Address           `yaml:"sctp_addresses"`
		Media            bool                `yaml:"media"`
		Priority         int                 `yaml:"reservation_priority"`
		Location         bool                `yaml:"location"`
		LocationWait     time.Duration       `yaml:"location_wait"`
		NCIBits          NCIBits             `yaml:"nci_bits"`
	} `yaml:"rx"`

	Callback struct {
		TTL time.Duration `yaml:"ttl"`
	} `yaml:"callback"`

	Redis struct {
		URL              string        `yaml:"url"`
		Password         string        `yaml:"password"`
		SentinelPassword string        `yaml:"sentinel_password"`
		TLS              TLS           `yaml:"tls"`
		Timeout          time.Duration `yaml:"timeout"`
	} `yaml:"redis"`

	Limits struct {
		Exempt            Ranges        `yaml:"exempt"`
		SourceRate        int           `yaml:"source_rate"`
		SourceCalls       int           `yaml:"source_calls"`
		SourceConnections int           `yaml:"source_connections"`
		Transactions      int           `yaml:"transactions"`
		Calls             int           `yaml:"calls"`
		Records           int           `yaml:"records"`
		Connections       int           `yaml:"connections"`
		MessageTime       time.Duration `yaml:"message_time"`
		CallDuration      time.Duration `yaml:"call_duration"`
	} `yaml:"limits"`

	Admin struct {
		Listen string `yaml:"listen"`
		Token  string `yaml:"token"`
	} `yaml:"admin"`

	Records struct {
		Path string `yaml:"path"`
	} `yaml:"records"`

	HEP struct {
		Server    HEPServer `yaml:"server"`
		CaptureID int       `yaml:"capture_id"`
		Password  string    `yaml:"password"`
	} `yaml:"hep"`

	Log struct {
		Level      Level  `yaml:"level"`
		Format     Format `yaml:"format"`
		Identities bool   `yaml:"identities"`
	} `yaml:"log"`
}

func defaults() *Config {
	onLoopback := func(port uint16) []Listener {
		addr := netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), port)
		return []Listener{{transport.UDP, addr}, {transport.TCP, addr}}
	}
	c := new(Config)
	c.Node.Domain = "pcscf.ims.mnc001.mcc001.3gppnetwork.org"
	c.Node.DrainTimeout = 5 * time.Second
	c.Access.Listen, c.Core.Listen = onLoopback(5060), onLoopback(5062)
	c.Core.Trusted = Ranges{{netip.MustParsePrefix("127.0.0.1/32")}}
	c.Core.ProbeInterval, c.Core.TimerC = 5*time.Second, 15*time.Minute
	c.DNS.Refresh = 30 * time.Second
	c.IPsec.ClientPort, c.IPsec.ServerPort = 5100, 6100
	c.IPsec.Integrity = []secagree.Integrity{secagree.HMACSHA1, secagree.HMACMD5}
	c.IPsec.Encryption = []secagree.Encryption{secagree.AESCBC, secagree.Null}
	c.Limits.SourceRate, c.Limits.SourceCalls, c.Limits.SourceConnections = 20, 32, 32
	c.Emergency.GIBA, c.Emergency.Anonymous = true, true
	c.Emergency.OnIdentityMismatch, c.Emergency.Undetected = emergency.Assert, "allow"
	c.Emergency.Numbers = emergency.Numbers{"112": emergency.SOS, "911": emergency.SOS}
	c.Emergency.RegistrationExpiry = time.Hour
	c.Rx.OriginHost, c.Rx.OriginRealm, c.Rx.DestinationRealm = "pcscf.lab.test", "lab.test", "lab.test"
	c.Rx.Timeout, c.Rx.Watchdog = 500*time.Millisecond, 6*time.Second
	c.Rx.Media, c.Rx.Priority, c.Rx.Location, c.Rx.NCIBits = true, 15, true, "high"
	c.Callback.TTL = 30 * time.Minute
	c.Redis.Timeout = 100 * time.Millisecond
	c.Limits.Transactions, c.Limits.Calls, c.Limits.Records, c.Limits.Connections = 2_000_000, 500_000, 2_000_000, 50_000
	c.Limits.MessageTime, c.Limits.CallDuration = 10*time.Second, 24*time.Hour
	c.Admin.Listen = "127.0.0.1:8060"
	c.Log.Format = "json"
	return c
}

// Parse reads a file's content, then the PCSCF_ variables in environ. The
// error lists every mistake. Warnings are about what is allowed but unwise.
func Parse(name string, data []byte, environ []string) (c *Config, warnings []string, err error) {
	c = defaults()
	file := yamlfile.Read(name, data, c)
	unknown := yamlfile.Override(file, c, "PCSCF", environ)
	c.check(file)
	if err := file.Err(); err != nil {
		return nil, nil, err
	}
	return c, c.warnings(unknown), nil
}

// Endpoints returns the SIP listeners of both sides.
func (c *Config) Endpoints() (all []transport.Endpoint) {
	for side, listeners := range [...][]Listener{transport.Access: c.Access.Listen, transport.Core: c.Core.Listen} {
		for _, l := range listeners {
			all = append(all, transport.Endpoint{Side: transport.Side(side), Protocol: l.Protocol, Addr: l.Addr})
		}
	}
	return all
}

// Policy returns what the operator allows emergency callers.
func (c *Config) Policy() emergency.Policy {
	return emergency.Policy{GIBA: c.Emergency.GIBA, Anonymous: c.Emergency.Anonymous, OnMismatch: c.Emergency.OnIdentityMismatch}
}

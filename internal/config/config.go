// Package config reads and checks the node's configuration.
package config

import (
	"crypto/tls"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/config/yamlfile"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/location/cellplan"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Config has one field for each key; docs/configuration.md explains them.
type Config struct {
	Node struct {
		Domain          Domain               `yaml:"domain"`
		CountryCode     identity.CountryCode `yaml:"country_code"`
		Secret          string               `yaml:"secret"`
		PreviousSecrets []string             `yaml:"previous_secrets"`
		DrainDelay      time.Duration        `yaml:"drain_delay"`
		DrainTimeout    time.Duration        `yaml:"drain_timeout"`
		DrainClosing    time.Duration        `yaml:"drain_closing"`
		FallbackPath    string               `yaml:"fallback_path"`
	} `yaml:"node"`

	Access struct {
		Listen          []Listener     `yaml:"listen"`
		Advertise       []Address      `yaml:"advertise"`
		TLS             ListenerTLS    `yaml:"tls"`
		EmergencyRanges Ranges         `yaml:"emergency_ranges"`
		PrivateNetworks Ranges         `yaml:"private_networks"`
		DSCP            transport.DSCP `yaml:"dscp"`
	} `yaml:"access"`

	Core struct {
		Listen          []Listener       `yaml:"listen"`
		Advertise       []Address        `yaml:"advertise"`
		AdvertiseDomain bool             `yaml:"advertise_domain"`
		TLS             ListenerTLS      `yaml:"tls"`
		Trusted         Ranges           `yaml:"trusted"`
		PSAPSources     Ranges           `yaml:"psap_sources"`
		ECSCF           []nexthop.Target `yaml:"ecscf"`
		ICSCF           []nexthop.Target `yaml:"icscf"`
		ProbeInterval   time.Duration    `yaml:"probe_interval"`
		TimerC          time.Duration    `yaml:"timer_c"`
		DSCP            transport.DSCP   `yaml:"dscp"`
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
		Undetected          emergency.Undetected                `yaml:"undetected"`
		RequireRegistration bool                                `yaml:"require_registration"`
		Numbers             emergency.Numbers                   `yaml:"numbers"`
		VisitedNumbers      map[identity.PLMN]emergency.Numbers `yaml:"visited_numbers"`
		RegistrationExpiry  time.Duration                       `yaml:"registration_expiry"`
		ResourcePriority    ResourcePriority                    `yaml:"resource_priority"`
		ShowIMSIAndIMEI     bool                                `yaml:"show_imsi_imei"`
	} `yaml:"emergency"`

	PSAP struct {
		Default           psap.URI       `yaml:"default"`
		Cells             string         `yaml:"cells"`
		Areas             string         `yaml:"areas"`
		LoST              string         `yaml:"lost"`
		LRF               nexthop.Target `yaml:"lrf"`
		Timeout           time.Duration  `yaml:"timeout"`
		Gateway           nexthop.Target `yaml:"gateway"`
		NonDialableNumber bool           `yaml:"non_dialable_number"`
		HonourPrivacy     bool           `yaml:"honour_privacy"`
		ProbeInterval     time.Duration  `yaml:"probe_interval"`
	} `yaml:"psap"`

	Rx struct {
		OriginHost       Domain              `yaml:"origin_host"`
		OriginRealm      Domain              `yaml:"origin_realm"`
		DestinationRealm Domain              `yaml:"destination_realm"`
		ApplicationID    string              `yaml:"application_id"`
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

	N5 N5 `yaml:"n5"`

	Location Location `yaml:"location"`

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
		ConnectionIdle    time.Duration `yaml:"connection_idle"`
		CallDuration      time.Duration `yaml:"call_duration"`
	} `yaml:"limits"`

	Admin struct {
		Listen string `yaml:"listen"`
		Token  string `yaml:"token"`
	} `yaml:"admin"`

	Records struct {
		Path string    `yaml:"path"`
		Keep Retention `yaml:"keep"`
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

	// Loaded is what the files that the keys name held.
	Loaded struct {
		SIP                     [2]*tls.Config // by side
		Rx, N5, Redis, Location *tls.Config
		Sites                   *cellplan.Sites // nil without location.cells
		SiteWarnings            []string
		PSAPs                   *psap.Table // nil without psap.default
		LoST                    *psap.LoST
	}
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
	c.Emergency.OnIdentityMismatch, c.Emergency.Undetected = emergency.Assert, emergency.Allow
	c.Emergency.Numbers = emergency.Numbers{"112": emergency.SOS, "911": emergency.SOS}
	c.Emergency.RegistrationExpiry = time.Hour
	c.Rx.OriginHost, c.Rx.OriginRealm, c.Rx.DestinationRealm = "pcscf.lab.test", "lab.test", "lab.test"
	c.Rx.Timeout, c.Rx.Watchdog = 500*time.Millisecond, 6*time.Second
	c.Rx.Media, c.Rx.Priority, c.Rx.Location, c.Rx.NCIBits = true, 15, true, "high"
	c.N5.Listen, c.N5.Timeout, c.N5.Priority, c.N5.NFType = "127.0.0.1:7778", 500*time.Millisecond, 16, "PCSCF"
	c.PSAP.Timeout, c.PSAP.ProbeInterval = 500*time.Millisecond, 30*time.Second
	c.Callback.TTL = 30 * time.Minute
	c.Redis.Timeout = 100 * time.Millisecond
	c.Limits.Transactions, c.Limits.Calls, c.Limits.Records, c.Limits.Connections = 2_000_000, 500_000, 2_000_000, 50_000
	c.Limits.MessageTime, c.Limits.CallDuration = 10*time.Second, 24*time.Hour
	c.Limits.ConnectionIdle = 2*time.Hour + 5*time.Minute // networks grant registrations of two hours
	c.Admin.Listen = "127.0.0.1:8060"
	c.Log.Format = "json"
	return c
}

// Parse reads a file's content, then the PCSCF_ variables in environ. The
// error lists every mistake. Warnings are about what is allowed but unwise.
func Parse(name string, data []byte, environ []string) (c *Config, warnings []string, err error) {
	c, file, unknown := decode(name, data, environ)
	c.check(file)
	if file.Err() != nil {
		return nil, nil, file.Err()
	}
	return c, c.Warnings(unknown...), nil
}

// Peek reads the values alone, for a client of the node that they configure.
func Peek(name string, data []byte, environ []string) (*Config, error) {
	c, file, _ := decode(name, data, environ)
	return c, file.Err()
}

func decode(name string, data []byte, environ []string) (c *Config, file *yamlfile.File, unknownVariables []string) {
	c = defaults()
	file = yamlfile.Read(name, data, c)
	unknownVariables = yamlfile.Override(file, c, "PCSCF", environ)
	c.anchorPaths(name)
	return c, file, unknownVariables
}

// Endpoints returns the SIP listeners of both sides.
func (c *Config) Endpoints() (all []transport.Endpoint) {
	for side, listeners := range [...][]Listener{transport.Access: c.Access.Listen, transport.Core: c.Core.Listen} {
		for _, l := range listeners {
			all = append(all, transport.Endpoint{Side: transport.Side(side), Protocol: l.Protocol, Addr: l.Addr})
		}
	}
	return append(all, c.protectedEndpoints()...)
}

// protectedEndpoints returns the ports for IPsec, on each address of the access side.
func (c *Config) protectedEndpoints() (all []transport.Endpoint) {
	for _, l := range c.Access.Listen {
		at := func(protocol transport.Protocol, port int) transport.Endpoint {
			return transport.Endpoint{Protocol: protocol, Addr: netip.AddrPortFrom(l.Addr.Addr(), uint16(port)), Protected: true}
		}
		if server := at(transport.UDP, c.IPsec.ServerPort); c.IPsec.Enabled && !slices.Contains(all, server) {
			all = append(all, server, at(transport.TCP, c.IPsec.ServerPort))
			for i := range ipsec.ClientPorts {
				all = append(all, at(transport.UDP, c.IPsec.ClientPort+i))
			}
		}
	}
	return all
}

// Advertised returns the addresses by which each side knows the node.
func (c *Config) Advertised() (sides [2][]netip.Addr) {
	return [...][]netip.Addr{transport.Access: Addrs(c.Access.Advertise), transport.Core: Addrs(c.Core.Advertise)}
}

// HomePolicy returns how the operator treats the emergency calls of its own subscribers.
func (c *Config) HomePolicy() emergency.Home {
	return emergency.Home{
		PLMNs: c.Home.PLMNs, ServiceCodes: c.Home.ServiceCodes, Visited: c.Emergency.VisitedNumbers,
		Undetected: c.Emergency.Undetected, RequireRegistration: c.Emergency.RequireRegistration,
	}
}

// RedisServer returns the way to Redis.
func (c *Config) RedisServer() store.Server {
	return store.Server{URL: c.Redis.URL, Password: c.Redis.Password, SentinelPassword: c.Redis.SentinelPassword, TLS: c.Loaded.Redis}
}

// NameServers returns dns.servers.
func (c *Config) NameServers() (servers []netip.AddrPort) {
	for _, server := range c.DNS.Servers {
		servers = append(servers, server.AddrPort)
	}
	return servers
}

// Policy returns what the operator allows emergency callers.
func (c *Config) Policy() emergency.Policy {
	return emergency.Policy{GIBA: c.Emergency.GIBA, Anonymous: c.Emergency.Anonymous, OnMismatch: c.Emergency.OnIdentityMismatch}
}

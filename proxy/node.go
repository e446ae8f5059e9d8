package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/dns"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/hep"
	"github.com/pcscf/pcscf/internal/ops/logging"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/n5"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/home"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/replica"
	"github.com/pcscf/pcscf/proxy/internal/settings"
	"github.com/pcscf/pcscf/proxy/internal/shard"
	"github.com/pcscf/pcscf/proxy/internal/sos"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// How long start-up waits for the PCRF, Redis and DNS, so that the first calls
// have them, and how long shutdown waits for the last writes.
const (
	startGrace = 500 * time.Millisecond
	stopGrace  = 2 * time.Second
)

// node is the parts of a running proxy. It builds them, joins them and takes them down.
type node struct {
	boot      *config.Config // for the keys that need a restart
	source    source
	settings  settings.Live
	reloading sync.Mutex
	reading   atomic.Pointer[reading]

	name    string // in call records
	log     *logging.Log
	level   slog.LevelVar
	metrics *metrics.Set
	journal *callrecord.Journal

	resolver *nexthop.Resolver
	policy   policy.Function // nil without Rx and N5
	rx       *policy.PCRF    // nil without Rx
	n5       *n5.Client      // nil without N5
	backend  store.Backend   // nil without redis.url
	monitor  *store.Monitor  // likewise; it is the backend
	keys     *routetoken.Keyring
	replicas *replica.Link
	suites   []secagree.Suite

	network   *wire.Network
	pool      *shard.Pool
	core      *relay.Core
	rules     *edge.Rules
	directory *directory.Directory
	site      *call.Site
	locations *locate.Service
	dialogs   *sos.Dialogs
	listings  listings
	transfers *sos.Transfers
	passes    sos.Passes
	transits  *replica.Topic[sos.TransitNews, struct{}]
	stations  []*station

	stopServers []func() // for PCFs and for PSAPs

	started        time.Time
	draining       atomic.Bool
	membersChanged chan struct{}
	stopped        context.Context
	stop           context.CancelFunc
	running        sync.WaitGroup
}

// surroundings are the world outside the node, or a test's stand-ins for it.
type surroundings struct {
	logs             io.Writer
	sockets          wire.Sockets
	routes           *transport.Routes
	dns              *dns.Client
	dialPCRF         func(context.Context, string) (net.Conn, error) // nil: the Rx client's own way
	connectN5        sbi.Connect                                     // nil: HTTP/2
	n5Listener       net.Listener                                    // nil without N5
	locationListener net.Listener                                    // nil without location.listen
	dialRedis        func(store.Server) (store.Backend, error)
	openKernel       func([]secagree.Suite, func(netip.AddrPort) bool) (ipsec.Kernel, error)
}

func startNode(cfg *Config, world surroundings) (*node, error) {
	c := cfg.values
	n := &node{boot: c, source: cfg.source, metrics: metrics.New(), started: time.Now(), membersChanged: make(chan struct{}, 1)}
	n.stopped, n.stop = context.WithCancel(context.Background())
	n.name, _ = os.Hostname()
	n.level.Set(slog.Level(c.Log.Level))
	n.log = logging.New(world.logs, logging.Options{Level: &n.level, Text: c.Log.Format == "text", Identities: c.Log.Identities})
	for _, warning := range cfg.warnings {
		n.log.Warn(warning)
	}
	if cfg.rejected.cause != "" {
		n.log.Error("the configuration is rejected; the copy in node.fallback_path is in force", "cause", cfg.rejected.cause)
	}
	n.reading.Store(&reading{digest: config.DigestOf(cfg.text), rejected: cfg.rejected})
	if err := n.connect(world); err != nil {
		n.disconnect()
		return nil, err
	}
	n.keepFallback(cfg.text)
	n.initSeries()
	n.serve()
	n.serveLocations(world.locationListener)
	if c.Node.FallbackPath != "" {
		n.avoidDeadEnd(cfg.text)
		n.running.Go(func() { n.watchDeadEnd(cfg.text) })
	}
	n.running.Go(n.probeNextHops)
	n.running.Go(n.probePSAPs)
	n.running.Go(n.trimRecords)
	if n.backend != nil {
		n.running.Go(n.keepInTouch)
		n.running.Go(n.inherit)
	}
	if len(cfg.files) > 1 || cfg.source.path != "" {
		n.running.Go(func() { n.watchFiles(cfg.files) })
	}
	return n, nil
}

// connect starts all that the node talks to, and gives it a moment to come up.
func (n *node) connect(world surroundings) (err error) {
	c, first := n.boot, settings.New(n.boot)
	ctx, cancel := context.WithTimeout(context.Background(), startGrace)
	defer cancel()
	world.routes.Advertise = c.Advertised()
	n.network = &wire.Network{Sockets: world.sockets, Routes: world.routes, Metrics: n.metrics}
	if c.Core.AdvertiseDomain {
		n.network.CoreName = func() string { return n.settings.Load().Domain() }
	}
	n.journal = callrecord.Open(c.Records.Path, n.log.Logger)
	n.resolver = nexthop.NewResolver(world.dns, c.DNS.Refresh, n.log.Logger)
	n.keys = routetoken.NewKeyring(c.Node.Secret, c.Node.PreviousSecrets...)
	n.apply(first)
	if c.IPsec.Enabled {
		n.suites = secagree.Suites(c.IPsec.Integrity, c.IPsec.Encryption)
		kernel, err := world.openKernel(n.suites, world.routes.Owns)
		if err != nil {
			return fmt.Errorf("ipsec.enabled: %w", err)
		}
		n.network.IPsec = ipsec.NewTable(kernel, ipsec.Ports{Client: uint16(c.IPsec.ClientPort), Server: uint16(c.IPsec.ServerPort)}, n.log.Logger)
	}
	if server := c.HEP.Server; server.Address != "" {
		n.network.Trace = hep.New(hep.Options{Network: server.Network, Address: server.Address, CaptureID: uint32(c.HEP.CaptureID), Password: c.HEP.Password})
	}
	err = n.connectPolicy(world)
	if err != nil {
		return err
	}
	if c.Redis.URL != "" {
		server := c.RedisServer()
		server.TLS = n.renewable(func(c *config.Config) *tls.Config { return c.Loaded.Redis })
		backend, err := world.dialRedis(server)
		if err != nil {
			return fmt.Errorf("redis.url: %w", err)
		}
		n.monitor = store.NewMonitor(backend, func() time.Duration { return n.settings.Load().Config.Callback.TTL }, n.log.Logger)
		n.backend = n.monitor
		_ = n.keys.Sync(ctx, n.backend, true) // the tables report a Redis that is down
	}
	n.replicas = replica.Join(ctx, n.backend, replica.Options{Timeout: replicaPatience(c), Logger: n.log.Logger, OnChange: n.noteMembers})
	n.resolver.Await(ctx, first.NextHops()...)
	if n.policy != nil {
		n.policy.Ready(ctx)
	}
	return nil
}

// serve builds the parts from the bottom up, and starts the shards.
func (n *node) serve() {
	c := n.boot
	// Records outlive calls, so they must not be what fills a capped memory.
	tables := store.Options{Backend: n.backend, Capacity: overload.Affordable(c.Limits.Records, 8<<10), Timeout: c.Redis.Timeout, Logger: n.log.Logger}
	n.network.Join(n.replicas)
	n.pool = shard.NewPool(shard.Options{Shards: runtime.GOMAXPROCS(0), TimerC: c.Core.TimerC, Network: n.network, Metrics: n.metrics, Log: n.log.Logger})
	n.core = relay.NewCore(n.pool, n.network, n.resolver, n.replicas, n.log.Logger)
	n.rules = &edge.Rules{
		Settings: &n.settings, Records: record.NewKeeper(n.journal, n.name, &n.settings, n.metrics), Metrics: n.metrics, Log: n.log, Path: n.pathEntry(),
	}
	n.directory = directory.Open(directory.Options{
		Store: tables, Monitor: n.monitor, Policy: n.policy, Replicas: n.replicas, Network: n.network, Settings: &n.settings, Keys: n.keys,
		OnReminder: func(l registry.Locator) { n.onHome(l.Phone.String(), func(p *home.Procedures) { p.Resubscribe(l) }) },
	})
	n.locations, n.dialogs = locate.New(tables, &n.settings, n.metrics), sos.NewDialogs(&n.settings, n.replicas, n.onSOS)
	n.transfers = sos.NewTransfers(n.replicas)
	n.site = call.NewSite(call.Options{
		Store: tables, Pool: n.pool, Network: n.network, Directory: n.directory, Rules: n.rules, Keys: n.keys, Replicas: n.replicas,
		Locations: n.locations, OnEmergencyEnd: func(callID string) { n.dialogs.Changed(callID, "", sos.Terminated) },
	})
	n.rules.Referred = func(from transport.Flow, uri string) bool {
		_, referred := n.site.Referred(from, uri)
		return referred
	}
	var handlers []shard.Handler
	for _, s := range n.pool.Shards() {
		st := n.newStation(s)
		n.stations, handlers = append(n.stations, st), append(handlers, st)
	}
	n.site.Join()
	n.transits = replica.NewTopic(n.replicas, "transit", n.hearOfTransit)
	n.pool.Start(handlers, n.rules)
	n.joinListings()
}

// pathEntry returns the URI by which the core knows this node.
func (n *node) pathEntry() string {
	current, routes := n.settings.Load(), n.network.Routes
	if hops := n.core.HopsTo(current.Probed()...); len(hops) > 0 {
		return "<sip:" + routes.Advertised(hops[0].Flow).String() + ";lr>"
	}
	for _, e := range routes.Endpoints {
		if own := routes.Advertised(transport.Flow{Side: e.Side, Local: e.Addr}); e.Side == transport.Core && !own.Addr().IsUnspecified() {
			return "<sip:" + own.String() + ";lr>"
		}
	}
	return "<sip:" + current.Domain() + ";lr>"
}

// wait reports whether the node still runs after this long.
func (n *node) wait(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-n.stopped.Done():
		return false
	}
}

func (n *node) probeNextHops() {
	for running := true; running; {
		current := n.settings.Load()
		interval := current.Config.Core.ProbeInterval
		n.core.Probe(current.Probed(), current.Domain(), interval)
		running = n.wait(interval)
	}
}

func (n *node) close() {
	n.stop()
	n.running.Wait()
	n.site.Leave()
	n.pool.Stop()
	n.network.Sockets.Close()
	n.directory.StopWatching()
	n.disconnect()
}

// disconnect undoes as much of connect and serve as was done.
func (n *node) disconnect() {
	ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	n.stop()
	var closing sync.WaitGroup
	closing.Go(n.journal.Close)
	closing.Go(n.resolver.Close)
	if n.policy != nil {
		closing.Go(func() { n.policy.Shutdown(ctx) })
	}
	for _, stop := range n.stopServers {
		closing.Go(stop)
	}
	if table := n.network.IPsec; table != nil {
		closing.Go(func() { table.Close(n.backend != nil) }) // without Redis no registration outlives the node
	}
	if trace := n.network.Trace; trace != nil {
		closing.Go(trace.Close)
	}
	if n.site != nil {
		err := errors.Join(n.site.Close(ctx), n.directory.Close(ctx), n.locations.Close(ctx), n.dialogs.Close(ctx), n.transfers.Close(ctx))
		if err != nil {
			n.log.Error("the last records were not written to Redis", "cause", err)
		}
		n.replicas.Leave(ctx) // only now, for the others then take over from those records
	}
	if n.backend != nil {
		_ = n.backend.Close()
	}
	closing.Wait()
	if n.site != nil {
		n.log.Info("stopped")
	}
	n.log.Close()
}

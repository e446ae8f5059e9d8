package proxy

import (
	"context"
	"fmt"
	"hash/maphash"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/hep"
	"github.com/pcscf/pcscf/internal/ops/logging"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/rx"
)

// How long start-up waits for the PCRF, Redis and DNS, so that the first calls
// have them, and how long shutdown waits for the last writes.
const (
	startGrace = 500 * time.Millisecond
	stopGrace  = 2 * time.Second
)

// node is what the shards share.
type node struct {
	surroundings
	*state

	boot      *config.Config // for the keys that need a restart
	source    source
	current   atomic.Pointer[settings]
	reloading sync.Mutex
	reloaded  atomic.Pointer[reloadResult]

	log      *logging.Log
	level    slog.LevelVar
	metrics  *metrics.Set
	journal  *callrecord.Journal
	trace    *hep.Exporter // nil without hep.server
	resolver *nexthop.Resolver
	pcrf     *rx.Client   // nil without rx.peers
	ipsec    *ipsec.Table // nil unless enabled
	suites   []secagree.Suite
	name     string // in call records
	path     string // this node's Path entry for a phone that has none of its own

	gate        overload.Gate
	sources     overload.Sources
	sourceCalls sourceCalls

	shards   []*shard
	seed     maphash.Seed
	started  time.Time
	draining atomic.Bool
	stop     chan struct{}
	running  sync.WaitGroup
}

// surroundings are the world outside the node, or a test's stand-ins for it.
type surroundings struct {
	logs       io.Writer
	network    network
	routes     *transport.Routes
	dns        nexthop.DNS
	dialPCRF   func(context.Context, string) (net.Conn, error) // nil: the Rx client's own way
	openKernel func([]secagree.Suite, func(netip.AddrPort) bool) (ipsec.Kernel, error)
}

type network interface {
	Configure(transport.Settings)
	Serve(transport.Handler)
	Close()
	NewWriter() transport.Writer
	Reach(transport.Flow) transport.Reach
	Connect(flow transport.Flow, wait time.Duration, done func())
}

func startNode(cfg *Config, world surroundings) (*node, error) {
	c := cfg.values
	n := &node{
		surroundings: world, boot: c, source: cfg.source, metrics: metrics.New(),
		seed: maphash.MakeSeed(), started: time.Now(), stop: make(chan struct{}),
	}
	n.name, _ = os.Hostname()
	n.routes.Advertise = c.Advertised()
	n.level.Set(slog.Level(c.Log.Level))
	n.log = logging.New(n.logs, logging.Options{Level: &n.level, Text: c.Log.Format == "text", Identities: c.Log.Identities})
	for _, warning := range cfg.warnings {
		n.log.Warn(warning)
	}
	if err := n.connect(); err != nil {
		n.disconnect()
		return nil, err
	}
	n.path = n.pathEntry()
	n.initSeries()
	for range runtime.GOMAXPROCS(0) {
		n.shards = append(n.shards, newShard(n))
	}
	intake := n.newIntake()
	n.network.Serve(intake)
	for _, s := range n.shards {
		n.running.Go(s.run)
	}
	n.running.Go(intake.turnAway)
	n.running.Go(n.watchLoad)
	n.running.Go(n.probeNextHops)
	if len(cfg.files) > 1 || cfg.source.path != "" {
		n.running.Go(func() { n.watchFiles(cfg.files) })
	}
	return n, nil
}

func (n *node) connect() (err error) {
	c, settings := n.boot, newSettings(n.boot)
	ctx, cancel := context.WithTimeout(context.Background(), startGrace)
	defer cancel()
	n.journal = callrecord.Open(c.Records.Path, n.log.Logger)
	n.resolver = nexthop.NewResolver(n.dns, c.DNS.Refresh, n.log.Logger)
	n.resolver.Keep(settings.nextHops())
	if c.IPsec.Enabled {
		n.suites = secagree.Suites(c.IPsec.Integrity, c.IPsec.Encryption)
		kernel, err := n.openKernel(n.suites, n.routes.Owns)
		if err != nil {
			return fmt.Errorf("ipsec.enabled: %w", err)
		}
		n.ipsec = ipsec.NewTable(kernel, ipsec.Ports{Client: uint16(c.IPsec.ClientPort), Server: uint16(c.IPsec.ServerPort)}, n.log.Logger)
	}
	if server := c.HEP.Server; server.Address != "" {
		n.trace = hep.New(hep.Options{Network: server.Network, Address: server.Address, CaptureID: uint32(c.HEP.CaptureID), Password: c.HEP.Password})
	}
	if n.pcrf, err = n.connectPCRF(); err != nil {
		return err
	}
	if n.state, err = openState(ctx, c, n.log.Logger); err != nil {
		return err
	}
	n.watches.resubscribe = n.resubscribe
	n.apply(settings)
	n.resolver.Await(ctx, settings.nextHops()...)
	if n.pcrf != nil {
		_ = n.pcrf.Ready(ctx) // the pool logs each peer that is down
	}
	return nil
}

// drain serves on while a load balancer notices, and then until no request is unanswered.
func (n *node) drain(ctx context.Context) {
	c := n.current.Load().config
	n.draining.Store(true)
	n.log.Info("draining")
	ctx, cancel := context.WithTimeout(ctx, c.Node.DrainTimeout)
	defer cancel()
	select {
	case <-time.After(c.Node.DrainDelay):
	case <-ctx.Done():
	}
	n.gate.Drain()
	for ctx.Err() == nil && n.load().unanswered > 0 {
		time.Sleep(20 * time.Millisecond)
	}
}

func (n *node) close() {
	close(n.stop)
	n.running.Wait()
	n.network.Close()
	n.watches.endAll()
	n.disconnect()
}

// disconnect undoes as much of connect as was done.
func (n *node) disconnect() {
	ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	var closing sync.WaitGroup
	closing.Go(n.journal.Close)
	closing.Go(n.resolver.Close)
	if n.pcrf != nil {
		closing.Go(func() { _ = n.pcrf.Shutdown(ctx) }) // past the grace there is nothing more to do
	}
	if n.ipsec != nil {
		closing.Go(n.ipsec.Close)
	}
	if n.trace != nil {
		closing.Go(n.trace.Close)
	}
	if n.state != nil {
		if err := n.state.close(ctx); err != nil {
			n.log.Error("the last records were not written to Redis", "cause", err)
		}
	}
	closing.Wait()
	if n.shards != nil {
		n.log.Info("stopped")
	}
	n.log.Close()
}

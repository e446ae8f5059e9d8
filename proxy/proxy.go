// Package proxy is the P-CSCF: a transaction-stateful SIP proxy that gets a
// roamer's emergency call through, asserts who is calling, and routes the callback.
//
// Each procedure has a file: register.go, emergency.go, callback.go and
// dialog.go. dispatch.go chooses among them, and relay.go forwards for them.
package proxy

import (
	"context"
	"fmt"
	"hash/maphash"
	"io"
	"log/slog"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/admin"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/logging"
	"github.com/pcscf/pcscf/internal/nexthop"
	"github.com/pcscf/pcscf/internal/transport"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/rx"
)

// How long start-up waits for the PCRF and Redis, so that the first calls have
// them, and how long shutdown waits for them to take the last writes.
const (
	startGrace = 500 * time.Millisecond
	stopGrace  = 2 * time.Second
)

// Proxy is a running P-CSCF.
type Proxy struct {
	node  *node
	admin *admin.Server // nil if admin.listen is empty
}

// node is what the shards share.
type node struct {
	config  *config.Config
	log     *logging.Log
	metrics *metrics.Set
	network network
	routes  *transport.Routes
	ecscfs  nexthop.Set
	path    string     // this node's Path entry
	pcrf    *rx.Client // nil without rx.peers
	*state

	shards   []*shard
	seed     maphash.Seed
	started  time.Time
	draining atomic.Bool
	stop     chan struct{}
	running  sync.WaitGroup
}

// network is the transport layer, or a test's stand-in for it.
type network interface {
	Serve(transport.Handler)
	Close()
	NewWriter() transport.Writer
	Reach(transport.Flow) transport.Reach
	Connect(flow transport.Flow, wait time.Duration, done func())
}

// Start binds the listeners and serves, whatever state the PCRF and Redis are in.
// The log is written to logs.
func Start(cfg *Config, logs io.Writer) (*Proxy, error) {
	c := cfg.values
	layer, err := transport.Listen(c.Endpoints(), transport.Limits{
		Connections: c.Limits.Connections,
		MessageTime: c.Limits.MessageTime,
		// Phones send no keep-alives, and expect a connection to last as long as a registration.
		Idle: max(c.Emergency.RegistrationExpiry, c.Callback.TTL) + time.Minute,
	})
	if err != nil {
		return nil, err
	}
	n, err := startNode(cfg, logs, layer, &layer.Routes, nil)
	if err != nil {
		layer.Close()
		return nil, err
	}
	p := &Proxy{node: n}
	if c.Admin.Listen != "" {
		if p.admin, err = admin.Serve(c.Admin.Listen, n.adminHandler()); err != nil {
			n.close()
			return nil, fmt.Errorf("admin.listen: %w", err)
		}
	}
	a := p.Addresses()
	n.log.Info("serving", "access", a.Access, "core", a.Core, "admin", a.Admin)
	return p, nil
}

func startNode(cfg *Config, logs io.Writer, network network, routes *transport.Routes,
	dial func(context.Context, string) (net.Conn, error),
) (n *node, err error) {
	c := cfg.values
	n = &node{
		config: c, metrics: metrics.New(), network: network, routes: routes, ecscfs: nexthop.NewSet(c.Core.ECSCF),
		log:  logging.New(logs, logging.Options{Level: slog.Level(c.Log.Level), Text: c.Log.Format == "text", Identities: c.Log.Identities}),
		seed: maphash.MakeSeed(), started: time.Now(), stop: make(chan struct{}),
	}
	for _, warning := range cfg.warnings {
		n.log.Warn(warning)
	}
	n.path = n.pathEntry()
	ctx, cancel := context.WithTimeout(context.Background(), startGrace)
	defer cancel()
	if n.pcrf, err = n.connectPCRF(dial); err == nil {
		n.state, err = openState(ctx, c, n.log.Logger)
	}
	if err != nil {
		n.log.Close()
		return nil, err
	}
	if n.pcrf != nil {
		_ = n.pcrf.Ready(ctx) // the pool logs each peer that is down
	}
	for range runtime.GOMAXPROCS(0) {
		n.shards = append(n.shards, newShard(n))
	}
	network.Serve(n.newIntake())
	for _, s := range n.shards {
		n.running.Go(s.run)
	}
	n.running.Go(n.probeECSCFs)
	return n, nil
}

func (n *node) adminHandler() http.Handler {
	return admin.Handler(admin.Node{
		Ready:   func() bool { return !n.draining.Load() },
		Metrics: n.metrics.Handler(n.gaugeRefresher()),
	})
}

// Addresses are the URLs at which a proxy listens, with any port 0 resolved.
type Addresses struct {
	Access, Core []string // such as udp://127.0.0.1:5060
	Admin        string   // such as http://127.0.0.1:8060, or empty
}

// Addresses returns where the proxy listens.
func (p *Proxy) Addresses() (a Addresses) {
	for _, e := range p.node.routes.Endpoints {
		if e.Side == transport.Access {
			a.Access = append(a.Access, e.String())
		} else {
			a.Core = append(a.Core, e.String())
		}
	}
	if p.admin != nil {
		a.Admin = p.admin.URL
	}
	return a
}

// Shutdown stops the proxy. It goes on serving while requests wait for their
// final response, until node.drain_timeout has passed or ctx ends. Call it once.
func (p *Proxy) Shutdown(ctx context.Context) {
	p.node.drain(ctx)
	p.node.close()
	if p.admin != nil {
		_ = p.admin.Close()
	}
}

func (n *node) drain(ctx context.Context) {
	n.draining.Store(true)
	n.log.Info("draining")
	ctx, cancel := context.WithTimeout(ctx, n.config.Node.DrainTimeout)
	defer cancel()
	for ctx.Err() == nil && n.load().unanswered > 0 {
		time.Sleep(20 * time.Millisecond)
	}
}

func (n *node) close() {
	close(n.stop)
	n.running.Wait()
	n.network.Close()
	n.bindings.releaseAll()

	ctx, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	var closing sync.WaitGroup
	if n.pcrf != nil {
		closing.Go(func() { _ = n.pcrf.Shutdown(ctx) }) // past the grace there is nothing more to do
	}
	if err := n.state.close(ctx); err != nil {
		n.log.Error("the last records were not written to Redis", "cause", err)
	}
	closing.Wait()
	n.log.Info("stopped")
	n.log.Close()
}

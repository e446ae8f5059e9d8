package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/lab/memredis"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const withRedis = "REDIS_URL=redis://127.0.0.1"

// host is one machine of the world, and the sockets of the node that runs on it.
type host struct {
	w       *world
	addr    netip.Addr
	environ []string
	node    *node // nil while it is down
	redis   *memredis.Conn
	kernel  fakeKernel

	// world.mu guards the rest.
	handler transport.Handler       // nil while it is down
	tried   map[netip.AddrPort]bool // by TCP
	rx      []net.Conn
	dead    bool
}

// addHost starts a replica. They all have one address, as behind a load balancer.
func (w *world) addHost(settings ...string) *host { return w.addHostAt("127.0.0.1", settings...) }

func (w *world) addHostAt(addr string, settings ...string) *host {
	w.t.Helper()
	h := &host{w: w, addr: netip.MustParseAddr(addr)}
	if addr != "127.0.0.1" {
		settings = append(settings, fmt.Sprintf("ACCESS_LISTEN=udp://%s:5060,tcp://%[1]s:5060", addr), fmt.Sprintf("CORE_LISTEN=udp://%s:5062,tcp://%[1]s:5062", addr))
	}
	for _, s := range settings {
		h.environ = append(h.environ, "PCSCF_"+s)
	}
	w.hosts = append(w.hosts, h)
	h.start()
	return h
}

func (h *host) start() {
	w := h.w
	w.t.Helper()
	cfg, err := source{name: w.file, path: w.file, environ: slices.Concat(w.environ, h.environ)}.load()
	if err != nil {
		w.t.Fatal(err)
	}
	w.mu.Lock()
	h.dead, h.tried = false, map[netip.AddrPort]bool{}
	w.mu.Unlock()
	h.redis = w.redis.Connect()
	world := surroundings{
		logs: w, sockets: h, routes: &transport.Routes{Endpoints: cfg.values.Endpoints()}, dns: w.dns.Client(), dialPCRF: h.dialPCRF,
		openKernel: func([]secagree.Suite, func(netip.AddrPort) bool) (ipsec.Kernel, error) { return &h.kernel, nil },
		dialRedis:  func(store.Server) (store.Backend, error) { return h.redis, nil },
	}
	if cfg.values.N5.Enabled() {
		world.connectN5, world.n5Listener = sbi.OverHTTP2(h.dialPCF, nil), w.streams.Listen(fmt.Sprint("127.0.0.1:", 7778+slices.Index(w.hosts, h)))
	}
	if cfg.values.Location.Listen != "" {
		world.locationListener = w.streams.Listen(h.locationServer())
	}
	h.node, err = startNode(cfg, world)
	if err != nil {
		w.t.Fatal(err)
	}
	synctest.Wait()
}

func (h *host) locationServer() string {
	return fmt.Sprint("127.0.0.1:", 8443+slices.Index(h.w.hosts, h))
}

func (h *host) dialPCRF(context.Context, string) (net.Conn, error) {
	h.w.mu.Lock()
	near, far := net.Pipe()
	dead, server := h.dead, h.w.pcrf
	h.rx = append(h.rx, near)
	h.w.mu.Unlock()
	if dead {
		return nil, net.ErrClosed
	}
	server.ServeConn(far)
	return near, nil
}

func (h *host) dialPCF(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := h.w.streams.Dial(ctx, network, address)
	h.w.mu.Lock()
	defer h.w.mu.Unlock()
	if err == nil && h.dead {
		return nil, errors.Join(net.ErrClosed, conn.Close())
	}
	if err == nil {
		h.rx = append(h.rx, conn)
	}
	return conn, err
}

func (h *host) stop() {
	if h.node != nil {
		h.node.close()
		h.node = nil
	}
}

// kill is kill -9: nothing more leaves the node.
func (h *host) kill() {
	synctest.Wait()
	h.w.mu.Lock()
	h.dead, h.handler = true, nil
	conns := h.rx
	h.w.mu.Unlock()
	h.redis.Kill()
	for _, conn := range conns {
		_ = conn.Close()
	}
	h.stop()
}

func (h *host) get(path string) (int, string) {
	synctest.Wait()
	r, req := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "http://127.0.0.1"+path, nil)
	req.RemoteAddr = "127.0.0.1:40000"
	h.node.adminHandler().ServeHTTP(r, req)
	return r.Code, r.Body.String()
}

func (h *host) metric(name string, labels ...string) float64 {
	_, page := h.get("/metrics")
	return rig.Series(page, name, labels...)
}

func (h *host) Configure(transport.Settings) {}
func (h *host) Flush()                       {}
func (h *host) NewWriter() transport.Writer  { return h }

func (h *host) Serve(handler transport.Handler) {
	h.w.mu.Lock()
	defer h.w.mu.Unlock()
	h.handler = handler
}

func (h *host) Close() {
	h.w.mu.Lock()
	defer h.w.mu.Unlock()
	h.handler = nil
	for _, p := range h.w.parties {
		if p.connected == h {
			p.connected = nil
		}
	}
}

// connection returns the party that has a connection to this host for a flow, or nil. world.mu is held.
func (h *host) connection(f transport.Flow) *party {
	if p := h.w.parties[f.Remote]; p != nil && p.protocol == f.Protocol && p.connected == h {
		return p
	}
	return nil
}

func (h *host) Holds(f transport.Flow) bool {
	h.w.mu.Lock()
	defer h.w.mu.Unlock()
	return h.connection(f) != nil
}

func (h *host) Reach(f transport.Flow) transport.Reach {
	h.w.mu.Lock()
	defer h.w.mu.Unlock()
	switch p := h.w.parties[f.Remote]; {
	case h.connection(f) != nil:
		return transport.Connected
	case !h.tried[f.Remote]:
		return transport.Untried
	case p == nil || p.noTCP:
		return transport.Refused
	}
	return transport.Connected
}

func (h *host) Connect(f transport.Flow, _ time.Duration, done func()) {
	h.w.mu.Lock()
	defer h.w.mu.Unlock()
	var delay time.Duration
	if p := h.w.parties[f.Remote]; p != nil {
		delay = p.dialTime
	}
	time.AfterFunc(delay, func() {
		h.w.mu.Lock()
		h.tried[f.Remote] = true
		h.w.mu.Unlock()
		done()
	})
}

func (h *host) Send(to transport.Flow, data []byte, watcher transport.Watcher) {
	w := h.w
	w.mu.Lock()
	defer w.mu.Unlock()
	if h.dead {
		return
	}
	if w.raw != nil {
		w.raw(data)
		return
	}
	p, connected := w.parties[to.Listener()], h.connection(to)
	if to.Reliable() && connected != nil {
		p = connected
	}
	undialled := to.Protocol == transport.TLS && to.Side == transport.Access && connected == nil
	if to.Reliable() && (p == nil || p.noTCP && connected == nil || p.resetsTCP || undialled) {
		if watcher != nil {
			watcher.SendFailed()
		}
		return
	}
	m, err := message.Parse(data)
	if err != nil || m.Flaw != "" {
		w.t.Errorf("the node sent a malformed message (%v):\n%s", err, data)
		return
	}
	if p != nil && to.Reliable() && watcher != nil {
		p.watchers = append(p.watchers, watcher)
	}
	switch r := (received{m, string(data), to, w.t}); {
	case p == nil && w.icmp && h.handler != nil:
		go h.handler.Unreachable(transport.Flow{Side: to.Side, Protocol: transport.UDP, Remote: to.Listener()})
	case p == nil || p.hangsOnTCP && to.Reliable():
	case m.Method != message.OPTIONS || !m.IsRequest() || m.ToTag != "" || p.side == transport.Access:
		p.inbox = append(p.inbox, r)
	case !p.deaf:
		p.probes++
		go p.deliverTo(h, to.Protocol, r.reply(cmp.Or(p.probeStatus, "200 OK"), "probe"))
	}
}

// restartPCRF brings the PCRF back with its subscribers and without its sessions.
func (w *world) restartPCRF() {
	var options pcrf.Options
	w.pcrf.Change(func(o *pcrf.Options) { options = *o })
	old := w.pcrf
	w.mu.Lock()
	w.pcrf = pcrf.New(options)
	w.mu.Unlock()
	old.Close()
}

// detach ends the connection of whoever has an address.
func (w *world) detach(addr string) {
	ip := netip.MustParseAddr(addr)
	w.pcrf.Change(func(o *pcrf.Options) {
		o.Subscribers = maps.Clone(o.Subscribers)
		delete(o.Subscribers, identity.PhoneAt(ip))
	})
	w.pcrf.Release(ip)
	w.sleep(10 * time.Millisecond)
}

// nameless makes the PCRF accept sessions and give no identities.
func (w *world) nameless() { w.pcrf.Change(func(o *pcrf.Options) { o.Open5GS = true }) }

func (w *world) wantKeys(prefix string, n int) {
	w.t.Helper()
	w.sleep(200 * time.Millisecond)
	if keys := w.redis.Keys("pcscf:" + prefix + ":"); len(keys) != n {
		w.t.Errorf("Redis has %v, want %d of them", keys, n)
	}
}

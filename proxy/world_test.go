package proxy

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/memnet"
	"github.com/pcscf/pcscf/internal/lab/memredis"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The tests of this package run the whole node and the lab PCRF on a fake
// clock and an in-memory network. Those in test/ use real sockets.

const baseConfig = `
node: {domain: pcscf.test, secret: the secret of the tests}
access: {listen: ["udp://127.0.0.1:5060", "tcp://127.0.0.1:5060", "udp://[::1]:5060", "tcp://[::1]:5060"]}
core:
  listen: ["udp://127.0.0.1:5062", "tcp://127.0.0.1:5062"]
  trusted: 127.0.0.2
  ecscf: sip:127.0.0.2:5070
home: {plmns: 001-01}
rx: {peers: "tcp://pcrf.test"}
limits: {exempt: [127.0.0.0/8, "::1"]}
`

const (
	twoECSCFs = "CORE_ECSCF=sip:127.0.0.2:5070,sip:127.0.0.3:5070"
	nodePath  = "<sip:127.0.0.1:5062;lr>"
	aliceAt   = "127.0.0.11:5060"
	bobAt     = "127.0.0.12:5060"
	aliceIDs  = "<tel:+447700900001>, <sip:999700000000001@ims.mnc070.mcc999.3gppnetwork.org>"
)

var (
	alice = identity.Subscriber{IMSI: "999700000000001", IMEI: "00100000000001", MSISDN: "447700900001"}
	bob   = identity.Subscriber{IMSI: "999700000000002", IMEI: "00100000000002"}
	carol = identity.Subscriber{IMSI: "999700000000003", IMEI: "00100000000003", MSISDN: "447700900003"}
)

// rxPace is how long a busy Diameter connection may hold a request back.
const rxPace = 2 * time.Millisecond

type world struct {
	t       *testing.T
	a       *host // the node, or the first of its replicas
	hosts   []*host
	pcrf    *pcrf.Server
	redis   *memredis.Server
	ecscf   *party
	environ []string
	file    string // the configuration
	dns     fakeDNS
	streams memnet.Network // for N5
	serial  int
	raw     func([]byte) // if set, gets all that the node sends

	mu      sync.Mutex
	parties map[netip.AddrPort]*party
	icmp    bool // a datagram for nobody comes back as an error
	logs    bytes.Buffer
	rx      []*diameter.Message // Rx requests that reached the PCRF
}

// play runs a test with settings such as "EMERGENCY_GIBA=false", and then checks that nothing leaks.
func play(t *testing.T, test func(w *world), settings ...string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, parties: map[netip.AddrPort]*party{}, redis: memredis.New()}
		w.pcrf = pcrf.New(pcrf.Options{Subscribers: pcrf.Directory{}, Observe: w.observe})
		defer func() { w.pcrf.Close() }()
		w.attach("127.0.0.11", alice)
		w.attach("127.0.0.12", bob)
		w.ecscf = w.core("127.0.0.2:5070")
		for _, s := range append([]string{"CORE_PROBE_INTERVAL=1h"}, settings...) {
			w.environ = append(w.environ, "PCSCF_"+s)
		}
		w.file = filepath.Join(t.TempDir(), "pcscf.yaml")
		w.write("pcscf.yaml", baseConfig)
		w.a = w.addHost()
		defer func() {
			for _, h := range w.hosts {
				h.stop()
			}
		}()
		test(w)
		w.checkNothingLeaks()
	})
}

// write puts a file beside the configuration.
func (w *world) write(name, content string) {
	if err := os.WriteFile(filepath.Join(filepath.Dir(w.file), name), []byte(content), 0o600); err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) restart() {
	w.a.stop()
	w.a.start()
}

func (w *world) checkNothingLeaks() {
	w.t.Helper()
	w.misbehave(nil)
	w.sleep(17 * time.Minute) // past Timer C
	for _, h := range w.hosts {
		if h.node == nil {
			continue
		}
		if l := h.node.pool.Load(); l.Unanswered != 0 || l.Transactions > 4*int64(len(h.node.settings.Load().NextHops())) {
			w.t.Errorf("transactions are left: %+v", l)
		}
		if panics := h.metric("pcscf_panics_total"); panics != 0 && !strings.Contains(w.t.Name(), "Panic") {
			w.t.Errorf("the node panicked: %s", w.log())
		}
	}
}

func (w *world) observe(m *diameter.Message, arriving bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if arriving && m.Application == diameter.RxApplication {
		w.rx = append(w.rx, m)
	}
}

func (w *world) rxRequests(command diameter.Command) []*diameter.Message {
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(w.rx), func(m *diameter.Message) bool { return m.Command != command })
}

func (w *world) attach(addr string, s identity.Subscriber) {
	w.pcrf.Change(func(o *pcrf.Options) {
		o.Subscribers = maps.Clone(o.Subscribers)
		o.Subscribers[identity.PhoneAt(netip.MustParseAddr(addr))] = s
	})
}

// misbehave applies a fault to every AAR, or with nil to none.
func (w *world) misbehave(fault *pcrf.Fault) {
	w.pcrf.Change(func(o *pcrf.Options) {
		o.Misbehave = func(m *diameter.Message) pcrf.Fault {
			if fault == nil || m.Command != diameter.AA {
				return pcrf.Fault{}
			}
			return *fault
		}
	})
}

func (w *world) sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (w *world) wantSessions(n int) {
	w.t.Helper()
	if synctest.Wait(); w.pcrf.Stats().Open != n {
		w.t.Fatalf("the PCRF holds %d sessions, want %d", w.pcrf.Stats().Open, n)
	}
}

func (w *world) get(path string) (int, string) { return w.a.get(path) }

func (w *world) metric(name string, labels ...string) float64 { return w.a.metric(name, labels...) }

func (w *world) wantMetric(want float64, name string, labels ...string) {
	w.t.Helper()
	if got := w.metric(name, labels...); got != want {
		w.t.Errorf("%s%v = %v, want %v", name, labels, got, want)
	}
}

func (w *world) log() string {
	w.sleep(time.Second)
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.logs.String()
}

func (w *world) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.logs.Write(line)
}

// party is a phone or a node of the core.
type party struct {
	w             *world
	side          transport.Side
	protocol      transport.Protocol
	addr          netip.AddrPort
	protectedPort uint16 // if set, it sends from this port to the node's protected one

	// world.mu guards the rest.
	to          *host // that gets what it sends; nil for the first
	connected   *host // that has its connection
	watchers    []transport.Watcher
	inbox       []received
	probes      int
	probeStatus string // if it is not 200
	deaf        bool   // to probes
	noTCP       bool
	resetsTCP   bool // takes connections, and loses what is sent on them
	hangsOnTCP  bool // takes connections, and neither reads nor closes them
	dialTime    time.Duration
}

func (w *world) party(side transport.Side, protocol transport.Protocol, addr string) *party {
	w.mu.Lock()
	defer w.mu.Unlock()
	p := &party{w: w, side: side, protocol: protocol, addr: netip.MustParseAddrPort(addr)}
	w.parties[p.addr] = p
	return p
}

func (w *world) phone(addr string) *party    { return w.party(transport.Access, transport.UDP, addr) }
func (w *world) tcpPhone(addr string) *party { return w.party(transport.Access, transport.TCP, addr) }
func (w *world) core(addr string) *party     { return w.party(transport.Core, transport.UDP, addr) }

func (p *party) change(edit func()) {
	p.w.mu.Lock()
	defer p.w.mu.Unlock()
	edit()
}

// leave closes its sockets.
func (p *party) leave() {
	p.change(func() { delete(p.w.parties, p.addr) })
	p.disconnect()
}

// disconnect ends its connections.
func (p *party) disconnect() {
	var watchers []transport.Watcher
	p.change(func() { watchers, p.watchers, p.connected = p.watchers, nil, nil })
	for _, watcher := range watchers {
		if watcher.Waiting() {
			watcher.SendFailed()
		}
	}
	synctest.Wait()
}

// through makes it send to a replica from now on.
func (p *party) through(h *host) *party {
	p.change(func() { p.to = h })
	return p
}

func (p *party) deliver(text string) {
	var to *host
	p.change(func() { to = cmp.Or(p.to, p.w.a) })
	p.deliverTo(to, p.protocol, text)
}

func (p *party) deliverTo(to *host, protocol transport.Protocol, text string) {
	local := to.addr
	if p.addr.Addr().Is6() {
		local = netip.IPv6Loopback()
	}
	var handler transport.Handler
	p.change(func() {
		handler = to.handler
		if p.protocol != transport.UDP && p.connected == nil {
			p.connected = to
		}
	})
	if handler == nil {
		return
	}
	flow := transport.Flow{Side: p.side, Protocol: protocol, Remote: p.addr, Local: netip.AddrPortFrom(local, 5060+2*uint16(p.side))}
	if p.protectedPort != 0 {
		flow.Remote, flow.Local, flow.Protected = netip.AddrPortFrom(p.addr.Addr(), p.protectedPort), netip.AddrPortFrom(local, 6100), true
	}
	if handler.Admit(flow, []byte(text)) {
		m, err := message.Parse([]byte(text))
		handler.Receive(flow, m, err)
	}
}

// send delivers a message, and returns it once the node has done all that it can at this instant.
func (p *party) send(text string) string {
	p.deliver(text)
	synctest.Wait()
	return text
}

// drain returns all that has arrived.
func (p *party) drain() (all []received) {
	synctest.Wait()
	p.change(func() { all, p.inbox = p.inbox, nil })
	return all
}

// expect returns the next message, which must be this method or status.
func (p *party) expect(what string) (r received) {
	p.w.t.Helper()
	synctest.Wait()
	p.change(func() {
		if len(p.inbox) > 0 {
			r, p.inbox = p.inbox[0], p.inbox[1:]
		}
	})
	if r.Message == nil || r.name() != what {
		p.w.t.Fatalf("%s wanted %s, got:\n%s", p.addr, what, r.text)
	}
	return r
}

func (p *party) expectNothing() {
	p.w.t.Helper()
	if all := p.drain(); len(all) > 0 {
		p.w.t.Fatalf("%s wanted nothing, got:\n%s", p.addr, all[0].text)
	}
}

func (p *party) via() string {
	p.w.serial++
	return fmt.Sprintf("Via: SIP/2.0/%s %s;branch=z9hG4bK%d;rport", strings.ToUpper(p.protocol.String()), p.addr, p.w.serial)
}

type received struct {
	*message.Message
	text string
	flow transport.Flow
	t    *testing.T
}

func (r received) name() string {
	if r.IsRequest() {
		return string(r.Method)
	}
	return fmt.Sprint(int(r.Status))
}

func (r received) all(h message.Header) string {
	return strings.Join(slices.Collect(r.Values(h)), ", ")
}

func (r received) want(h message.Header, value string) received {
	r.t.Helper()
	if r.all(h) != value {
		r.t.Errorf("%s is %q, want %q, in:\n%s", h, r.all(h), value, r.text)
	}
	return r
}

func (r received) has(parts ...string) received {
	r.t.Helper()
	for _, part := range parts {
		if !strings.Contains(r.text, part) {
			r.t.Errorf("%q is missing from:\n%s", part, r.text)
		}
	}
	return r
}

func (r received) lacks(parts ...string) received {
	r.t.Helper()
	for _, part := range parts {
		if strings.Contains(strings.ToLower(r.text), strings.ToLower(part)) {
			r.t.Errorf("%q should not be in:\n%s", part, r.text)
		}
	}
	return r
}

// temporary returns the temporary identity that a message asserts.
func (r received) temporary() string {
	r.t.Helper()
	id := strings.Trim(r.all(message.PAssertedIdentity), "<>")
	if !strings.HasPrefix(id, "sip:sos") || !strings.HasSuffix(id, "@pcscf.test") || len(id) != len("sip:@pcscf.test")+27 {
		r.t.Fatalf("%q is not a temporary identity alone", id)
	}
	return id
}

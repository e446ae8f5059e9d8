package transport

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

var anyPort = netip.MustParseAddrPort("127.0.0.1:0")

// patient lets nothing happen because time has passed, but sweeps often.
var patient = timing{ack: time.Hour / 4, write: time.Hour, sweep: 5 * time.Millisecond, ringing: time.Hour, answer: time.Hour, refusal: time.Hour, repeats: time.Hour}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func until(t *testing.T, what string, reached func() bool) {
	t.Helper()
	err := rig.Until(reached)
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

// node is a layer with UDP, TCP and TLS on one side.
type node struct {
	t      *testing.T
	layer  *Layer
	events *recorder
	trust  *tls.Config
}

func startNode(t *testing.T, side Side, limits Settings, waits timing) *node {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	check(err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), DNSNames: []string{"node"}, NotAfter: time.Now().Add(time.Hour)}
	der := must(x509.CreateCertificate(rand.Reader, template, template, public, private))
	limits.TLS[side] = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	roots := x509.NewCertPool()
	roots.AddCert(must(x509.ParseCertificate(der)))
	l, r := serveOn(t, []Endpoint{{side, UDP, anyPort, false}, {side, TCP, anyPort, false}, {side, TLS, anyPort, false}}, limits, waits)
	return &node{t, l, r, &tls.Config{RootCAs: roots, ServerName: "node"}}
}

func (n *node) send(to Flow, data []byte, watcher Watcher) {
	w := n.layer.NewWriter()
	w.Send(to, data, watcher)
	w.Flush()
}

// inspect looks at the flow's connection while nothing else can.
func (n *node) inspect(f Flow, look func(*stream) bool) bool {
	n.layer.streams.mu.Lock()
	s := n.layer.streams.forResponse(f)
	n.layer.streams.mu.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	return look(s)
}

func (n *node) expectNoConnections() {
	n.t.Helper()
	until(n.t, "the table empties", func() bool {
		t := &n.layer.streams
		t.mu.Lock()
		defer t.mu.Unlock()
		return len(t.all)+len(t.byPeer)+len(t.halfClosed)+len(t.byPhone) == 0
	})
}

// phone is the far end of a connection on which a request has come.
type phone struct {
	node   *node
	socket *net.TCPConn
	conn   halfCloser // the socket or its TLS
	flow   Flow
}

type halfCloser interface {
	net.Conn
	CloseWrite() error
}

func (n *node) call(protocol Protocol, first []byte) *phone {
	socket := dial(n.t, "tcp", n.layer.Routes.Endpoints[protocol-UDP].Addr).(*net.TCPConn)
	p := &phone{node: n, socket: socket, conn: socket}
	if protocol == TLS {
		p.conn = tls.Client(socket, n.trust)
	}
	must(p.conn.Write(first))
	p.flow = next(n.t, n.events.arrivals).from
	return p
}

func (p *phone) awaitEOFSeen() {
	p.node.t.Helper()
	until(p.node.t, "EOF is seen", func() bool { return p.node.layer.Reach(p.flow) != Connected })
}

func (p *phone) halfClose() {
	p.node.t.Helper()
	check(p.conn.CloseWrite())
	p.awaitEOFSeen()
}

// gets has the node send a response, and reads it.
func (p *phone) gets(response []byte) {
	p.node.t.Helper()
	p.node.send(p.flow, response, nil)
	expectBytes(p.node.t, p.conn, response)
}

func expectBytes(t *testing.T, conn net.Conn, want []byte) {
	t.Helper()
	check(conn.SetReadDeadline(time.Now().Add(rig.Patience)))
	got := make([]byte, len(want))
	_, err := io.ReadFull(conn, got)
	if err != nil || string(got) != string(want) {
		t.Fatalf("got %q and %v, want %q", got, err, want)
	}
}

func expectEOF(t *testing.T, conn net.Conn) {
	t.Helper()
	rest, err := io.ReadAll(conn)
	if err != nil || len(rest) > 0 {
		t.Fatalf("got %q and %v before the end", rest, err)
	}
}

func sipMessage(startLine, method string, cseq int) []byte {
	return fmt.Appendf(nil, "%s\r\nVia: SIP/2.0/TCP a;branch=z9hG4bK%d\r\nFrom: <sip:a>\r\nTo: <sip:b>\r\nCall-ID: c\r\nCSeq: %d %s\r\nContent-Length: 4\r\n\r\nbody",
		startLine, cseq, cseq, method)
}

func ask(method string, cseq int) []byte { return sipMessage(method+" sip:a SIP/2.0", method, cseq) }

func answer(status int, method string, cseq int) []byte {
	return sipMessage(fmt.Sprintf("SIP/2.0 %d Status", status), method, cseq)
}

// pending is a request that waits until it is answered.
type pending struct {
	answered atomic.Bool
	failures atomic.Int32
}

func (p *pending) SendFailed()   { p.failures.Add(1) }
func (p *pending) Waiting() bool { return !p.answered.Load() }

func (p *pending) expectFailure(t *testing.T) {
	t.Helper()
	until(t, "the watcher is told", func() bool { return p.failures.Load() > 0 })
}

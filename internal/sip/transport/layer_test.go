package transport

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/sip/message"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type arrival struct {
	from Flow
	m    *message.Message
	err  error
}

type recorder struct {
	arrivals    chan arrival
	faults      chan Fault
	failed      chan struct{}
	unreachable chan Flow
}

func (r *recorder) Receive(from Flow, m *message.Message, err error) {
	r.arrivals <- arrival{from, m, err}
}
func (r *recorder) Fault(_ Side, kind Fault, _ error) { r.faults <- kind }
func (r *recorder) Admit(_ Flow, head []byte) bool    { return !bytes.Contains(head, []byte("unwanted")) }
func (r *recorder) Behind()                           {}
func (r *recorder) Unreachable(to Flow)               { r.unreachable <- to }
func (r *recorder) Waiting() bool                     { return true }
func (r *recorder) SendFailed()                       { r.failed <- struct{}{} }

func next[T any](t *testing.T, c chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(rig.Patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var roomy = Settings{Connections: 100, Idle: time.Hour, MessageTime: time.Hour}

func serve(t *testing.T, side Side, host string, limits Settings) (*Layer, *recorder) {
	addr := netip.AddrPortFrom(netip.MustParseAddr(host), 0)
	return serveOn(t, []Endpoint{{side, UDP, addr, false}, {side, TCP, addr, false}}, limits, standardTiming)
}

func serveOn(t *testing.T, endpoints []Endpoint, limits Settings, waits timing) (*Layer, *recorder) {
	l := must(Listen(endpoints))
	l.timing = waits
	l.Configure(limits)
	r := &recorder{make(chan arrival, 1000), make(chan Fault, 1000), make(chan struct{}, 1000), make(chan Flow, 1000)}
	l.Serve(r)
	t.Cleanup(l.Close)
	return l, r
}

func dial(t *testing.T, network string, addr netip.AddrPort) net.Conn {
	conn := must(net.Dial(network, addr.String()))
	_ = conn.SetDeadline(time.Now().Add(rig.Patience))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func request(cseq, bodySize int) []byte {
	return fmt.Appendf(nil, "INFO sip:a SIP/2.0\r\nv: SIP/2.0/UDP a\r\nf: <sip:a>\r\nt: <sip:b>\r\ni: c\r\nCSeq: %d INFO\r\nl: %d\r\n\r\n%s",
		cseq, bodySize, strings.Repeat("x", bodySize))
}

func TestMessagesArriveInOrderAndAreAnswered(t *testing.T) {
	for _, c := range [][2]string{{"127.0.0.1", "127.0.0.1"}, {"::1", "::1"}, {"0.0.0.0", "127.0.0.1"}, {"::", "::1"}} {
		for _, network := range []string{"udp", "tcp"} {
			t.Run(network+" "+c[0], func(t *testing.T) {
				l, r := serve(t, Access, c[0], roomy)
				local := netip.AddrPortFrom(netip.MustParseAddr(c[1]), l.Routes.Endpoints[0].Addr.Port())
				conn := dial(t, network, local)
				must(conn.Write(request(0, 9000)))
				for i := 1; i < 40; i++ {
					must(conn.Write(request(i, 0)))
				}
				w := l.NewWriter()
				for i := range 40 {
					a := next(t, r.arrivals)
					if a.err != nil || int(a.m.CSeq) != i || a.from.Local != local || a.from.Remote.String() != conn.LocalAddr().String() {
						t.Fatalf("message %d is %+v", i, a)
					}
					w.Send(a.from, []byte{byte(i)}, nil)
				}
				w.Flush()
				for i := range 40 {
					var b [1]byte
					must(conn.Read(b[:]))
					if int(b[0]) != i {
						t.Fatalf("answer %d is %d", i, b[0])
					}
				}
				flow, ok := l.Routes.To(Access, UDP, netip.AddrPortFrom(local.Addr(), 9), netip.AddrPort{})
				if !ok || flow.Local != local || !l.Routes.Owns(local) {
					t.Errorf("a new flow would advertise %v", flow.Local)
				}
			})
		}
	}
}

func TestKeepAlives(t *testing.T) {
	l, r := serve(t, Access, "127.0.0.1", roomy)
	udp, tcp := dial(t, "udp", l.Routes.Endpoints[0].Addr), dial(t, "tcp", l.Routes.Endpoints[1].Addr)
	must(udp.Write([]byte("\r\n\r\n")))
	must(udp.Write(request(1, 0)))
	must(tcp.Write(append(request(1, 0), "\r\n\r\n"...)))
	pong := must(bufio.NewReader(tcp).ReadString('\n'))
	if pong != "\r\n" {
		t.Errorf("the pong is %q", pong)
	}
	for range 2 {
		a := next(t, r.arrivals)
		if a.err != nil {
			t.Errorf("a keep-alive arrived as %v", a.err)
		}
	}
}

func TestLostFramingIsAnsweredBeforeTheConnectionCloses(t *testing.T) {
	l, r := serve(t, Access, "127.0.0.1", roomy)
	conn := dial(t, "tcp", l.Routes.Endpoints[1].Addr)
	must(conn.Write([]byte(strings.Replace(string(request(1, 0)), "l: 0\r\n", "", 1))))
	a := next(t, r.arrivals)
	l.NewWriter().Send(a.from, []byte(a.err.Error()), nil)
	got := string(must(io.ReadAll(conn)))
	if got != "missing Content-Length" {
		t.Errorf("got %q", got)
	}
}

func TestConnectionLimits(t *testing.T) {
	l, r := serve(t, Access, "127.0.0.1", Settings{Connections: 1, Idle: time.Hour, MessageTime: time.Millisecond})
	first := dial(t, "tcp", l.Routes.Endpoints[1].Addr)
	must(first.Write(request(1, 0)))
	next(t, r.arrivals)
	must(io.ReadAll(dial(t, "tcp", l.Routes.Endpoints[1].Addr)))
	must(first.Write([]byte("INFO sip:a")))
	must(io.ReadAll(first))
	a, b := next(t, r.faults), next(t, r.faults)
	if a+b != TooManyConnections+SlowMessage && b+a != TooManyConnections+SlowMessage {
		t.Errorf("the faults are %s and %s", a, b)
	}
	must(dial(t, "tcp", l.Routes.Endpoints[1].Addr).Write(request(2, 0)))
	next(t, r.arrivals)
}

func TestDialling(t *testing.T) {
	l, r := serve(t, Core, "127.0.0.1", roomy)
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	// The peer's own connection is gone, so the message goes to where it listens.
	flow, _ := l.Routes.To(Core, TCP, netip.MustParseAddrPort("127.0.0.1:9"), netip.AddrPort{})
	flow.Listens = addrPort(listener.Addr()).Port()
	if l.Reach(flow) != Untried {
		t.Fatal("it has not been tried")
	}
	l.NewWriter().Send(flow, []byte("one\n"), r)
	conn := must(listener.Accept())
	line := must(bufio.NewReader(conn).ReadString('\n'))
	if line != "one\n" || l.Reach(flow) != Connected {
		t.Fatalf("got %q", line)
	}
	must(conn.Write(request(1, 0)))
	next(t, r.arrivals)

	// The write worked, but the peer may have died before it acted.
	err := errors.Join(listener.Close(), conn.Close())
	if err != nil {
		t.Fatal(err)
	}
	next(t, r.failed)
	l.NewWriter().Send(flow, []byte("two\n"), r)
	next(t, r.failed)
	if l.Reach(flow) != Refused {
		t.Error("the refusal is not remembered")
	}
}

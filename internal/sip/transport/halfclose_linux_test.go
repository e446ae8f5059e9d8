package transport

import (
	"bytes"
	"crypto/tls"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func eachStream(t *testing.T, test func(*testing.T, Protocol)) {
	for _, protocol := range []Protocol{TCP, TLS} {
		t.Run(protocol.String(), func(t *testing.T) { test(t, protocol) })
	}
}

// listen gives the phone a listener, and returns a function that accepts from it.
func (p *phone) listen() (accept func() *net.TCPConn) {
	t := p.node.t
	listener := must(net.ListenTCP("tcp", net.TCPAddrFromAddrPort(anyPort)))
	t.Cleanup(func() { _ = listener.Close() })
	check(listener.SetDeadline(time.Now().Add(rig.Patience)))
	p.flow.Listens = addrPort(listener.Addr()).Port()
	return func() *net.TCPConn {
		conn := must(listener.AcceptTCP())
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
}

// listenUDP has the phone listen on a port that takes datagrams from the node, and refuses connections.
func (p *phone) listenUDP() net.Conn {
	for range 100 {
		conn := dial(p.node.t, "udp", p.node.layer.Routes.Endpoints[0].Addr)
		p.flow.Listens = addrPort(conn.LocalAddr()).Port()
		fd := must(unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0))
		p.node.t.Cleanup(func() { _ = unix.Close(fd) })
		err := unix.Bind(fd, &unix.SockaddrInet4{Addr: anyPort.Addr().As4(), Port: int(p.flow.Listens)})
		if err == nil {
			return conn
		}
	}
	panic("no port is free")
}

// deafen makes the host of conn drop all that comes for it.
func deafen(conn *net.TCPConn) {
	drop := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}
	check(must(conn.SyscallConn()).Control(func(fd uintptr) {
		check(unix.SetsockoptSockFprog(int(fd), unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &drop}))
	}))
}

func TestAHalfClosedConnectionGetsAllItIsOwed(t *testing.T) {
	eachStream(t, func(t *testing.T, protocol Protocol) {
		n := startNode(t, Access, roomy, patient)
		p := n.call(protocol, append(ask("INVITE", 1), ask("CANCEL", 1)...))
		if n.layer.Reach(p.flow) != Connected || !n.layer.Holds(p.flow) {
			t.Fatal("the connection is not seen")
		}
		p.halfClose()
		p.gets(answer(100, "INVITE", 1))
		p.gets(answer(200, "CANCEL", 1))
		p.gets(answer(200, "CANCEL", 1))
		p.gets(answer(180, "INVITE", 1))
		if !n.layer.Holds(p.flow) {
			t.Error("the connection is not held")
		}
		p.gets(answer(487, "INVITE", 1))
		expectEOF(t, p.conn)
		n.expectNoConnections()
		if n.layer.Holds(p.flow) || len(n.events.faults) > 0 {
			t.Errorf("it is still held, or there are %d faults", len(n.events.faults))
		}
	})
}

// gathering holds writes back, so that they leave together.
type gathering struct {
	net.Conn
	held *bytes.Buffer // nil to let them through
}

func (g *gathering) Write(p []byte) (int, error) {
	if g.held == nil {
		return g.Conn.Write(p)
	}
	return g.held.Write(p)
}

func TestARequestThatComesWithCloseNotifyIsAnswered(t *testing.T) {
	n := startNode(t, Access, roomy, patient)
	socket := &gathering{Conn: dial(t, "tcp", n.layer.Routes.Endpoints[2].Addr)}
	n.trust.MaxVersion = tls.VersionTLS12 // in which the reader sees the alert ahead
	conn := tls.Client(socket, n.trust)
	check(conn.Handshake())
	socket.held = new(bytes.Buffer)
	must(conn.Write(ask("INVITE", 1)))
	check(conn.CloseWrite())
	check(socket.SetDeadline(time.Now().Add(rig.Patience)))
	must(socket.Conn.Write(socket.held.Bytes()))
	n.send(next(t, n.events.arrivals).from, answer(486, "INVITE", 1), nil)
	expectBytes(t, conn, answer(486, "INVITE", 1))
	expectEOF(t, conn)
}

func TestRepeatsOfA2xxFollowIt(t *testing.T) {
	n := startNode(t, Access, roomy, patient)
	p := n.call(TCP, ask("INVITE", 1))
	p.halfClose()
	for range 10 {
		p.gets(answer(200, "INVITE", 1))
	}
}

func TestAHalfClosedConnectionEnds(t *testing.T) {
	const moment = 20 * time.Millisecond
	for name, c := range map[string]struct {
		shorten           func(*timing)
		request, response []byte
	}{
		"with nothing owed":       {func(*timing) {}, ask("ACK", 1), nil},
		"once all is answered":    {func(*timing) {}, ask("INFO", 1), answer(200, "INFO", 1)},
		"after a 2xx":             {func(w *timing) { w.repeats = moment }, ask("INVITE", 1), answer(200, "INVITE", 1)},
		"when ringing never ends": {func(w *timing) { w.ringing = moment }, ask("INVITE", 1), nil},
		"when no answer comes":    {func(w *timing) { w.answer = moment }, ask("INFO", 1), nil},
		"after shedding":          {func(w *timing) { w.refusal = moment }, append(ask("ACK", 1), ask("unwanted", 1)...), nil},
	} {
		t.Run(name, func(t *testing.T) {
			waits := patient
			c.shorten(&waits)
			n := startNode(t, Access, roomy, waits)
			p := n.call(TCP, c.request)
			p.halfClose()
			if c.response != nil {
				p.gets(c.response)
			}
			expectEOF(t, p.conn)
			n.expectNoConnections()
		})
	}
}

func TestMoreRequestsThanAreToldApartAreAllAnswered(t *testing.T) {
	n := startNode(t, Access, roomy, patient)
	p := n.call(TCP, ask("INFO", 0))
	count := 2 * maxDebts[Access]
	for i := 1; i < count; i++ {
		must(p.conn.Write(ask("INFO", i)))
	}
	p.halfClose()
	for i := range count {
		p.gets(answer(200, "INFO", i))
	}
}

func TestAfterEOFRequestsGoElsewhere(t *testing.T) {
	n := startNode(t, Access, roomy, patient)
	p := n.call(TCP, ask("INVITE", 1))
	accept := p.listen()
	earlier := new(pending)
	n.send(p.flow, ask("INFO", 1), earlier)
	expectBytes(t, p.conn, ask("INFO", 1))
	p.halfClose()
	earlier.expectFailure(t)

	n.send(p.flow, ask("INFO", 2), new(pending))
	n.send(p.flow, ask("ACK", 3), nil)
	expectBytes(t, accept(), append(ask("INFO", 2), ask("ACK", 3)...))
	if n.layer.Reach(p.flow) != Connected {
		t.Error("the new connection is not seen")
	}
	p.gets(answer(180, "INVITE", 1))
}

func TestAResponseFindsItsOwnOfTwoConnectionsFromOneAddress(t *testing.T) {
	n := startNode(t, Access, roomy, patient)
	first := n.call(TCP, ask("INVITE", 1))
	first.halfClose()
	// The second is made to look as if it came from the same port.
	listener := must(net.ListenTCP("tcp", net.TCPAddrFromAddrPort(anyPort)))
	defer listener.Close()
	second := dial(t, "tcp", addrPort(listener.Addr()))
	n.layer.take(must(listener.AcceptTCP()), first.flow)
	must(second.Write(ask("INFO", 2)))
	next(t, n.events.arrivals)
	n.send(first.flow, answer(200, "INFO", 2), nil)
	expectBytes(t, second, answer(200, "INFO", 2))
	first.gets(answer(180, "INVITE", 1))
}

func TestAHalfClosedConnectionCountsAndCanBeEvicted(t *testing.T) {
	limits := roomy
	limits.SourceConnections = func(netip.Addr) int { return 1 }
	n := startNode(t, Access, limits, patient)
	p := n.call(TCP, ask("INVITE", 1))
	p.halfClose()
	n.call(TCP, ask("INVITE", 2))
	expectEOF(t, p.conn)
	fault := next(t, n.events.faults)
	if fault != TooManyConnections {
		t.Errorf("the fault is %s", fault)
	}
}

func TestAResponseToAClosedConnectionIsSentAgain(t *testing.T) {
	for name, status := range map[string]int{"provisional": 183, "success": 200, "failure": 486} {
		for _, side := range []Side{Access, Core} {
			t.Run(name+" "+side.String(), func(t *testing.T) {
				n := startNode(t, side, roomy, patient)
				p := n.call(TCP, ask("INVITE", 1))
				accept := p.listen()
				p.gets(answer(180, "INVITE", 1)) // which must not come again
				check(p.socket.Close())
				p.awaitEOFSeen()
				n.send(p.flow, answer(status, "INVITE", 1), nil)
				conn := accept()
				expectBytes(t, conn, answer(status, "INVITE", 1))
				n.layer.Close()
				expectEOF(t, conn)
				if len(n.events.faults) > 0 {
					t.Error("it counts as a fault")
				}
			})
		}
	}
}

func TestAResponseThatCrossesTheCloseIsSentAgain(t *testing.T) {
	n := startNode(t, Access, roomy, patient)
	p := n.call(TCP, ask("INVITE", 1))
	accept := p.listen()
	deafen(p.socket)
	n.send(p.flow, answer(486, "INVITE", 1), nil)
	until(t, "it is written", func() bool {
		return n.inspect(p.flow, func(s *stream) bool { return s.unconfirmed.bytes > 0 })
	})
	check(p.socket.SetLinger(0))
	check(p.socket.Close())
	expectBytes(t, accept(), answer(486, "INVITE", 1))
}

func TestAResponseIsSentAgainOnlyOnce(t *testing.T) {
	waits := patient
	waits.ack = 100 * time.Millisecond
	n := startNode(t, Core, roomy, waits)
	p := n.call(TCP, ask("INVITE", 1))
	accept := p.listen()
	other := p.flow.dialled()
	n.layer.Connect(other, rig.Patience, func() {})
	deafen(accept())
	check(p.socket.Close())
	n.send(p.flow, answer(486, "INVITE", 1), nil)
	next(t, n.events.faults)
	n.expectNoConnections() // a third would stay in the listener's queue
}

func TestAResponseFallsBackToUDP(t *testing.T) {
	n := startNode(t, Access, roomy, patient)
	p := n.call(TCP, ask("INVITE", 1))
	udp := p.listenUDP()
	check(p.socket.Close())
	p.awaitEOFSeen()
	// The first meets the reset, and the second finds no connection.
	for _, response := range [][]byte{answer(180, "INVITE", 1), answer(200, "INVITE", 1)} {
		n.send(p.flow, response, nil)
		expectBytes(t, udp, response)
	}
	n.layer.Close()
	if len(n.events.faults) > 0 {
		t.Error("it counts as a fault")
	}
}

func TestWhatDoesNotFallBackToUDP(t *testing.T) {
	for name, c := range map[string]struct {
		side      Side
		protocol  Protocol
		protected bool
		data      []byte
	}{
		"TLS":       {Access, TLS, false, answer(486, "INVITE", 1)},
		"core":      {Core, TCP, false, answer(486, "INVITE", 1)},
		"protected": {Access, TCP, true, answer(486, "INVITE", 1)},
		"ACK":       {Access, TCP, false, ask("ACK", 1)},
	} {
		t.Run(name, func(t *testing.T) {
			n := startNode(t, c.side, roomy, patient)
			p := n.call(c.protocol, ask("INVITE", 1))
			udp := p.listenUDP()
			check(p.socket.Close())
			p.awaitEOFSeen()
			p.flow.Protected = c.protected
			n.send(p.flow, c.data, nil)
			next(t, n.events.faults)
			n.send(Flow{Side: c.side, Protocol: UDP, Local: n.layer.Routes.Endpoints[0].Addr, Remote: p.flow.Listener()}, []byte("first"), nil)
			expectBytes(t, udp, []byte("first"))
		})
	}
}

func TestDataThatIsNeverAcknowledgedEndsTheConnection(t *testing.T) {
	waits := patient
	waits.ack = 100 * time.Millisecond
	n := startNode(t, Access, roomy, waits)
	p := n.call(TCP, ask("ACK", 1))
	deafen(p.socket)
	request := new(pending)
	n.send(p.flow, ask("INVITE", 1), request)
	request.expectFailure(t)
}

func TestASlowReaderIsLeftToTheWriteTimeout(t *testing.T) {
	n := startNode(t, Core, roomy, patient)
	p := n.call(TCP, ask("ACK", 1))
	userTimeoutIs := func(want time.Duration) func() bool {
		return func() bool {
			return n.inspect(p.flow, func(s *stream) (is bool) {
				check(must(s.socket.SyscallConn()).Control(func(fd uintptr) {
					is = must(unix.GetsockoptInt(int(fd), unix.SOL_TCP, unix.TCP_USER_TIMEOUT)) == int(want.Milliseconds())
				}))
				return is
			})
		}
	}
	until(t, "the limit is set", userTimeoutIs(patient.ack))
	load := make([]byte, 8<<20)
	n.send(p.flow, load, nil)
	until(t, "the limit is lifted", userTimeoutIs(0))
	expectBytes(t, p.conn, load)
	until(t, "the limit is back", userTimeoutIs(patient.ack))
}

package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// Handler takes what arrives, on the goroutine that reads the socket.
type Handler interface {
	// Admit sees the head of each message before it is parsed, and may turn it away. The bytes are lent.
	Admit(from Flow, head []byte) bool
	// Behind reports that a UDP socket's buffer is more than half full.
	Behind()
	// Receive gets each message in socket order, with the error that parsing
	// gave. Blocking in it holds up that socket alone.
	Receive(from Flow, m *message.Message, err error)
	// Unreachable reports an ICMP error which says that datagrams to to.Remote
	// cannot be delivered (RFC 3261 18.4). It must not block.
	// to.Local is the address to which the socket is bound, which may be a wildcard.
	Unreachable(to Flow)
	// Fault reports trouble that costs a message or a connection.
	Fault(side Side, kind Fault, err error)
}

// Fault is a kind of transport trouble.
type Fault string

// The kinds of trouble.
const (
	SendFailed         Fault = "send_failed"
	ReceiveFailed      Fault = "receive_failed"
	TooManyConnections Fault = "too_many_connections"
	SlowMessage        Fault = "slow_message"
	HandshakeFailed    Fault = "tls_handshake"
)

// Settings are what can change while the layer serves.
type Settings struct {
	Connections int           // accepted on each side
	Idle        time.Duration // between messages
	MessageTime time.Duration // from the first byte of a message to its last
	// SourceConnections returns how many a phone may have; zero for any number.
	SourceConnections func(netip.Addr) int

	TLS [2]*tls.Config // by side
	// ServerName returns the name that a core peer's certificate must have.
	ServerName func(netip.AddrPort) string
}

// Layer is every socket of the node.
type Layer struct {
	Routes Routes

	settings atomic.Pointer[Settings]
	handler  Handler
	timing   timing
	classes  [2]DSCP // by side
	udp      []*udpSocket
	tcp      []tcpListener
	streams  streams

	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Configure replaces the settings. Open connections stay open.
func (l *Layer) Configure(settings Settings) { l.settings.Store(&settings) }

// Listen binds the endpoints. A port of zero takes a free one, the same for
// UDP and TCP on one address of one side. Configure must come before Serve.
func Listen(endpoints []Endpoint) (l *Layer, err error) {
	// A port that is free for one protocol can be taken for the other.
	for range 8 {
		var chosePort bool
		l, chosePort, err = listen(endpoints)
		if err == nil || !chosePort {
			break
		}
	}
	return l, err
}

func listen(endpoints []Endpoint) (l *Layer, chosePort bool, err error) {
	l = &Layer{timing: standardTiming}
	l.ctx, l.stop = context.WithCancel(context.Background())
	l.streams.init()
	for _, e := range endpoints {
		for i, bound := range l.Routes.Endpoints {
			if e.Addr.Port() == 0 && endpoints[i].Addr == e.Addr && bound.Side == e.Side && bound.Protocol != e.Protocol && max(bound.Protocol, e.Protocol) != TLS {
				e.Addr, chosePort = bound.Addr, true
			}
		}
		err := l.bind(&e)
		if err != nil {
			l.Close()
			return nil, chosePort, fmt.Errorf("%s.listen: %w", e.Side, err)
		}
		l.Routes.Endpoints = append(l.Routes.Endpoints, e)
	}
	return l, chosePort, nil
}

func (l *Layer) bind(e *Endpoint) error {
	if e.Protocol == UDP {
		socket, err := listenUDP(*e)
		if err == nil {
			l.udp, *e = append(l.udp, socket), socket.endpoint
		}
		return err
	}
	listener, err := net.ListenTCP(e.network(), net.TCPAddrFromAddrPort(e.Addr))
	if err == nil {
		e.Addr = addrPort(listener.Addr())
		l.tcp = append(l.tcp, tcpListener{*e, listener})
	}
	return err
}

// Serve starts reading.
func (l *Layer) Serve(h Handler) {
	l.handler = h
	for _, socket := range l.udp {
		l.running.Go(func() { l.readUDP(socket) })
	}
	for _, listener := range l.tcp {
		l.running.Go(func() { l.accept(listener) })
	}
}

// Close gives what is queued a moment to leave, closes every socket, and returns once no handler runs.
func (l *Layer) Close() {
	for tries := 0; tries < 100 && l.streams.sending(); tries++ {
		time.Sleep(2 * time.Millisecond)
	}
	l.stop()
	for _, socket := range l.udp {
		_ = socket.conn.Close()
	}
	for _, listener := range l.tcp {
		_ = listener.socket.Close()
	}
	l.streams.closeAll()
	l.running.Wait()
}

// retry reports whether a listener should go on after err. It pauses first,
// so that a lasting fault, such as no file descriptor left, does not spin.
func (l *Layer) retry(side Side, err error) bool {
	if errors.Is(err, net.ErrClosed) {
		return false
	}
	l.handler.Fault(side, ReceiveFailed, err)
	time.Sleep(10 * time.Millisecond)
	return true
}

// survive keeps a panic in a parser to the message or connection that caused it.
func (l *Layer) survive(side Side) {
	cause := recover()
	if cause != nil {
		l.handler.Fault(side, ReceiveFailed, fmt.Errorf("panic: %v", cause))
	}
}

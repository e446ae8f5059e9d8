package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

const writeTimeout = 4 * time.Second

// Tap sees each message that an agent sends or receives, at its socket. It must not keep the bytes.
type Tap func(data []byte, arriving bool)

type tapped struct {
	net.PacketConn
	tap     Tap
	reading func()
}

func (t *tapped) ReadFrom(p []byte) (int, net.Addr, error) {
	t.reading()
	n, addr, err := t.PacketConn.ReadFrom(p)
	if err == nil && t.tap != nil {
		t.tap(p[:n], true)
	}
	return n, addr, err
}

func (t *tapped) WriteTo(p []byte, addr net.Addr) (int, error) {
	if t.tap != nil {
		t.tap(p, false)
	}
	return t.PacketConn.WriteTo(p, addr)
}

type tappedListener struct {
	net.Listener
	tap Tap
}

func (l tappedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return &tappedStream{Conn: conn, tap: l.tap}, nil
}

type tappedStream struct {
	net.Conn
	tap    Tap
	stream message.Stream
}

func (t *tappedStream) Read(p []byte) (int, error) {
	n, err := t.Conn.Read(p)
	if t.tap == nil || t.stream.Lost() {
		return n, err
	}
	for t.stream.Write(p[:n]); !t.stream.Lost(); {
		m, cut := t.stream.Next()
		if errors.Is(cut, message.ErrIncomplete) {
			break
		}
		if m != nil {
			t.tap(m.Bytes(), true)
		}
	}
	return n, err
}

// Write relies on sipgo writing one whole message at a time.
func (t *tappedStream) Write(p []byte) (int, error) {
	if t.tap != nil {
		t.tap(p, false)
	}
	_ = t.SetWriteDeadline(time.Now().Add(writeTimeout)) // if this fails, so does the write
	return t.Conn.Write(p)
}

// uplink is a phone's TCP connection to its P-CSCF. A connection that sipgo dials
// cannot be tapped, so this one is dialled here and given to sipgo as if accepted.
type uplink struct {
	agent *agent
	to    netip.AddrPort
	tap   Tap
	mu    sync.Mutex
}

func (u *uplink) connect(ctx context.Context) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if conn, err := u.agent.ua.TransportLayer().GetConnection("tcp", u.to.String()); err == nil {
		_, _ = conn.TryClose() // gives back the reference just taken
		return nil
	}
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(u.agent.addr.Addr(), 0)), Timeout: firstResponseWait}
	dialer.KeepAlive = -1 // a phone sends none
	conn, err := dialer.DialContext(ctx, "tcp", u.to.String())
	if err != nil {
		return err
	}
	_ = u.agent.server.ServeTCP(tappedListener{&handover{conn: conn}, u.tap}) // returns at the second Accept
	return nil
}

// handover is a listener that accepts one connection, which is already open.
type handover struct {
	conn  net.Conn
	taken bool
}

func (h *handover) Accept() (net.Conn, error) {
	if h.taken {
		return nil, net.ErrClosed
	}
	h.taken = true
	return h.conn, nil
}

func (h *handover) Close() error   { return nil }
func (h *handover) Addr() net.Addr { return h.conn.LocalAddr() }

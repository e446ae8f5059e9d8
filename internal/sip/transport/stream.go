package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/pcscf/pcscf/internal/sip/sockio"
)

// timing is how long streams wait.
type timing struct {
	ack     time.Duration // for the peer's host to acknowledge data
	write   time.Duration // for room in the socket
	sweep   time.Duration // between looks at what a stream keeps; a fraction of ack
	ringing time.Duration // for the final response to an INVITE
	answer  time.Duration // for that to another request
	refusal time.Duration // for that to a request that was malformed or turned away, if it gets one
	repeats time.Duration // for repeats of a 2xx
}

var standardTiming = timing{
	ack:     8 * time.Second,
	write:   5 * time.Second,
	sweep:   2 * time.Second,
	ringing: 20 * time.Minute,
	answer:  40 * time.Second, // outlasts Timer F
	refusal: time.Second,
	repeats: 4 * time.Second, // the first three (RFC 3261 13.3.1.4)
}

// With a user timeout the kernel does not count probes: it gives up when the peer has been silent for
// that long and one is unanswered. These fit four into timing.ack, so that a lost one does no harm.
var coreKeepAlive = net.KeepAliveConfig{Enable: true, Idle: 4 * time.Second, Interval: time.Second, Count: 4}

// phase says what a stream still takes.
type phase uint8

const (
	duplex     phase = iota // anything; it may still be dialling
	halfClosed              // responses: the peer has shut its sending side
	closed                  // nothing
)

// stream is one TCP or TLS connection. A goroutine reads it; another exists only while there is something to write.
type stream struct {
	layer   *Layer
	flow    Flow
	ready   chan struct{} // closed when dialling has ended, well or not
	heard   atomic.Int64  // when it last brought a message, in Unix nanoseconds
	written atomic.Int64  // bytes that the socket has taken, those of TLS included

	mu          sync.Mutex
	phase       phase
	socket      *net.TCPConn     // nil while dialling
	delivery    *sockio.Delivery // likewise
	conn        net.Conn         // the socket or its TLS; nil until the handshake is over
	queue       []outgoing
	backlog     int // the bytes in queue
	writing     bool
	watchers    watchers
	debts       debts
	unconfirmed unconfirmed
	sweeper     *time.Timer // nil unless a sweep is due
}

// in reports whether there is a stream and it is in this phase.
func (s *stream) in(p phase) bool {
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.phase == p
}

// connected reports whether there is a stream and it is open, if only by half.
func (s *stream) connected() bool {
	if s == nil {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.conn != nil && s.phase != closed
}

// serve owns the socket until it ends.
func (s *stream) serve(socket *net.TCPConn, dialled bool) {
	err := s.open(socket, dialled)
	if err != nil {
		s.layer.handler.Fault(s.flow.Side, HandshakeFailed, err)
		s.end(err)
		return
	}
	cause := net.ErrClosed
	defer func() { s.end(cause) }()
	defer s.layer.survive(s.flow.Side)
	cause = s.read()
	if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF) {
		s.outliveEOF()
	}
}

// open puts a socket into service, after the handshake if the flow is TLS.
func (s *stream) open(socket *net.TCPConn, dialled bool) error {
	defer close(s.ready)
	if s.flow.Side == Access {
		_ = socket.SetKeepAlive(false) // each probe would wake the phone's radio
	} else {
		_ = socket.SetKeepAliveConfig(coreKeepAlive)
	}
	ack := s.layer.timing.ack
	if s.flow.Side == Access && s.flow.Protocol == TLS { // there is no other way to such a phone, and its radio may return
		ack *= 3 // which still ends before a transaction does
	}
	delivery, err := sockio.Follow(socket, ack)
	if err != nil {
		_ = socket.Close()
		return err
	}
	s.mu.Lock()
	s.socket, s.delivery = socket, delivery
	if s.phase == closed {
		_ = socket.Close()
	}
	s.mu.Unlock()
	var conn net.Conn = countingConn{sockio.Stream(socket), &s.written}
	if s.flow.Protocol == TLS {
		conn, err = s.handshake(conn, dialled)
		if err != nil {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.conn = conn
	s.startWriting()
	return nil
}

func (s *stream) handshake(socket net.Conn, dialled bool) (net.Conn, error) {
	settings := s.layer.settings.Load()
	conn, limit := tls.Server(socket, settings.TLS[s.flow.Side]), settings.MessageTime
	if dialled {
		config := settings.TLS[s.flow.Side].Clone()
		config.ServerName = settings.ServerName(s.flow.Remote)
		conn, limit = tls.Client(socket, config), dialTimeout
	}
	ctx, cancel := context.WithTimeout(s.layer.ctx, limit)
	defer cancel()
	err := conn.HandshakeContext(ctx)
	return conn, err
}

// interrupt closes the socket, which makes the reader give up.
func (s *stream) interrupt() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.phase = closed
	if s.socket != nil {
		s.confirm()          // the last chance to ask
		_ = s.socket.Close() // closing TLS would write, and so could wait
	}
}

// end closes the connection, redirects the responses that it did not deliver, and
// tells the watchers. The reader and the writer may both call it.
func (s *stream) end(cause error) {
	s.layer.streams.remove(s)
	s.interrupt()
	s.mu.Lock()
	if s.layer.ctx.Err() != nil {
		s.unconfirmed = unconfirmed{} // no other way is left, and the kernel goes on trying
	}
	undelivered := slices.Concat(s.unconfirmed.take(), s.queue)
	watching, opened := s.watchers, s.conn != nil
	s.queue, s.backlog, s.watchers, s.debts = nil, 0, watchers{}, debts{}
	if s.sweeper != nil {
		s.sweeper.Stop()
	}
	s.mu.Unlock()
	faulty := errors.Is(cause, errBacklog) || errors.Is(cause, syscall.ETIMEDOUT)
	for _, o := range undelivered {
		redirected := s.layer.redirect(o, opened)
		faulty = faulty || !redirected
	}
	if faulty {
		s.layer.handler.Fault(s.flow.Side, SendFailed, cause)
	}
	watching.fail()
}

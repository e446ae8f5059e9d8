package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/sockio"
)

const (
	writeTimeout = 5 * time.Second
	// How long a connection that has ended for reading stays open for the
	// answers still owed on it.
	linger = time.Second
)

// maxBacklog is the bytes that may wait for a slow peer, by side.
var maxBacklog = [...]int{Access: 256 << 10, Core: 16 << 20}

var errBacklog = errors.New("the peer does not read its connection")

// stream is one TCP or TLS connection. A goroutine reads it; another exists only while there is something to write.
type stream struct {
	layer *Layer
	flow  Flow
	ready chan struct{} // closed when dialling has ended, well or not
	heard atomic.Int64  // when it last brought a message, in Unix nanoseconds

	mu          sync.Mutex
	socket      net.Conn // nil while dialling
	conn        net.Conn // the socket or its TLS; nil until the handshake is over
	queue       [][]byte
	watchers    []Watcher
	written     [2][]Watcher // of this period and the last; see remember
	period      time.Time
	backlog     int
	writing     bool
	interrupted bool
	ended       bool
}

func (s *stream) connected() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.conn != nil && !s.ended
}

func (s *stream) sending() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writing
}

// interrupt makes the reader give up.
func (s *stream) interrupt() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.interrupted = true; s.socket != nil {
		_ = s.socket.Close() // closing TLS would write, and so could wait
	}
}

func (s *stream) send(data []byte, watcher Watcher) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.ended:
		return net.ErrClosed
	case s.backlog+len(data) > maxBacklog[s.flow.Side]:
		return errBacklog
	}
	s.queue, s.backlog = append(s.queue, data), s.backlog+len(data)
	if watcher != nil {
		s.watchers = append(s.watchers, watcher)
	}
	s.startWriting()
	return nil
}

// startWriting starts the writer if it has work and is not running. s.mu is held.
func (s *stream) startWriting() {
	if s.conn != nil && !s.writing && len(s.queue) > 0 {
		s.writing = true
		s.layer.running.Go(s.write)
	}
}

func (s *stream) write() {
	for {
		s.mu.Lock()
		queue, watchers := s.queue, s.watchers
		s.queue, s.watchers, s.backlog = nil, nil, 0
		s.writing = len(queue) > 0
		s.remember(watchers)
		s.mu.Unlock()
		if len(queue) == 0 {
			return
		}
		_ = s.conn.SetWriteDeadline(time.Now().Add(writeTimeout))
		if _, err := s.conn.Write(joined(queue)); err != nil {
			s.layer.handler.Fault(s.flow.Side, SendFailed, err)
			s.end(err)
		}
	}
}

func joined(queue [][]byte) []byte {
	if len(queue) == 1 {
		return queue[0]
	}
	return slices.Concat(queue...)
}

// remember keeps the watchers of what is being written for a second or two. A
// write to a peer that has restarted succeeds, and only then does its reset come.
func (s *stream) remember(watchers []Watcher) {
	if now := time.Now(); now.Sub(s.period) > time.Second {
		s.period, s.written = now, [2][]Watcher{nil, s.written[0]}
	}
	s.written[0] = append(s.written[0], watchers...)
}

// end closes the connection, and tells the watchers of what may not have arrived.
func (s *stream) end(cause error) {
	s.layer.streams.remove(s)
	s.interrupt()
	s.mu.Lock()
	unsent, watchers := len(s.queue) > 0, slices.Concat(s.written[1], s.written[0], s.watchers)
	s.queue, s.watchers, s.written, s.ended = nil, nil, [2][]Watcher{}, true
	s.mu.Unlock()
	if unsent {
		s.layer.handler.Fault(s.flow.Side, SendFailed, cause)
	}
	for _, w := range watchers {
		w.SendFailed()
	}
}

// open puts a socket into service, after the handshake if the flow is TLS.
func (s *stream) open(socket *net.TCPConn, dialled bool) error {
	defer close(s.ready)
	if s.flow.Side == Access {
		_ = socket.SetKeepAlive(false) // each probe would wake the phone's radio
	}
	s.mu.Lock()
	if s.socket = socket; s.interrupted {
		_ = socket.Close()
	}
	s.mu.Unlock()
	conn := sockio.Stream(socket)
	if s.flow.Protocol == TLS {
		var err error
		if conn, err = s.handshake(conn, dialled); err != nil {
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
	return conn, conn.HandshakeContext(ctx)
}

// serve owns the socket until it ends.
func (s *stream) serve(socket *net.TCPConn, dialled bool) {
	if err := s.open(socket, dialled); err != nil {
		s.layer.handler.Fault(s.flow.Side, HandshakeFailed, err)
		s.end(err)
		return
	}
	defer s.end(net.ErrClosed)
	defer s.layer.survive(s.flow.Side)
	if s.read() {
		select {
		case <-time.After(linger):
		case <-s.layer.ctx.Done():
		}
	}
}

// read delivers messages until the connection is of no more use. It reports
// whether the peer is owed a refusal first.
func (s *stream) read() (refusalOwed bool) {
	in := message.Stream{Admit: func(head []byte) bool { return s.layer.handler.Admit(s.flow, head) }}
	buf := make([]byte, [...]int{Access: 2 << 10, Core: 32 << 10}[s.flow.Side])
	_ = s.conn.SetReadDeadline(time.Now().Add(s.layer.settings.Load().Idle))
	for {
		n, err := s.conn.Read(buf)
		if err != nil {
			if in.Partial() && errors.Is(err, os.ErrDeadlineExceeded) {
				s.layer.handler.Fault(s.flow.Side, SlowMessage, err)
			}
			return false
		}
		wasPartial := in.Partial()
		in.Write(buf[:n])
		delivered, answerable := s.deliver(&in)
		if delivered {
			s.heard.Store(time.Now().UnixNano())
		}
		switch {
		case in.Lost():
			return answerable
		case !in.Partial():
			_ = s.conn.SetReadDeadline(time.Now().Add(s.layer.settings.Load().Idle))
		case delivered || !wasPartial:
			_ = s.conn.SetReadDeadline(time.Now().Add(s.layer.settings.Load().MessageTime))
		}
	}
}

// deliver hands over every whole message in the stream. It reports whether
// there was one, and whether the last can be answered.
func (s *stream) deliver(in *message.Stream) (delivered, answerable bool) {
	for !in.Lost() {
		m, err := in.Next()
		switch {
		case errors.Is(err, message.ErrIncomplete):
			return delivered, answerable
		case errors.Is(err, message.ErrPing):
			_ = s.send([]byte("\r\n"), nil)
		case errors.Is(err, message.ErrSkipped):
			delivered, answerable = true, false
		default:
			delivered, answerable = true, m.Answerable()
			s.layer.handler.Receive(s.flow, m, err)
		}
	}
	return delivered, answerable
}

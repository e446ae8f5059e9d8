package transport

import (
	"crypto/tls"
	"errors"
	"os"
	"slices"
	"time"
)

var errHalfClosed = errors.New("the peer has closed its connection")

// outliveEOF keeps the connection for the responses that it is owed. The peer may
// have shut its sending side alone; if it has closed both, a write brings a reset.
func (s *stream) outliveEOF() {
	s.layer.streams.addHalfClosed(s)
	s.stopRequests()
	limit := time.Now().Add(s.layer.timing.ringing)
	for {
		needed := s.waitOrClose(limit)
		if !needed {
			s.finish()
			return
		}
		err := s.delivery.AwaitReset()
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
	}
}

// stopRequests fails the requests on the connection, since no response can come on it.
func (s *stream) stopRequests() {
	s.mu.Lock()
	s.phase = max(s.phase, halfClosed)
	watching, queued := s.watchers, len(s.queue)
	s.watchers = watchers{}
	s.queue = slices.DeleteFunc(s.queue, func(o outgoing) bool { return o.watcher != nil })
	unsent := len(s.queue) < queued
	s.mu.Unlock()
	if unsent {
		s.layer.handler.Fault(s.flow.Side, SendFailed, errHalfClosed)
	}
	watching.fail()
}

// owes reports whether the connection is half-closed, and brought the request that the response answers.
func (s *stream) owes(response outgoing) bool {
	res := response.head()
	s.mu.Lock()
	defer s.mu.Unlock()
	return res != nil && s.phase == halfClosed && s.debts.has(transactionOf(res))
}

// waitOrClose reports whether the connection is still needed. If so it sets the
// read deadline to when that may change; if not, the stream takes nothing more.
func (s *stream) waitOrClose(limit time.Time) (needed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	until, owed := s.debts.owedUntil(now)
	if !now.Before(limit) || !owed && !s.writing {
		s.phase = closed
		return false
	}
	if !owed || until.After(limit) {
		until = limit
	}
	_ = s.socket.SetReadDeadline(until)
	return true
}

// reconsiderClosing ends the wait in outliveEOF. s.mu is held.
func (s *stream) reconsiderClosing() { _ = s.socket.SetReadDeadline(time.Unix(1, 0)) }

// finish shuts our side, and waits to learn whether the last responses arrived.
func (s *stream) finish() {
	written := s.written.Load()
	s.mu.Lock()
	s.confirm()
	inDoubt := s.unconfirmed.bytes > 0
	s.mu.Unlock()
	if secure, ok := s.conn.(*tls.Conn); ok {
		_ = secure.CloseWrite() // RFC 8446 6.1
	}
	if inDoubt {
		_ = s.socket.CloseWrite()
		_ = s.socket.SetWriteDeadline(time.Now().Add(s.layer.timing.ack))
		_ = s.delivery.AwaitAcknowledged(written)
	}
}

package transport

import (
	"errors"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"
)

// maxBacklog is the bytes that may wait for a slow peer, by side.
var maxBacklog = [...]int{Access: 256 << 10, Core: 16 << 20}

var errBacklog = errors.New("the peer does not read its connection")

// countingConn adds up the bytes written.
type countingConn struct {
	net.Conn
	written *atomic.Int64
}

func (c countingConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.written.Add(int64(n))
	return n, err
}

func (s *stream) sending() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writing
}

// send queues a message. net.ErrClosed means that another connection should take it.
func (s *stream) send(o outgoing) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.phase == closed, s.phase == halfClosed && !o.isResponse():
		return net.ErrClosed
	case s.backlog+len(o.data) > maxBacklog[s.flow.Side]:
		return errBacklog
	}
	s.queue = append(s.queue, o)
	s.backlog += len(o.data)
	if o.watcher != nil {
		s.watchers.add(o.watcher, maxWatchers[s.flow.Side])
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
		batch := s.nextBatch()
		if len(batch) == 0 {
			return
		}
		s.settle(batch)
		_ = s.conn.SetWriteDeadline(time.Now().Add(s.layer.timing.write))
		_, err := s.conn.Write(joined(batch))
		if errors.Is(err, os.ErrDeadlineExceeded) {
			err = errBacklog
		}
		err = s.wrote(batch, err)
		if err != nil {
			s.end(err)
		}
	}
}

// nextBatch empties the queue. If it is empty already, the writer must stop.
func (s *stream) nextBatch() []outgoing {
	s.mu.Lock()
	defer s.mu.Unlock()
	batch := s.queue
	s.queue, s.backlog = nil, 0
	s.writing = len(batch) > 0
	s.sweepLater()
	if !s.writing && s.phase == halfClosed {
		s.reconsiderClosing()
	}
	return batch
}

// settle strikes off the debts that the batch pays.
func (s *stream) settle(batch []outgoing) {
	for _, o := range batch {
		if !o.isFinalResponse() {
			continue
		}
		res := o.head()
		if res == nil {
			continue
		}
		s.mu.Lock()
		s.debts.settle(res, s.layer.timing.repeats)
		s.mu.Unlock()
	}
}

// wrote keeps what end would have to redirect of the batch. It returns an error if end must be called.
func (s *stream) wrote(batch []outgoing, err error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.queue = slices.Concat(batch, s.queue)
		return err
	}
	s.unconfirmed.add(batch, s.written.Load())
	if s.unconfirmed.bytes > confirmAfter {
		s.confirm()
		s.unconfirmed.limit(maxBacklog[s.flow.Side])
	}
	if s.phase == closed {
		return net.ErrClosed
	}
	return nil
}

// confirm forgets the responses that the peer's host has acknowledged. s.mu is held.
func (s *stream) confirm() {
	if s.writing || s.unconfirmed.bytes > 0 {
		s.unconfirmed.confirm(s.delivery.Acknowledged())
	}
}

func joined(batch []outgoing) []byte {
	if len(batch) == 1 {
		return batch[0].data
	}
	size := 0
	for _, o := range batch {
		size += len(o.data)
	}
	data := make([]byte, 0, size)
	for _, o := range batch {
		data = append(data, o.data...)
	}
	return data
}

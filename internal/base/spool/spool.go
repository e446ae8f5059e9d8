// Package spool stands between writers that must not wait and a destination that may be slow, full or stuck.
package spool

import (
	"io"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/pace"
)

const retryInterval = time.Second

// Spool buffers whole lines. It is safe for concurrent use.
type Spool struct {
	limit int
	wake  chan struct{}
	stop  chan struct{}
	done  chan struct{}

	mu      sync.Mutex
	buffer  []byte
	writing int // bytes taken from the buffer, and not yet written
	dropped uint64
}

// New returns a spool that holds up to limit bytes. Close must follow.
func New(out io.Writer, limit int) *Spool {
	s := &Spool{limit: limit, wake: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{})}
	go s.drain(out)
	return s
}

// Write takes a line, or counts it as dropped. It never fails.
func (s *Spool) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.writing+len(s.buffer)+len(line) > s.limit {
		s.dropped++
		return len(line), nil
	}
	s.buffer = append(s.buffer, line...)
	if len(s.buffer) == len(line) {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
	return len(line), nil
}

// Dropped returns the number of lines that found no room.
func (s *Spool) Dropped() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.dropped
}

// Backlog returns the bytes that wait.
func (s *Spool) Backlog() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writing + len(s.buffer)
}

// Close writes what is buffered, unless the destination is stuck.
func (s *Spool) Close() {
	close(s.stop)
	select {
	case <-s.done:
	case <-time.After(time.Second):
	}
}

func (s *Spool) drain(out io.Writer) {
	defer close(s.done)
	var batch []byte
	pacer := pace.Pacer{Interval: pace.Behind}
	for stopping := false; !stopping; {
		select {
		case <-s.wake:
		case <-s.stop:
			stopping = true
		}
		s.mu.Lock()
		batch, s.buffer = s.buffer, batch[:0]
		s.writing = len(batch)
		s.mu.Unlock()
		if !s.write(out, batch) {
			return
		}
		s.mu.Lock()
		s.writing = 0
		s.mu.Unlock()
		if !stopping {
			pacer.Wait()
		}
	}
}

// write goes on from where a failure left it, so that no line is torn. It gives up only at Close.
func (s *Spool) write(out io.Writer, batch []byte) bool {
	for len(batch) > 0 {
		n, err := out.Write(batch)
		batch = batch[n:]
		if err != nil {
			select {
			case <-time.After(retryInterval):
			case <-s.stop:
				return false
			}
		}
	}
	return true
}

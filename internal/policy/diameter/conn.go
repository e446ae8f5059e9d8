package diameter

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"

	"github.com/pcscf/pcscf/internal/base/pace"
	"github.com/pcscf/pcscf/internal/sip/sockio"
)

const (
	// MaxSize is the largest message that is decoded. A larger one is skipped.
	MaxSize = 64 << 10

	maxBacklog   = 8 << 20
	writeTimeout = 10 * time.Second

	// A busy, paced connection writes at this interval, unless its writes are large anyway.
	writeInterval, largeWrite = 2 * time.Millisecond, 16 << 10
)

// ErrFraming is the error after which the next message cannot be found.
var ErrFraming = errors.New("not a Diameter message")

// Conn is a transport connection. One goroutine reads it; any may send.
type Conn struct {
	conn   net.Conn
	reader *bufio.Reader
	wake   chan struct{}
	done   chan struct{}

	mu      sync.Mutex
	queue   []byte
	closing bool
}

// NewConn takes over conn. Close must follow. Under load, a paced one trades
// a little delay for fewer system calls and wake-ups at both ends.
func NewConn(conn net.Conn, paced bool) *Conn {
	conn = sockio.Stream(conn)
	c := &Conn{conn: conn, reader: bufio.NewReaderSize(conn, MaxSize), wake: make(chan struct{}, 1), done: make(chan struct{})}
	go c.write(paced)
	return c
}

// Read returns the next message. With a fault, the message is as much as could
// be decoded, and the connection is still usable unless there is an error too.
func (c *Conn) Read() (*Message, *Fault, error) {
	raw, err := c.reader.Peek(diam.HeaderLength)
	if err != nil {
		return nil, nil, err
	}
	var h diam.Header
	if err := h.DecodeFromBytes(raw); err != nil {
		return nil, nil, fmt.Errorf("%w: %w", ErrFraming, err)
	}
	m := &Message{Command: Command(h.CommandCode), Application: h.ApplicationID, HopByHop: h.HopByHopID, EndToEnd: h.EndToEndID, flags: h.CommandFlags}
	size := int(h.MessageLength)
	switch {
	case h.Version != 1:
		return m, &Fault{Result: UnsupportedVersion}, ErrFraming
	case size < diam.HeaderLength:
		return m, &Fault{Result: InvalidMessageLength}, ErrFraming
	}
	raw, err = c.reader.Peek(min(size, MaxSize))
	if err != nil {
		return nil, nil, err
	}
	var bad AVP
	m.AVPs, bad = decodeAVPs(raw[diam.HeaderLength:], m.Application)
	if _, err := c.reader.Discard(size); err != nil {
		return nil, nil, err
	}
	switch {
	case size > MaxSize || size%4 != 0:
		return m, &Fault{Result: InvalidMessageLength}, nil
	case bad != nil:
		return m, &Fault{InvalidAVPLength, bad}, nil
	case m.IsRequest() && m.flags&diam.ErrorFlag != 0:
		return m, &Fault{Result: InvalidHeaderBits}, nil
	}
	return m, nil, nil
}

// Send queues a message, and reports whether there was room. Messages queued
// during one write leave together in the next.
func (c *Conn) Send(m *Message) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closing || len(c.queue) > maxBacklog {
		return false
	}
	c.queue = m.AppendTo(c.queue)
	c.signal()
	return true
}

func (c *Conn) signal() {
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

func (c *Conn) write(paced bool) {
	defer close(c.done)
	defer c.conn.Close()
	var batch []byte
	pacer := pace.Pacer{Interval: writeInterval}
	for range c.wake {
		c.mu.Lock()
		batch, c.queue = c.queue, batch[:0]
		closing := c.closing
		c.mu.Unlock()
		if len(batch) > 0 {
			_ = c.conn.SetWriteDeadline(time.Now().Add(writeTimeout))
			if _, err := c.conn.Write(batch); err != nil {
				return
			}
		}
		if closing {
			return
		}
		if paced && len(batch) > 0 && len(batch) < largeWrite {
			pacer.Wait()
		}
	}
}

// Interrupt makes Read fail, without waiting.
func (c *Conn) Interrupt() { _ = c.conn.SetReadDeadline(time.Unix(1, 0)) }

// Close gives what is queued a moment to leave, and closes the connection.
func (c *Conn) Close() {
	c.mu.Lock()
	c.closing = true
	c.signal()
	c.mu.Unlock()
	select {
	case <-c.done:
	case <-time.After(200 * time.Millisecond):
		_ = c.conn.Close()
		<-c.done
	}
}

package memnet

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// conn is one end of a stream. Unlike net.Pipe it takes a write at once, as a socket does, and TLS relies on that.
type conn struct{ in, out *buffer }

// buffer is one direction. The flow control of HTTP/2 bounds it.
type buffer struct {
	mu       sync.Mutex
	changed  *sync.Cond
	data     bytes.Buffer
	closed   bool
	deadline time.Time
	alarm    *time.Timer
}

func pipe() (near, far net.Conn) {
	a, b := new(buffer), new(buffer)
	a.changed, b.changed = sync.NewCond(&a.mu), sync.NewCond(&b.mu)
	return conn{a, b}, conn{b, a}
}

func (b *buffer) change(edit func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	edit()
	b.changed.Broadcast()
}

func (c conn) Read(p []byte) (int, error) {
	b := c.in
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.data.Len() == 0 {
		if b.closed {
			return 0, io.EOF
		}
		if !b.deadline.IsZero() && !time.Now().Before(b.deadline) {
			return 0, os.ErrDeadlineExceeded
		}
		b.changed.Wait()
	}
	return b.data.Read(p)
}

func (c conn) Write(p []byte) (n int, err error) {
	c.out.change(func() {
		err = net.ErrClosed
		if !c.out.closed {
			n, err = c.out.data.Write(p)
		}
	})
	return n, err
}

func (c conn) Close() error {
	c.in.change(func() { c.in.closed = true })
	c.out.change(func() { c.out.closed = true })
	return nil
}

func (c conn) SetReadDeadline(t time.Time) error {
	b := c.in
	b.change(func() {
		if b.alarm != nil {
			b.alarm.Stop()
		}
		b.deadline = t
		if !t.IsZero() {
			b.alarm = time.AfterFunc(time.Until(t), func() { b.change(func() {}) })
		}
	})
	return nil
}

func (c conn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c conn) SetWriteDeadline(time.Time) error { return nil }
func (c conn) LocalAddr() net.Addr              { return address("127.0.0.1:0") }
func (c conn) RemoteAddr() net.Addr             { return address("127.0.0.1:0") }

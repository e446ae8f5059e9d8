// Package hep sends copies of SIP messages to Homer in HEP version 3, with keys removed.
// A collector that is slow or absent costs copies, and never delays the sender.
package hep

import (
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

const (
	queueBytes    = 8 << 20
	queueMessages = 16384
	batchBytes    = 32 << 10 // of one write to a stream

	networkTimeout = 5 * time.Second
	retryInterval  = time.Second
	closeTimeout   = time.Second
	// resolveInterval is the life of a UDP socket: nothing else would tell that the collector's name has moved.
	resolveInterval = time.Minute
)

// Options say where the copies go.
type Options struct {
	Address   string // host:port
	Network   string // "tcp"; anything else is UDP
	CaptureID uint32
	Password  string // sent in the clear, as HEP does
}

// Exporter queues messages for one collector. It is safe for concurrent use.
type Exporter struct {
	options Options
	queue   chan capture
	queued  atomic.Int64 // bytes
	dropped atomic.Uint64

	mu      sync.RWMutex // orders Export against Close; never held across a wait
	closed  bool
	closing chan struct{}
	abort   context.CancelFunc
	done    chan struct{}
}

// New returns at once; the exporter connects when it has something to send.
func New(o Options) *Exporter {
	if o.Network != "tcp" {
		o.Network = "udp"
	}
	ctx, abort := context.WithCancel(context.Background())
	e := &Exporter{options: o, queue: make(chan capture, queueMessages), closing: make(chan struct{}), abort: abort, done: make(chan struct{})}
	go e.run(ctx)
	return e
}

// Export queues a message, or drops it if the queue is full. It never waits.
// The exporter only reads sip, and the caller must not change it afterwards.
func (e *Exporter) Export(at time.Time, protocol transport.Protocol, source, destination netip.AddrPort, sip []byte) {
	e.mu.RLock()
	defer e.mu.RUnlock()
	if e.queued.Add(int64(len(sip))) <= queueBytes && !e.closed {
		select {
		case e.queue <- capture{at, protocol, source, destination, sip}:
			return
		default:
		}
	}
	e.queued.Add(-int64(len(sip)))
	e.dropped.Add(1)
}

// Dropped counts the messages that found the queue full, failed to be written, or were left at Close.
func (e *Exporter) Dropped() uint64 { return e.dropped.Load() }

// Close sends what is queued, for at most a second.
func (e *Exporter) Close() {
	e.mu.Lock()
	if !e.closed {
		e.closed = true
		close(e.closing)
		close(e.queue)
	}
	e.mu.Unlock()
	limit := time.AfterFunc(closeTimeout, e.abort)
	<-e.done
	limit.Stop()
	e.abort()
}

func (e *Exporter) run(ctx context.Context) {
	defer close(e.done)
	var link *link
	var packets []byte
	for c := range e.queue {
		var count uint64
		link = e.connect(ctx, link)
		if link == nil {
			e.dropped.Add(1 + uint64(len(e.queue)))
			return
		}
		packets, count = e.batch(packets[:0], c)
		if count > 0 && link.write(packets) != nil {
			e.dropped.Add(count)
			link.close()
			e.pause()
		}
	}
	link.close()
}

// batch encodes a message and, for a stream, those that already wait behind it.
func (e *Exporter) batch(b []byte, c capture) (packets []byte, count uint64) {
	for {
		e.queued.Add(-int64(len(c.sip)))
		before := len(b)
		b = e.options.appendPacket(b, c)
		if len(b) > before {
			count++
		} else {
			e.dropped.Add(1)
		}
		if e.options.Network == "udp" || len(b) >= batchBytes || len(e.queue) == 0 {
			return b, count
		}
		c = <-e.queue
	}
}

// connect returns a usable link, or nil if the exporter closes before there is one.
// Meanwhile the queue holds what it can, so a restart of the collector loses little.
func (e *Exporter) connect(ctx context.Context, old *link) *link {
	if old != nil && !old.ended.Load() && (e.options.Network == "tcp" || time.Since(old.since) < resolveInterval) {
		return old
	}
	old.close()
	for dialer := (net.Dialer{Timeout: networkTimeout}); ; {
		if conn, err := dialer.DialContext(ctx, e.options.Network, e.options.Address); err == nil {
			return newLink(ctx, conn)
		}
		if !e.pause() {
			return nil
		}
	}
}

// pause waits before the next try, and reports false at once if the exporter is closing.
func (e *Exporter) pause() bool {
	select {
	case <-time.After(retryInterval):
		return true
	case <-e.closing:
		return false
	}
}

// link is one socket to the collector.
type link struct {
	conn    net.Conn
	since   time.Time
	ended   atomic.Bool
	unhook  func() bool
	reading sync.WaitGroup
}

func newLink(ctx context.Context, conn net.Conn) *link {
	l := &link{conn: conn, since: time.Now(), unhook: context.AfterFunc(ctx, func() { _ = conn.Close() })}
	if _, isStream := conn.(*net.TCPConn); isStream {
		// The first write after the collector has closed would succeed, and be lost uncounted.
		l.reading.Go(func() {
			_, _ = io.Copy(io.Discard, conn)
			l.ended.Store(true)
			_ = conn.Close()
		})
	}
	return l
}

func (l *link) write(packets []byte) error {
	_ = l.conn.SetWriteDeadline(time.Now().Add(networkTimeout)) // if this fails, so does the write
	_, err := l.conn.Write(packets)
	return err
}

func (l *link) close() {
	if l != nil {
		l.ended.Store(true)
		l.unhook()
		_ = l.conn.Close()
		l.reading.Wait()
	}
}

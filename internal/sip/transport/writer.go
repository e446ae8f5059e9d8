package transport

import (
	"errors"
	"syscall"

	"github.com/pcscf/pcscf/internal/sip/sockio"
)

// Watcher follows a request. Both methods are called on any goroutine.
type Watcher interface {
	// SendFailed says that the request may not have arrived, or that its response cannot.
	SendFailed()
	// Waiting reports whether the request still awaits its final response.
	// It must neither block nor call the layer.
	Waiting() bool
}

var errNoListener = errors.New("no UDP listener has the flow's local address")

// Writer sends for one goroutine. What it sends on one flow stays in order.
type Writer interface {
	// Send queues data, which must not change afterwards. watcher is nil for a response or an ACK.
	Send(to Flow, data []byte, watcher Watcher)
	// Flush sends what was queued.
	Flush()
}

// batchWriter gathers each socket's datagrams until Flush, so that they share system calls.
type batchWriter struct {
	layer   *Layer
	batches []batch
}

type batch struct {
	socket    *udpSocket
	sender    sockio.Sender
	datagrams []sockio.Datagram
	watchers  []Watcher
}

// NewWriter returns a writer for one goroutine.
func (l *Layer) NewWriter() Writer {
	w := &batchWriter{l, make([]batch, len(l.udp))}
	for i, socket := range l.udp {
		w.batches[i].socket = socket
	}
	return w
}

func (w *batchWriter) Send(to Flow, data []byte, watcher Watcher) {
	if to.Reliable() {
		w.Flush() // the peer may be owed a datagram first
		w.layer.sendStream(outgoing{to: to, data: data, watcher: watcher})
		return
	}
	for i := range w.batches {
		if b := &w.batches[i]; b.socket.endpoint.Side == to.Side && b.socket.endpoint.Covers(to.Local) {
			b.watchers = append(b.watchers, watcher)
			b.datagrams = append(b.datagrams, b.socket.datagram(to, data))
			if len(b.datagrams) == sockio.BatchSize {
				w.flush(b)
			}
			return
		}
	}
	w.layer.failed(to.Side, watcher, errNoListener)
}

func (w *batchWriter) Flush() {
	for i := range w.batches {
		w.flush(&w.batches[i])
	}
}

func (w *batchWriter) flush(b *batch) {
	for sent := 0; sent < len(b.datagrams); {
		n, err := b.sender.Send(b.socket.io, b.datagrams[sent:])
		if err != nil {
			watcher := b.watchers[sent]
			if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.ENOBUFS) {
				watcher = nil // a full buffer is packet loss: retransmission mends it
			}
			w.layer.failed(b.socket.endpoint.Side, watcher, err)
			n = 1
		}
		sent += n
	}
	clear(b.watchers)
	b.datagrams, b.watchers = b.datagrams[:0], b.watchers[:0]
}

func (l *Layer) failed(side Side, watcher Watcher, err error) {
	l.handler.Fault(side, SendFailed, err)
	if watcher != nil {
		watcher.SendFailed()
	}
}

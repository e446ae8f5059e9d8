package transport

import (
	"errors"
	"syscall"

	"github.com/pcscf/pcscf/internal/sockio"
)

// Watcher is told, on any goroutine, that a message may not have arrived.
type Watcher interface{ SendFailed() }

var errNoListener = errors.New("no UDP listener has the flow's local address")

// Writer sends for one goroutine, in order.
type Writer interface {
	// Send queues data, which must not change afterwards. watcher may be nil.
	Send(to Flow, data []byte, watcher Watcher)
	// Flush sends what was queued.
	Flush()
}

// batchWriter gathers datagrams until Flush, so that they share system calls.
type batchWriter struct {
	layer *Layer

	sender sockio.Sender

	socket    *udpSocket // of the gathered datagrams
	datagrams []sockio.Datagram
	watchers  []Watcher
}

// NewWriter returns a writer for one goroutine.
func (l *Layer) NewWriter() Writer { return &batchWriter{layer: l} }

func (w *batchWriter) Send(to Flow, data []byte, watcher Watcher) {
	if to.Reliable() {
		w.Flush()
		w.layer.sendStream(to, data, watcher)
		return
	}
	socket := w.layer.socketAt(to)
	if socket == nil {
		w.layer.failed(to.Side, watcher, errNoListener)
		return
	}
	if socket != w.socket || len(w.datagrams) == sockio.BatchSize {
		w.Flush()
	}
	w.socket, w.watchers = socket, append(w.watchers, watcher)
	w.datagrams = append(w.datagrams, sockio.Datagram{Peer: to.Listener(), Data: data, Control: socket.sourceControl(to.Local.Addr())})
}

func (w *batchWriter) Flush() {
	for sent := 0; sent < len(w.datagrams); {
		n, err := w.sender.Send(w.socket.conn, w.datagrams[sent:])
		if err != nil {
			watcher := w.watchers[sent]
			if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.ENOBUFS) {
				watcher = nil // a full buffer is packet loss: retransmission mends it
			}
			w.layer.failed(w.socket.Side, watcher, err)
			n = 1
		}
		sent += n
	}
	clear(w.watchers)
	w.datagrams, w.watchers = w.datagrams[:0], w.watchers[:0]
}

func (l *Layer) socketAt(f Flow) *udpSocket {
	for _, s := range l.udp {
		if s.Side == f.Side && s.Covers(f.Local) {
			return s
		}
	}
	return nil
}

func (l *Layer) failed(side Side, watcher Watcher, err error) {
	l.handler.Fault(side, SendFailed, err)
	if watcher != nil {
		watcher.SendFailed()
	}
}

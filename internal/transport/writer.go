package transport

import (
	"errors"
	"net"
	"syscall"

	"golang.org/x/net/ipv4"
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

	socket  *udpSocket // of the gathered datagrams
	n       int
	batch   [batchSize]ipv4.Message
	storage [batchSize]struct {
		data    [1][]byte
		addr    net.UDPAddr
		ip      [16]byte
		watcher Watcher
	}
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
	if socket != w.socket || w.n == batchSize {
		w.Flush()
	}
	s, remote := &w.storage[w.n], to.Listener()
	s.data[0], s.ip, s.watcher = data, remote.Addr().As16(), watcher
	s.addr = net.UDPAddr{IP: s.ip[:], Port: int(remote.Port()), Zone: remote.Addr().Zone()}
	w.batch[w.n] = ipv4.Message{Buffers: s.data[:], Addr: &s.addr, OOB: socket.sourceControl(to.Local.Addr())}
	w.socket = socket
	w.n++
}

func (w *batchWriter) Flush() {
	for sent := 0; sent < w.n; {
		n, err := w.socket.batch.WriteBatch(w.batch[sent:w.n], syscall.MSG_DONTWAIT)
		if err != nil {
			watcher := w.storage[sent].watcher
			if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.ENOBUFS) {
				watcher = nil // a full buffer is packet loss: retransmission mends it
			}
			w.layer.failed(w.socket.Side, watcher, err)
			n = 1
		}
		sent += n
	}
	clear(w.storage[:w.n])
	w.n = 0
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

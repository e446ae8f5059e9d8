package wire

import (
	"bytes"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Out sends for one goroutine. What it sends on one flow stays in order.
type Out struct {
	network *Network
	writer  transport.Writer
	post    func(func()) // onto that goroutine
}

// Cancellable is the watcher of a request that its sender may give up. Only the goroutine that sent it asks.
type Cancellable interface{ Cancelled() bool }

// NewOut returns a way out. Without post, it never asks the other replicas for a connection.
func (n *Network) NewOut(post func(func())) *Out { return &Out{n, n.Sockets.NewWriter(), post} }

// Via returns the Via value of a request sent on the flow.
func (o *Out) Via(to transport.Flow, branch string) string { return o.network.Routes.Via(to, branch) }

// Flush sends what was queued.
func (o *Out) Flush() { o.writer.Flush() }

// Send queues data, which must not change afterwards. watcher may be nil.
func (o *Out) Send(to transport.Flow, data []byte, watcher transport.Watcher) {
	if o.post == nil || !o.network.mayBeElsewhere(to, isRequest(data)) {
		o.sendHere(to, data, watcher)
		return
	}
	o.network.entrust(to, data, watcher, func() {
		o.post(func() {
			if request, ok := watcher.(Cancellable); ok && request.Cancelled() { // while the replicas were asked
				watcher.SendFailed()
			} else {
				o.sendHere(to, data, watcher)
			}
		})
	})
}

func isRequest(data []byte) bool { return !bytes.HasPrefix(data, []byte("SIP/2.0 ")) }

func (o *Out) sendHere(to transport.Flow, data []byte, watcher transport.Watcher) {
	n := o.network
	if to.Protected {
		ok := n.IPsec != nil
		if ok {
			to, ok = n.IPsec.Outbound(to)
		}
		if !ok {
			n.Metrics.TransportFaults.WithLabelValues(to.Side.String(), string(transport.SendFailed)).Inc()
			if watcher != nil {
				watcher.SendFailed()
			}
			return
		}
	}
	if n.Observed() {
		n.Observe(to, true, data)
	}
	o.writer.Send(to, data, watcher)
}

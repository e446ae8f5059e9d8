package proxy

import (
	"time"

	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/internal/transport"
)

// sender is the way out for one goroutine.
type sender struct {
	from   *node
	writer transport.Writer
}

// Via implements transaction.Sender.
func (s *sender) Via(to transport.Flow, branch string) string { return s.from.routes.Via(to, branch) }

// Send implements transaction.Sender, for messages whose loss nobody waits to hear of.
func (s *sender) Send(to transport.Flow, data []byte, _ *transaction.Client) { s.send(to, data, nil) }

func (s *sender) send(to transport.Flow, data []byte, watcher transport.Watcher) {
	if to.Protected {
		var ok bool
		if to, ok = s.from.ipsec.Outbound(to); !ok {
			s.from.metrics.TransportFaults.WithLabelValues(to.Side.String(), string(transport.SendFailed)).Inc()
			if watcher != nil {
				watcher.SendFailed()
			}
			return
		}
	}
	if trace := s.from.trace; trace != nil {
		remote := to.Remote
		if !to.Reliable() {
			remote = to.Listener()
		}
		trace.Export(time.Now(), to.Protocol, to.Local, remote, data)
	}
	s.writer.Send(to, data, watcher)
}

// Send implements transaction.Sender.
func (s *shard) Send(to transport.Flow, data []byte, client *transaction.Client) {
	if client == nil {
		s.send(to, data, nil)
		return
	}
	s.send(to, data, sentRequest{s, client})
}

type sentRequest struct {
	shard  *shard
	client *transaction.Client
}

// SendFailed implements transport.Watcher.
func (r sentRequest) SendFailed() { r.shard.post(r.client.TransportError) }

package proxy

import (
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const (
	// A larger request needs a congestion-controlled transport (RFC 3261 18.1.1).
	maxUDPRequest = 1300
	// How long a large request waits for a new connection before it goes by UDP.
	connectWait = 500 * time.Millisecond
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

// Waiting implements transport.Watcher.
func (sentRequest) Waiting() bool { return true }

// chooseTransport calls send with the flow for a request: the hop's own, or
// TCP if the request is large, the hop is in the core and takes TCP.
func (s *shard) chooseTransport(req *message.Message, to hop, send func(transport.Flow)) {
	const longestBranch, longestVia = "z9hG4bK1234567890123", 128
	size := req.Len() + len("Via: \r\n")
	if to.pinned || to.flow.Side != transport.Core || to.flow.Reliable() || size < maxUDPRequest-longestVia || size+len(s.Via(to.flow, longestBranch)) <= maxUDPRequest {
		send(to.flow)
		return
	}
	tcp, _ := s.routes.To(transport.Core, transport.TCP, to.flow.Remote, to.flow.Local)
	decide := func() {
		if s.network.Reach(tcp) == transport.Connected {
			send(tcp)
			return
		}
		s.metrics.UDPFallbacks.Inc()
		send(to.flow)
	}
	if s.network.Reach(tcp) != transport.Untried {
		decide()
		return
	}
	s.hold(req.CallID)
	s.network.Connect(tcp, connectWait, func() { s.post(func() { s.release(req.CallID, decide) }) })
}

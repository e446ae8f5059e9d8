package transaction

import (
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Server is a server transaction (RFC 3261 17.2). Its user must end it, with
// a final response or with Abandon.
type Server struct {
	// Request is nil once the final response has been sent.
	Request *message.Message
	// OnCancel is what a CANCEL does while the request is unanswered. It gets the CANCEL's Reason values.
	OnCancel func(reasons []string)

	layer   *Layer
	key     serverKey
	flow    transport.Flow
	last    []byte // the response that a retransmitted request gets
	backoff backoff
	state   state
	invite  bool
}

// NewServer starts the transaction of a request that Absorb did not take.
func (l *Layer) NewServer(req *message.Message, from transport.Flow) *Server {
	req.StampVia(from.Remote)
	s := &Server{
		Request: req, layer: l, key: l.keyOf(req, req.Method, from),
		flow: ReplyFlow(req, from), invite: req.Method == message.INVITE,
	}
	l.servers[s.key] = s
	l.unanswered++
	return s
}

// ResumeServer takes over an INVITE that another node has sent a provisional response to.
func (l *Layer) ResumeServer(req *message.Message, from transport.Flow) *Server {
	s := l.NewServer(req, from)
	s.state, s.last = proceeding, s.Reply(message.Trying).Bytes()
	return s
}

// Answered reports whether the time for a final response has passed.
func (s *Server) Answered() bool { return s.state > proceeding }

// Flow returns where responses go.
func (s *Server) Flow() transport.Flow { return s.flow }

// Move sends the responses on another flow from now on.
func (s *Server) Move(to transport.Flow) { s.flow = to }

// Reply returns a response to the unanswered request, for Respond to send.
func (s *Server) Reply(status message.Status) *message.Message {
	return s.Request.Reply(status, s.key.tag())
}

// ReplyToCancel returns the 200 to a CANCEL of s, with the tag of s's own responses (RFC 3261 9.2).
func (s *Server) ReplyToCancel(cancel *message.Message) *message.Message {
	return cancel.Reply(message.OK, s.key.tag())
}

// Respond sends a response. After a final one it sends nothing more, except
// that every 2xx to an INVITE goes out (RFC 3261 16.7 step 5).
func (s *Server) Respond(res *message.Message) {
	accepts := s.invite && res.Status.Success()
	if s.Answered() && !accepts {
		return
	}
	if s.state == accepted && s.layer.moved.has(s.key) {
		s.flow = s.layer.moved.entries[s.key]
	}
	if accepts {
		s.layer.accepts++
	}
	data := res.Bytes()
	s.layer.sender.Send(s.flow, data, nil)
	switch {
	case s.Answered():
	case res.Status.Provisional():
		s.state, s.last = proceeding, data
	case accepts:
		s.settle(accepted)
		s.layer.timerL.set(s.key, struct{}{})
	case s.invite:
		s.finish(completed, data, overUDP(s.flow, T1), Timeout) // timers G and H
	case s.flow.Reliable():
		s.finish(completed, data, 0, 0)
	default:
		s.settle(completed)
		s.layer.timerJ.set(s.key, data)
	}
}

// Abandon ends a transaction without a response. A proxy does that to a
// non-INVITE request that timed out, for its sender has too (RFC 4320 4.2).
func (s *Server) Abandon() {
	if !s.Answered() {
		s.finish(completed, nil, 0, overUDP(s.flow, T4))
	}
}

func (s *Server) leave(next state) {
	s.state, s.last, s.Request, s.OnCancel = next, nil, nil, nil
	s.layer.unanswered--
}

func (s *Server) finish(next state, last []byte, interval, limit time.Duration) {
	s.leave(next)
	s.last = last
	s.backoff.start(s.layer.timers, interval, limit, s)
}

func (s *Server) settle(next state) {
	s.leave(next)
	delete(s.layer.servers, s.key)
}

// repeated handles a retransmitted request. Responses follow the sender if it
// has moved to another port or connection.
func (s *Server) repeated(req *message.Message, from transport.Flow) {
	s.flow = ReplyFlow(req, from)
	if s.last != nil {
		s.layer.sender.Send(s.flow, s.last, nil)
	}
}

func (s *Server) acknowledged() {
	if s.state == completed {
		s.state, s.last = confirmed, nil
		s.backoff.start(s.layer.timers, 0, overUDP(s.flow, T4), s) // Timer I
	}
}

// Fire implements timer.Handler.
func (s *Server) Fire() {
	if s.backoff.expired(s.layer.timers) {
		s.state, s.last = terminated, nil
		delete(s.layer.servers, s.key)
		return
	}
	s.layer.sender.Send(s.flow, s.last, nil)
	s.backoff.interval = min(2*s.backoff.interval, T2)
	s.backoff.schedule(s.layer.timers, s)
}

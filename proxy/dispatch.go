package proxy

import (
	"slices"
	"strings"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/emergency"
	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/internal/transport"
)

// receive chooses the procedure for a message.
func (s *shard) receive(a arrival) {
	m, from := a.message, a.from
	switch {
	case a.malformed != nil:
		s.refuse(m, from, a.malformed.Status, malformed, a.malformed.Cause)
	case !m.IsRequest():
		s.noteRepair(m, from)
		if !s.transactions.Deliver(m, from) {
			s.countRefusal(from, stray, "")
		}
	case s.transactions.Absorb(m, from):
	case m.Method == message.CANCEL:
		s.cancel(m, from)
	case m.Method == message.OPTIONS && s.asksNode(m, from):
		s.options(m, from)
	case m.HopsLeft() == 0:
		s.refuse(m, from, message.TooManyHops, tooManyHops, "Max-Forwards is 0")
	case m.ToTag != "" && m.Method != message.REGISTER || m.Method == message.ACK:
		s.inDialog(m, from)
	case from.Side == transport.Access:
		s.fromPhone(m, from)
	case s.config.Core.Trusted.Contains(from.Remote.Addr()):
		s.callback(m, from)
	default:
		s.refuse(m, from, message.Forbidden, untrusted, "source is not trusted")
	}
}

// fromPhone screens a request outside a dialog for emergency (TS 24.229 5.2.1).
func (s *shard) fromPhone(req *message.Message, from transport.Flow) {
	switch req.Method {
	case message.REGISTER:
		if r, ok := emergency.ReadRegister(req); ok {
			s.register(req, from, r)
			return
		}
	case message.INVITE, message.MESSAGE:
		if service, dialled := s.config.Emergency.Numbers.Detect(req.URI); service != "" {
			if dialled {
				req.URI = service.URN()
			}
			s.emergency(req, from, service)
			return
		}
	}
	if req.Flaw != "" {
		s.refuse(req, from, message.BadRequest, malformed, req.Flaw)
		return
	}
	s.refuse(req, from, message.Forbidden, notEmergency, "emergency requests only")
}

// refuse answers without keeping state, so a flood of bad requests holds no memory.
func (s *shard) refuse(req *message.Message, from transport.Flow, status message.Status, reason refusal, cause string) {
	if req.Method == message.ACK {
		s.countRefusal(from, stray, cause)
		return
	}
	s.countRefusal(from, reason, cause)
	s.transactions.Answer(req, from, status, func(res *message.Message) { res.Because(cause) })
}

// admit starts the transaction of a request, or refuses it and returns nil if the node is full.
func (s *shard) admit(req *message.Message, from transport.Flow) *transaction.Server {
	limits := &s.config.Limits
	newCall := req.Method == message.INVITE && req.ToTag == ""
	if s.transactions.Len() >= s.share(limits.Transactions) || newCall && len(s.calls) >= s.share(limits.Calls) {
		s.refuse(req, from, message.ServiceUnavailable, overload, "node is full")
		return nil
	}
	s.noteRepair(req, from)
	server := s.transactions.NewServer(req, from)
	if s.serving = server; req.Method == message.INVITE {
		server.Respond(server.Reply(message.Trying))
	}
	return server
}

func (s *shard) noteRepair(m *message.Message, from transport.Flow) {
	if m.Flaw != "" {
		s.metrics.Repairs.Inc()
		s.log.Warn("damaged header cut from a message", "source", from.Remote, "call_id", logText(m.CallID), "cause", m.Flaw)
	}
}

// cancel follows RFC 3261 16.10. It is never refused for load: it frees state,
// and there is at most one for each INVITE.
func (s *shard) cancel(req *message.Message, from transport.Flow) {
	invite := s.transactions.Invite(req, from)
	if invite == nil {
		s.refuse(req, from, message.NoSuchCall, stray, "nothing to cancel")
		return
	}
	server := s.transactions.NewServer(req, from)
	server.Respond(invite.ReplyToCancel(req))
	if invite.OnCancel != nil {
		invite.OnCancel(slices.Collect(req.Values(message.Reason)))
	}
}

// asksNode reports whether an OPTIONS is for this node itself (RFC 3261 section 11).
func (s *shard) asksNode(req *message.Message, from transport.Flow) bool {
	uri, _ := message.ParseURI(req.URI)
	_, forCaller := callbackmap.ParseID(uri.Number())
	switch {
	case req.HopsLeft() == 0:
		return true
	case req.ToTag != "" || !uri.IsSIP() || forCaller && from.Side == transport.Core:
		return false
	}
	// Without a user it is a ping, by whatever name or address the sender knows the node.
	return uri.User == "" || s.isSelf(uri)
}

func (s *shard) isSelf(uri message.URI) bool {
	if addr, ok := uri.AddrPort(); ok {
		return s.routes.Owns(addr)
	}
	return strings.EqualFold(uri.Host, string(s.config.Node.Domain))
}

func (s *shard) options(req *message.Message, from transport.Flow) {
	s.transactions.Answer(req, from, message.OK, func(res *message.Message) {
		res.Add(message.Allow, "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, MESSAGE, PRACK, UPDATE, INFO, REFER, SUBSCRIBE, NOTIFY, PUBLISH")
	})
}

// logText bounds text that a peer chose.
func logText(s string) string { return s[:min(len(s), 200)] }

package proxy

import (
	"slices"
	"strings"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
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
	case from.Side == transport.Core:
		s.fromCore(m, from)
	case m.Method == message.REGISTER:
		s.register(m, from)
	case m.ToTag != "" || m.Method == message.ACK:
		s.inDialog(m, from)
	default:
		s.fromPhone(m, from)
	}
}

// fromPhone screens a request outside a dialog for emergency (TS 24.229 5.2.1).
func (s *shard) fromPhone(req *message.Message, from transport.Flow) {
	var service emergency.Service
	var dialled bool
	if req.Method == message.INVITE || req.Method == message.MESSAGE {
		service, dialled = s.config.Emergency.Numbers.Detect(req.URI)
	}
	switch {
	case dialled && s.servesHome() && s.isPrivate(req, from): // TS 23.167 6.2.1
		s.originate(req, from, service)
	case service != "":
		s.emergency(req, from, service, dialled)
	case !s.servesHome() || req.Flaw != "" && s.config.HomePolicy().ServiceSomewhere(req.URI) == "":
		s.refuseOrdinary(req, from)
	default:
		s.originate(req, from, "")
	}
}

func (s *shard) refuseOrdinary(req *message.Message, from transport.Flow) {
	if req.Flaw != "" {
		s.refuse(req, from, message.BadRequest, malformed, req.Flaw)
	} else {
		s.refuse(req, from, message.Forbidden, notEmergency, "emergency requests only")
	}
}

func (s *shard) fromCore(req *message.Message, from transport.Flow) {
	var subscriber registry.Locator
	var forNode bool
	if req.Method == message.NOTIFY {
		uri, _ := message.ParseURI(req.URI)
		subscriber, forNode = registry.ParseLocator(uri.User)
	}
	switch {
	case !forNode && (req.ToTag != "" || req.Method == message.ACK):
		s.inDialog(req, from)
	case !s.config.Core.Trusted.Contains(from.Remote.Addr()):
		s.refuse(req, from, message.Forbidden, untrusted, "source is not trusted")
	case forNode:
		s.notified(req, from, subscriber)
	default:
		for route := range req.Values(message.Route) {
			if locator, ok := registry.ParseLocator(message.URIOf(route).User); ok {
				s.terminate(req, from, locator)
				return
			}
		}
		s.callback(req, from)
	}
}

// refuse answers without keeping state, so a flood of bad requests holds no memory.
func (s *shard) refuse(req *message.Message, from transport.Flow, status message.Status, reason refusal, cause string) {
	if req.Method == message.ACK {
		s.countRefusal(from, stray, cause)
		return
	}
	s.countRefusal(from, reason, cause)
	s.transactions.Answer(req, from, status, func(res *message.Message) { res.Because(cause) })
	s.recordRefusal(req, from, status, cause)
}

// admit starts the transaction of a request, or refuses it and returns nil if the node is too full for its class.
func (s *shard) admit(req *message.Message, from transport.Flow, class overload.Class, p procedure) *relay {
	if cause := s.noRoom(req, class); cause != "" {
		s.metrics.Shed.WithLabelValues(class.String(), string(cause)).Inc()
		s.countRefusal(from, overloaded, string(cause))
		s.transactions.Answer(req, from, message.ServiceUnavailable, func(res *message.Message) { retryLater(res, from, class) })
		s.recordRefusal(req, from, message.ServiceUnavailable, "the node is full")
		return nil
	}
	s.noteRepair(req, from)
	r := &relay{shard: s, server: s.transactions.NewServer(req, from), procedure: p, class: class}
	if s.serving = r; req.Method == message.INVITE {
		r.server.OnCancel = r.cancel
		r.server.Respond(r.server.Reply(message.Trying))
	}
	return r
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
	case req.ToTag != "" || !uri.IsSIP() || from.Side == transport.Core && (forCaller || strings.Contains(req.Get(message.Route), registry.LocatorPrefix)):
		return false
	}
	// Without a user it is a ping, by whatever name or address the sender knows the node.
	return uri.User == "" || s.isSelf(uri)
}

func (s *shard) isSelf(uri message.URI) bool {
	if addr, ok := uri.AddrPort(); ok {
		return s.routes.Names(addr)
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

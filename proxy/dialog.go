package proxy

import (
	"context"
	"encoding/hex"
	"errors"
	"time"

	"github.com/pcscf/pcscf/internal/identity"
	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/routetoken"
	"github.com/pcscf/pcscf/internal/store"
	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/internal/transport"
)

// midDialog is a request of any method within a dialog, in either direction.
// Its token routes it. The call's state, if this node has it, only follows along.
type midDialog struct {
	shard  *shard
	server *transaction.Server // nil for an ACK
	id     dialogID
	token  routetoken.Token
}

func (s *shard) inDialog(req *message.Message, from transport.Flow) {
	token, err := s.openRoute(req, from)
	if err != nil {
		s.refuse(req, from, message.Forbidden, outsideDialog, "not a dialog of this sender")
		return
	}
	m := &midDialog{shard: s, token: token, id: dialogID{req.CallID, req.ToTag, req.FromTag, identity.PhoneAt(token.Flow.Remote.Addr())}}
	if from.Side == transport.Access {
		m.id = dialogID{req.CallID, req.FromTag, req.ToTag, identity.PhoneAt(from.Remote.Addr())}
	}
	if req.Method != message.ACK {
		if m.server = s.admit(req, from); m.server == nil {
			return
		}
		m.server.OnCancel = func([]string) { m.server.Respond(m.server.Reply(message.RequestTerminated)) }
	}
	s.inOrder(req.CallID, func() {
		if from.Side == transport.Access {
			m.checkTarget(req, from)
		} else {
			m.route(req, from)
		}
	})
}

// checkTarget lets a phone address only its peer: the target in its token, or one that the peer gave since.
func (m *midDialog) checkTarget(req *message.Message, from transport.Flow) {
	s := m.shard
	uri, _ := message.ParseURI(req.URI)
	target := routetoken.TargetOf(canonical(uri))
	if target == m.token.Target {
		m.route(req, from)
		return
	}
	key := m.id.targetKey(target)
	if _, ok := s.targets.Local(key); ok {
		m.route(req, from)
		return
	}
	s.hold(req.CallID)
	lookUp(s, func(ctx context.Context) (store.Record[bool], error) { return s.targets.Get(ctx, key) },
		func(_ store.Record[bool], err error) {
			s.release(req.CallID, func() {
				switch {
				case err == nil:
					m.route(req, from)
				case m.token.Target == routetoken.Target{} && !req.Has(message.Route):
					// The peer gave no Contact. Whatever the phone wrote, it goes where the peer answered from.
					req.URI = "sip:" + m.token.Flow.Listener().String()
					m.route(req, from)
				case errors.Is(err, store.ErrUnavailable):
					m.refuse(from, message.ServiceUnavailable, "the target cannot be checked")
				default:
					m.refuse(from, message.Forbidden, "not the peer of this dialog")
				}
			})
		})
}

func (m *midDialog) refuse(from transport.Flow, status message.Status, cause string) {
	m.shard.countRefusal(from, outsideDialog, cause)
	if m.server != nil && !m.server.Answered() {
		m.server.Respond(m.server.Reply(status).Because(cause))
	}
}

func (id dialogID) targetKey(target routetoken.Target) string {
	dialog := routetoken.TargetOf(id.callID + "\n" + id.peerTag)
	return id.phone.String() + ":" + hex.EncodeToString(append(dialog[:], target[:]...))
}

// grantTarget records a remote target that the phone's token may not have (RFC 3261 12.2).
func (s *shard) grantTarget(id dialogID, target routetoken.Target) {
	if d := s.dialogs[id]; target == (routetoken.Target{}) || d != nil && d.onlyTarget == target {
		return
	}
	now := time.Now()
	s.targets.Put(id.targetKey(target), store.Record[bool]{Value: true, Since: now, Expires: now.Add(s.config.Limits.CallDuration)})
}

func refreshesTarget(method message.Method) bool {
	return createsDialogs(method) || method == message.UPDATE || method == "NOTIFY"
}

func (m *midDialog) route(req *message.Message, from transport.Flow) {
	s := m.shard
	if s.serving = m.server; m.server != nil && m.server.Answered() {
		return
	}
	screen(req, from.Side)
	d := s.dialogs[m.id]
	var hops []hop
	if from.Side == transport.Access {
		if hops = m.hopsToCore(req); d != nil {
			d.call.addLocation(req)
		}
	} else {
		hops = m.hopsToPhone(d)
		if refreshesTarget(req.Method) {
			s.grantTarget(m.id, targetOf(req))
		}
	}
	switch {
	case m.server != nil:
		s.forward(m.server, m, hops, 0)
	case len(hops) > 0:
		req.SpendHop()
		s.chooseTransport(req, hops[0], func(flow transport.Flow) { s.transactions.SendAck(req, flow) })
	}
	if d != nil {
		d.sawRequest(req, from)
	}
}

// hopsToCore follows the route set. An entry with a name for its host, or one
// that no listener can reach, is left to the hop that the dialog began with.
func (m *midDialog) hopsToCore(req *message.Message) []hop {
	next, _ := message.ParseURI(req.URI)
	if route := req.First(message.Route); route != "" {
		if next = message.URIOf(route); !next.Params.Has("lr") { // a strict router: RFC 3261 16.6 step 6
			req.Pop(message.Route)
			req.Add(message.Route, "<"+req.URI+">")
			req.URI = message.ParseAddress(route).URI
		}
	}
	began := hop{flow: m.token.Flow, pinned: m.token.Pinned}
	protocol, err := transport.ParseProtocol(next.Params.Get("transport"))
	addr, isAddress := next.AddrPort()
	sameHop := addr == began.flow.Listener() && (protocol == transport.Unpinned || protocol == began.flow.Protocol)
	if isAddress && err == nil && !sameHop {
		if h, ok := m.shard.hopTo(protocol, addr, began.flow.Local); ok {
			return []hop{h}
		}
	}
	began.pinned = began.pinned || protocol == began.flow.Protocol
	return m.shard.onThisNode([]hop{began})
}

// hopsToPhone goes by the token, whatever the Request-URI says; or by the phone's latest connection.
func (m *midDialog) hopsToPhone(d *dialog) []hop {
	flow := m.token.Flow
	if d != nil && d.latest.Reliable() && d.latest.Remote.IsValid() {
		listens := flow.Listener().Port()
		flow = d.latest
		flow.Listens = listens
	}
	return m.shard.onThisNode(hopsOnFlow(flow, m.token.Pinned))
}

func (m *midDialog) inbound(res *message.Message, from hop) {
	if from.flow.Side == transport.Core && res.Status < 300 && refreshesTarget(res.Method) {
		m.shard.grantTarget(m.id, targetOf(res))
	}
	if d := m.shard.dialogs[m.id]; d != nil {
		if from.flow.Side == transport.Access {
			d.call.addLocation(res)
		}
		d.sawResponse(res, from.flow.Side)
	}
}

func (m *midDialog) exhausted(err error) *message.Message {
	// Not 408 or 481 for a transport error: either would make the sender end the call.
	return unanswerable(m.server, err, message.ServerInternalError)
}

func (m *midDialog) outbound(*message.Message, hop) {}
func (m *midDialog) failsOver(message.Status) bool  { return false }
func (m *midDialog) hopFailed(hop, error)           {}
func (m *midDialog) ended(message.Status)           {}

package proxy

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// midDialog is a request of any method within a dialog, in either direction.
// Its token routes it. The call's state, if this node has it, only follows along.
type midDialog struct {
	answeredHere
	shard *shard
	relay *relay // nil for an ACK
	back  hop    // to the sender of a NOTIFY
	id    dialogID
	token routetoken.Token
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
		if m.relay = s.admit(req, from, overload.Dialog, m); m.relay == nil {
			return
		}
	}
	if req.Method == message.NOTIFY {
		m.back = hop{flow: transaction.ReplyFlow(req, from), private: token.Private}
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
	if m.relay != nil && !m.relay.finished {
		m.relay.refuse(status, cause)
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
	return createsDialogs(method) || method == message.UPDATE || method == message.NOTIFY
}

func (m *midDialog) route(req *message.Message, from transport.Flow) {
	s := m.shard
	if s.serving = m.relay; m.relay != nil && m.relay.finished {
		return
	}
	s.screen(req, from)
	d := s.dialogs[m.id]
	var hops []hop
	if from.Side == transport.Access {
		if hops = s.hopsByRoute(req, m.token); d != nil {
			d.call.addLocation(req)
		}
		if m.token.Private {
			withhold(req)
		}
	} else {
		hops = s.hopsInDialog(hop{flow: m.token.Flow, pinned: m.token.Pinned}, d)
		if refreshesTarget(req.Method) {
			s.grantTarget(m.id, targetOf(req))
		}
	}
	switch {
	case m.relay != nil:
		m.relay.forward(hops, 0)
	case len(hops) > 0:
		req.SpendHop()
		s.chooseTransport(req, hops[0], func(flow transport.Flow) { s.transactions.SendAck(req, flow) })
	}
	if d != nil {
		d.sawRequest(req, from)
	} else if req.Method == message.BYE {
		s.takeOver(m.id, 0)
	}
}

// hopsByRoute follows a request's route set. An entry whose name has yet to
// resolve, or that no listener can reach, is left to the hop that the dialog began with.
func (s *shard) hopsByRoute(req *message.Message, token routetoken.Token) []hop {
	text := req.URI
	if route := req.First(message.Route); route != "" {
		if text = message.ParseAddress(route).URI; !message.URIOf(route).Params.Has("lr") { // a strict router: RFC 3261 16.6 step 6
			req.Pop(message.Route)
			req.Add(message.Route, "<"+req.URI+">")
			req.URI = text
		}
	}
	began := hop{flow: token.Flow, pinned: token.Pinned}
	next, err := nexthop.ParseTarget(text)
	addr, literal := next.Addr()
	var hops []hop
	switch {
	case err != nil:
	case !literal:
		// Of several addresses, the dialog's own is the one with its state.
		if hops = s.hopsTo(&target{Target: next}); slices.ContainsFunc(hops, func(h hop) bool { return h.flow.Remote == began.flow.Listener() }) {
			hops = nil
		}
	case addr != began.flow.Listener() || next.Protocol != transport.Unpinned && next.Protocol != began.flow.Protocol:
		if h, ok := s.hopTo(next.Protocol, addr, began.flow.Local); ok {
			hops = []hop{h}
		}
	}
	if len(hops) > 0 {
		return hops
	}
	began.pinned = began.pinned || next.Protocol == began.flow.Protocol
	return s.onThisNode([]hop{began})
}

// hopsInDialog leads to the phone, whatever the Request-URI says; by its latest connection, if d knows one.
func (s *shard) hopsInDialog(phone hop, d *dialog) []hop {
	flow := phone.flow
	if d != nil && d.latest.Reliable() && d.latest.Remote.IsValid() {
		listens := flow.Listener().Port()
		flow = d.latest
		flow.Listens = listens
	}
	return s.onThisNode(hopsOnFlow(flow, phone.pinned))
}

// outbound record-routes a NOTIFY, from which a subscriber takes its route set (RFC 6665 4.3).
func (m *midDialog) outbound(req *message.Message, to hop) {
	if s := m.shard; req.Method == message.NOTIFY && to.flow.Side == transport.Access {
		p := peerOf(req, req.FromTag, slices.Collect(req.Values(message.RecordRoute)), m.back)
		req.Push(message.RecordRoute, s.entryFor(to, s.tokenToCore(req.CallID, to.flow, p)))
	} else if req.Method == message.NOTIFY {
		req.Set(message.RecordRoute, s.entryFor(to, s.tokenToPhone(req.CallID, m.back)))
	}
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
	if m.token.Private && from.flow.Side == transport.Access {
		withhold(res)
	}
}

func (m *midDialog) exhausted(err error) *message.Message {
	// Not 408 or 481 for a transport error: either would make the sender end the call.
	return unanswerable(m.relay.server, err, message.ServerInternalError)
}

package call

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// midDialog is a request of any method within a dialog, in either direction.
// Its token routes it. The call's state, on whichever node has it, only follows along.
type midDialog struct {
	calls  *Calls
	relay  *relay.Relay // nil for an ACK
	from   transport.Flow
	id     dialogID
	token  routetoken.Token
	back   relay.Hop // to the sender of a NOTIFY
	marked bool      // its Route has the emergencyMark

	// elsewhere is what another node knows of the dialog, if one has it.
	elsewhere  *view
	unrecorded bool // Redis has no such call
	phoneGone  bool
	followed   bool // this node had the dialog when the request left
	sent       directory.Moment
}

// InDialog serves a request that has a To tag, and an ACK.
func (cs *Calls) InDialog(req *message.Message, from transport.Flow) {
	route := routeOfRefer(req)
	text, holder := cs.tokens.take(req), ""
	if from.Side == transport.Access {
		holder = holderOf(from)
	}
	token, err := cs.tokens.open(text, req, holder)
	switch {
	case err == nil && from.Side == transport.Core:
		cs.serve(req, from, token, identity.PhoneAt(token.Flow.Remote.Addr()), cs.tokens.isMarked(route, text))
	case err == nil:
		cs.serve(req, from, token, identity.PhoneAt(from.Remote.Addr()), false)
	case from.Side == transport.Access && !routetoken.Resembles(text):
		cs.shard.InOrder(req.CallID, func() { cs.reroute(req, from) })
	case text != "" && cs.site.shared() && !cs.site.keys.Settled():
		cs.inviteRetry(req, from)
	case from.Side == transport.Access:
		cs.shard.InOrder(req.CallID, func() { cs.recognise(req, from, text) })
	default:
		cs.refuseStranger(req, from)
	}
}

func (cs *Calls) refuseStranger(req *message.Message, from transport.Flow) {
	cs.gate.Refuse(req, from, message.Forbidden, edge.OutsideDialog, "not a dialog of this sender")
}

// inviteRetry answers a token that an earlier run may have signed, with a secret that is in a Redis which is away.
func (cs *Calls) inviteRetry(req *message.Message, from transport.Flow) {
	const cause = "the secret is not known yet"
	cs.site.rules.Count(from, edge.OutsideDialog, cause)
	if req.Method != message.ACK {
		cs.shard.Transactions.Answer(req, from, retryStatus(from), func(res *message.Message) { res.Because(cause).Add(message.RetryAfter, "2") })
	}
}

// retryStatus is not 503 for the core, which would hold back its callbacks too (RFC 3261 21.5.4).
func retryStatus(to transport.Flow) message.Status {
	if to.Side == transport.Core {
		return message.ServerInternalError
	}
	return message.ServiceUnavailable
}

func (cs *Calls) serve(req *message.Message, from transport.Flow, token routetoken.Token, phone identity.Phone, marked bool) {
	m := &midDialog{calls: cs, from: from, token: token, marked: marked, id: dialogID{req.CallID, req.ToTag, req.FromTag, phone}}
	if from.Side == transport.Access {
		m.id.phoneTag, m.id.peerTag = req.FromTag, req.ToTag
	}
	if req.Method != message.ACK {
		m.relay = cs.gate.Admit(req, from, overload.Dialog)
		if m.relay == nil {
			return
		}
		m.relay.Procedure = m
	}
	if req.Method == message.NOTIFY {
		m.back = relay.Hop{Flow: transaction.ReplyFlow(req, from), Private: token.Private}
	}
	cs.shard.InOrder(req.CallID, func() { m.find(req) })
}

// find learns what the other nodes know of a dialog that this one does not follow.
func (m *midDialog) find(req *message.Message) {
	cs := m.calls
	subscription := req.Method == message.NOTIFY || req.Method == message.SUBSCRIBE
	// A subscription's dialog has no state anywhere. Only a stranger's request needs to know whether it is a call's.
	subscription = subscription && (m.from.Side == transport.Access || cs.site.rules.Settings.Load().Trusts(m.from))
	if cs.dialogs[m.id] != nil || !cs.site.shared() || subscription || cs.live(m.id.callID, m.id.phone) != nil {
		m.check(req)
		return
	}
	cs.shard.Hold(req.CallID)
	cs.locate(m.id, m.phoneFlow(), func(v *view, unrecorded bool) {
		m.unrecorded = unrecorded
		if v != nil && v.Ended {
			cs.ended.addDialog(m.id)
		} else {
			m.elsewhere = v
		}
		goOn := func(bool) { cs.shard.Release(req.CallID, func() { m.check(req) }) }
		if unrecorded && m.from.Side == transport.Access && m.from.Reliable() && req.Method != message.BYE {
			cs.resumeIfOrphaned(req, m.from, true, goOn) // a call that still rings needs the phone's new connection
		} else {
			goOn(false)
		}
	})
}

func (m *midDialog) phoneFlow() transport.Flow {
	if m.from.Side == transport.Access {
		return m.from
	}
	return m.token.Flow
}

func (m *midDialog) check(req *message.Message) {
	if m.from.Side == transport.Access {
		m.checkTarget(req)
	} else {
		m.checkSource(req)
	}
}

// checkSource keeps a token from outliving its call: the address may be someone else's by now.
func (m *midDialog) checkSource(req *message.Message) {
	cs := m.calls
	trusted := cs.site.rules.Settings.Load().Trusts(m.from)
	live := m.elsewhere != nil || cs.dialogs[m.id] != nil || cs.live(m.id.callID, m.id.phone) != nil
	over := !live && cs.ended.hasDialog(m.id)
	// Its Call-ID may have come again, at a node that cannot be asked.
	ended := over || !live && cs.ended.has(m.id.callID, m.id.phone) && (m.unrecorded || !cs.site.shared())
	// A subscription may outlive its call (RFC 5057), and a BYE may have crossed the phone's.
	lingers := slices.Contains([]message.Method{message.BYE, message.ACK, message.NOTIFY, message.SUBSCRIBE}, req.Method)
	// A call that only its tokens know of can still be wound up. None of these rings a phone.
	harmless := slices.Contains([]message.Method{message.BYE, message.ACK, message.PRACK, message.UPDATE, message.NOTIFY}, req.Method)
	switch {
	case !trusted && !live && (ended || m.unrecorded && !harmless || message.Mentions(req.Get(message.Priority), edge.PSAPCallback)):
		m.refuse(message.Forbidden, "the call has ended")
	case over && !lingers:
		m.refuse(message.NoSuchCall, "the call has ended")
	default:
		psaps := cs.config().Core.PSAPSources
		if !live || !trusted || len(psaps) > 0 && !psaps.Contains(m.from.Remote.Addr()) {
			req.RemoveMentions(message.Priority, edge.PSAPCallback)
		}
		if referral, ok := m.referral(req); ok {
			m.refer(req, referral, func() { m.route(req) })
		} else {
			m.route(req)
		}
	}
}

// checkTarget lets a phone address only its peer: the target in its token, or one that the peer gave since.
func (m *midDialog) checkTarget(req *message.Message) {
	cs := m.calls
	uri, _ := message.ParseURI(req.URI)
	if host := strings.IndexByte(req.URI, '@') + 1; uri.IsSIP() { // a Request-URI has no headers (RFC 3261 19.1.1), such as a Route
		rest, _, _ := strings.Cut(req.URI[host:], "?")
		req.URI = req.URI[:host+len(rest)]
	}
	target := routetoken.TargetOf(canonical(uri))
	if target == m.token.Target || slices.Contains(m.granted(), target) || m.retarget(req) {
		m.route(req)
		return
	}
	key := m.id.targetKey(target)
	if _, ok := cs.site.targets.Local(key); ok {
		m.route(req)
		return
	}
	cs.shard.Hold(req.CallID)
	read := func(ctx context.Context) (store.Record[bool], error) {
		return cs.site.targets.Get(store.Patient(ctx), key)
	}
	shard.Await(cs.shard, overload.Dialog, read, func(_ store.Record[bool], err error) {
		cs.shard.Release(req.CallID, func() { m.judgeTarget(req, err) })
	})
}

// granted returns the targets that the node which follows the dialog knows of.
func (m *midDialog) granted() []routetoken.Target {
	if d := m.calls.dialogs[m.id]; d != nil {
		return d.targets
	}
	if m.elsewhere != nil {
		return m.elsewhere.Targets
	}
	return nil
}

func (m *midDialog) judgeTarget(req *message.Message, err error) {
	inDoubt := err != nil && !errors.Is(err, store.ErrNotFound)
	switch {
	case err == nil:
		m.route(req)
	case !req.Has(message.Route) && (inDoubt || m.token.Target == routetoken.Target{}):
		// The peer gave no Contact, or Redis cannot say which. Whatever the phone wrote, it goes where the peer answered from.
		req.URI = "sip:" + m.token.Flow.Listener().String()
		m.route(req)
	case inDoubt && m.relay != nil:
		m.relay.Step(func() {
			res := m.relay.Reply(message.ServiceUnavailable).Because("the target cannot be checked")
			res.Add(message.RetryAfter, "2")
			m.relay.Answer(res)
		})
	default:
		m.refuse(message.Forbidden, "not the peer of this dialog")
	}
}

func (m *midDialog) refuse(status message.Status, cause string) {
	m.calls.site.rules.Count(m.from, edge.OutsideDialog, cause)
	if m.relay != nil {
		m.relay.Step(func() { m.relay.Refuse(status, cause) })
	}
}

func (m *midDialog) route(req *message.Message) {
	if m.relay == nil {
		m.send(req)
	} else {
		m.relay.Step(func() { m.send(req) })
	}
}

func (m *midDialog) send(req *message.Message) {
	cs := m.calls
	cs.site.rules.Screen(req, m.from)
	if req.Method == message.REFER && m.from.Side == transport.Access {
		unmark(req, message.Route)
	}
	d := cs.dialogs[m.id]
	location := m.location(d)
	m.followed = d != nil
	var plan relay.Plan
	if m.from.Side == transport.Core {
		plan = m.planToPhone(req, d)
	}
	m.report(req, d)
	if m.from.Side == transport.Access {
		plan.Hops = cs.forwarder.HopsByRoute(req, relay.Hop{Flow: m.token.Flow, Pinned: m.token.Pinned})
		m.complete(req, location)
	}
	if m.relay != nil && d != nil && m.from.Reliable() {
		m.relay.Observer, m.sent = m, cs.site.directory.Now()
	}
	if m.relay != nil {
		m.relay.Forward(plan)
	} else {
		cs.forwarder.Ack(req, plan.Hops)
	}
}

func (m *midDialog) location(d *dialog) string {
	switch {
	case d != nil:
		return d.call.bearer.location
	case m.elsewhere != nil:
		return m.elsewhere.Location
	}
	return ""
}

// complete finishes a message from the phone.
func (m *midDialog) complete(fromPhone *message.Message, location string) {
	addLocation(fromPhone, location)
	if m.token.Private {
		edge.Withhold(fromPhone)
	}
}

// report lets the node that decides about the call see a request.
func (m *midDialog) report(req *message.Message, d *dialog) {
	cs := m.calls
	if d == nil {
		d = cs.missedDialog(m.id, req, m.from)
	}
	switch {
	case d != nil:
		d.sawRequest(req, m.from, cs.site.directory.Now())
		if req.Method == message.BYE && !d.confirmed { // another node may have seen it answered
			cs.reportEnd(m.id, req, m.from, m.phoneFlow())
		}
	case req.Method == message.BYE:
		cs.ended.add(m.id.callID, m.id.phone)
		cs.ended.addDialog(m.id)
		cs.reportEnd(m.id, req, m.from, m.phoneFlow())
	case m.elsewhere == nil:
	case req.Method != message.ACK || len(req.Body) > 0 || m.from.Side == transport.Access && m.from.Reliable() && m.from.Remote != m.elsewhere.Own.Flow.Remote:
		cs.site.tell(m.id, req, relay.Hop{Flow: m.from})
	}
	if d == nil && m.from.Side == transport.Core && refreshesTarget(req.Method) && !m.elsewhere.heard() {
		cs.grantOffered(m.id, req)
	}
}

// Outbound record-routes a NOTIFY, from which a subscriber takes its route set (RFC 6665 4.3).
func (m *midDialog) Outbound(req *message.Message, to relay.Hop) {
	tokens := m.calls.tokens
	switch {
	case req.Method != message.NOTIFY:
	case to.Flow.Side == transport.Access:
		req.Push(message.RecordRoute, tokens.network.Entry(to.Flow, tokens.toCore(req.CallID, to.Flow, peerOf(req, m.back))))
	default:
		req.Set(message.RecordRoute, tokens.network.Entry(to.Flow, tokens.toPhone(req.CallID, m.back)))
	}
}

func (m *midDialog) Inbound(res *message.Message, from relay.Hop) {
	cs, from := m.calls, from.Answering()
	d := cs.dialogs[m.id]
	location := m.location(d)
	if d != nil {
		d.sawAnswer(res, from, cs.site.directory.Now())
	} else {
		m.reportAnswer(res, from)
	}
	if from.Flow.Side == transport.Access {
		m.complete(res, location)
	}
}

// reportAnswer is report for a response in a dialog that this node does not follow.
func (m *midDialog) reportAnswer(res *message.Message, from relay.Hop) {
	cs, req := m.calls, m.relay.Request() // nil for a repeated 2xx
	switch {
	case req != nil && res.Status.Success() && refreshesSession(res.Method) && cs.site.shared():
		cs.reportRefresh(m.id, req, m.from, res, from)
	case m.elsewhere != nil && res.Method != message.BYE:
		cs.site.tell(m.id, res, from)
	}
	switch {
	case req == nil || !refreshesTarget(res.Method) || m.elsewhere.heard() || m.followed:
	case from.Flow.Side == transport.Access && res.Status != message.NoSuchCall:
		cs.grantUnfollowed(m.id, targetOf(req), req)
	case from.Flow.Side == transport.Core && res.Status < 300 && targetOf(res) != m.token.Target:
		cs.grantUnfollowed(m.id, targetOf(res), res, req)
	}
}

// FailsOver keeps another client at the phone's address, which has never heard of the dialog, from ending it.
func (m *midDialog) FailsOver(status message.Status, from relay.Hop) bool {
	return status == message.NoSuchCall && from.Guess
}

// HopFailed implements relay.Failover.
func (m *midDialog) HopFailed(_ relay.Hop, cause error) {
	m.phoneGone = m.phoneGone || cause == nil // unless the dialog's own way answers
}

func (m *midDialog) Exhausted(cause error) *message.Message {
	if m.phoneGone && errors.Is(cause, relay.ErrUnreachable) {
		return m.relay.Reply(message.NoSuchCall).Because(errLeft.Error())
	}
	// Not 408 or 481 for a transport error: either would make the sender end the call.
	return m.relay.Unanswerable(cause, message.ServerInternalError)
}

func (m *midDialog) Ended(message.Status) {}

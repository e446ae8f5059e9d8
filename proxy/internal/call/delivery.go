package call

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// Recipient is a procedure's part in a request for a phone.
type Recipient interface {
	// Service returns that of the policy session for a way, and whether the way needs one.
	Service(w directory.Way) (service emergency.Service, ask bool)
	// Accepts reports whether the request may take a way that is not known to be someone else's.
	Accepts(w directory.Way, holder directory.Holder, answer policy.Answer) bool
	// URI returns the Request-URI for a way, or "" to leave it.
	URI(w directory.Way) string
	// Asserted returns the P-Asserted-Identity of the phone's responses, or "" if the node cannot vouch for it.
	Asserted(w directory.Way, holder directory.Holder) string
	// Ended hears the outcome, as the metrics name it. reused is set if an address has gone to someone else.
	Ended(outcome string, status message.Status, reused bool)
}

var errLeft = errors.New("the subscriber has left the address")

// Delivery takes a request from the core to a subscriber, by each of its ways in turn. It
// asks who holds each address first, and stops ringing one that turns out to be someone else's.
type Delivery struct {
	call      *Call
	relay     *relay.Relay
	from      transport.Flow
	recipient Recipient
	peer      peer
	outcome   string // if the final status does not tell

	ways      []directory.Way  // not tried yet
	newest    directory.Moment // of the ways that it knows
	tried     []triedWay
	observing []func()
	left      bool // some way was passed over
	reused    bool // and for someone else's sake
}

type triedWay struct {
	way      directory.Way
	hops     []relay.Hop
	asserted string
	answer   policy.Answer
	dropped  bool
}

// NewDelivery makes a delivery the procedure of the call's first request.
func (c *Call) NewDelivery(from transport.Flow, recipient Recipient) *Delivery {
	d := &Delivery{call: c, relay: c.first, from: from, recipient: recipient}
	d.relay.Procedure = d
	d.peer = peerOf(d.relay.Request(), relay.Hop{Flow: transaction.ReplyFlow(d.relay.Request(), from)})
	return d
}

// Continue lets a delivery that another node began ring on.
func (d *Delivery) Continue(s Setup, hop relay.Hop) {
	way := directory.Way{Tie: d.call.Party.Tie(hop.Flow, d.call.began), Contact: d.call.contact}
	d.tried = []triedWay{{way: way, hops: []relay.Hop{hop}, asserted: s.Asserted}}
	d.observe(way.Tie.Phone())
	d.relay.Continue(relay.Plan{})
	dir := d.call.calls.site.directory
	catchUp := func(ctx context.Context) (struct{}, error) {
		return struct{}{}, dir.CatchUp(ctx, way.Tie.Phone(), directory.Everything)
	}
	relay.Await(d.relay, catchUp, func(struct{}, error) { d.reconsider() }) // the news may have come before this node had a use for it
}

// Setup implements Resumable.
func (d *Delivery) Setup(hop relay.Hop) Setup { return Setup{Asserted: d.wayOf(hop).asserted} }

// Refuse ends a request that was not forwarded.
func (d *Delivery) Refuse(outcome string, status message.Status, cause string) {
	d.outcome = outcome
	d.relay.Refuse(status, cause)
}

// Deliver sends the request. Only a PSAP's keeps the Priority of a callback.
func (d *Delivery) Deliver(ways []directory.Way, fromPSAP bool) {
	req := d.relay.Request()
	d.call.calls.site.rules.Screen(req, d.from)
	req.Remove(message.Route)
	d.call.fromPSAP = fromPSAP
	if !fromPSAP {
		req.RemoveMentions(message.Priority, edge.PSAPCallback)
	}
	d.ways, d.newest = ways, d.call.began
	d.nextAddress(func(plan relay.Plan) {
		if (!d.call.Ordinary || d.call.invite) && len(d.tried) > 0 {
			plan.Watch = d.watch
		}
		d.relay.Forward(plan)
	})
}

// watch finds the ways by which the caller has registered while no phone has answered.
func (d *Delivery) watch(then func([]relay.Hop)) {
	c, dir := d.call, d.call.calls.site.directory
	follow := func(ctx context.Context) (struct{}, error) { return struct{}{}, dir.Follow(ctx, c.Party) }
	relay.Await(d.relay, follow, func(struct{}, error) {
		ways := dir.WaysBeside(c.Party, directory.Way{Tie: c.Party.Tie(c.flow, c.began)})
		first := d.tried[0].way
		ways = slices.DeleteFunc(ways, func(w directory.Way) bool {
			// A registrar has chosen the account, and between its two kinds of registration.
			return w.Since <= d.newest || c.Kind == Terminating && (w.Emergency != first.Emergency || w.Tie.Account != first.Tie.Account)
		})
		if len(ways) == 0 || len(d.ways) > 0 {
			then(nil)
			return
		}
		phone := ways[0].Tie.Phone()
		d.newest = ways[0].Since
		d.ways = slices.DeleteFunc(ways, func(w directory.Way) bool { return w.Tie.Phone() != phone })
		d.nextAddress(func(plan relay.Plan) { then(plan.Hops) })
	})
}

// nextAddress finds the hops at the address of the next way.
func (d *Delivery) nextAddress(then func(relay.Plan)) {
	if len(d.ways) == 0 {
		then(relay.Plan{})
		return
	}
	c, first := d.call, d.ways[0]
	phone, asked := first.Tie.Phone(), c.calls.site.directory.Now()
	here := slices.DeleteFunc(slices.Clone(d.ways), func(w directory.Way) bool { return w.Tie.Phone() != phone })
	d.ways = slices.DeleteFunc(d.ways, func(w directory.Way) bool { return w.Tie.Phone() == phone })
	d.observe(phone)
	choose := func(answer policy.Answer) {
		plan := relay.Plan{Hops: d.hopsOf(here, answer, asked)}
		switch {
		case len(plan.Hops) == 0:
			d.nextAddress(then)
		case len(d.ways) > 0:
			plan.More = d.nextAddress
			then(plan)
		default:
			then(plan)
		}
	}
	if len(c.dialogs) == 0 {
		c.flow, c.contact = first.Tie.Flow, first.Contact
	}
	if service, ask := d.recipient.Service(first); ask {
		c.askAt(first.Tie.Flow.Remote.Addr(), service, choose)
	} else {
		choose(policy.Answer{})
	}
}

// hopsOf returns the hops of those ways at one address that still lead to the subscriber.
func (d *Delivery) hopsOf(ways []directory.Way, answer policy.Answer, asked directory.Moment) (all []relay.Hop) {
	c, req := d.call, d.relay.Request()
	site := c.calls.site
	var inClear *triedWay
	for _, w := range ways {
		holder := site.directory.Holder(w.Tie, answer.Subscriber)
		if !d.usable(w, holder, answer) {
			continue
		}
		if holder == directory.This {
			w.Tie.At = asked // only later news can count against it
		}
		t := triedWay{way: w, answer: answer, asserted: d.recipient.Asserted(w, holder), hops: c.calls.hopsTo(endAt(w.Tie.Flow, w.Contact), req, all)}
		all = append(all, d.address(t)...)
		if _, associated := site.network.Association(w.Tie.Flow); c.Kind == Callback && w.Tie.Flow.Protected && !associated && inClear == nil {
			inClear = &t
		}
		if !c.Ordinary {
			c.holdAssociation(w.Tie.Flow)
		}
	}
	if t := inClear; t != nil { // its association may have ended, and with it the phone's protected ports
		open := netip.AddrPortFrom(t.way.Tie.Flow.Remote.Addr(), message.DefaultPort)
		t.hops = c.calls.hopsTo(phoneEnd{Flow: transport.Flow{Protocol: transport.UDP, Remote: open}}, req, all)
		all = append(all, d.address(*t)...)
	}
	return all
}

func (d *Delivery) usable(w directory.Way, holder directory.Holder, answer policy.Answer) bool {
	usable := !holder.Gone() && d.recipient.Accepts(w, holder, answer)
	d.left, d.reused = d.left || !usable, d.reused || holder == directory.Other
	return usable
}

// address gives a way's hops their Request-URI, and notes whose they are.
func (d *Delivery) address(t triedWay) []relay.Hop {
	for i := range t.hops {
		t.hops[i].URI = d.recipient.URI(t.way)
	}
	d.tried = append(d.tried, t)
	return t.hops
}

func (t *triedWay) has(hop relay.Hop) bool {
	return slices.ContainsFunc(t.hops, func(h relay.Hop) bool { return h.Flow == hop.Flow })
}

func (d *Delivery) wayOf(hop relay.Hop) *triedWay {
	if i := slices.IndexFunc(d.tried, func(t triedWay) bool { return t.has(hop) }); i >= 0 {
		return &d.tried[i]
	}
	return &triedWay{dropped: true} // another node tried it, and this one cannot vouch for it
}

func (d *Delivery) observe(phone identity.Phone) {
	cs := d.call.calls
	stop := cs.site.directory.Observe(phone, func() {
		cs.shard.Post(func() { d.relay.Step(d.reconsider) })
	})
	d.observing = append(d.observing, stop)
}

// reconsider stops ringing the ways that the latest news shows to be someone else's.
func (d *Delivery) reconsider() {
	var dropped []*triedWay
	for i := range d.tried {
		t := &d.tried[i]
		holder := d.call.calls.site.directory.Holder(t.way.Tie, identity.Subscriber{})
		if !t.dropped && holder != directory.Unknown && !d.usable(t.way, holder, t.answer) {
			t.dropped, t.asserted, dropped = true, "", append(dropped, t)
		}
	}
	if len(dropped) > 0 {
		d.relay.Disqualify(func(h relay.Hop) bool {
			return slices.ContainsFunc(dropped, func(t *triedWay) bool { return t.has(h) })
		}, errLeft)
	}
}

// Outbound implements relay.Procedure.
func (d *Delivery) Outbound(req *message.Message, to relay.Hop) {
	if cs := d.call.calls; createsDialogs(req.Method) {
		req.Push(message.RecordRoute, cs.site.network.Entry(to.Flow, cs.tokens.toCore(req.CallID, to.Flow, d.peer)))
	}
}

// Inbound implements relay.Procedure.
func (d *Delivery) Inbound(res *message.Message, from relay.Hop) {
	c, t := d.call, d.wayOf(from)
	if t.asserted != "" && res.Status < 300 {
		res.Add(message.PAssertedIdentity, t.asserted)
		c.AddLocation(res)
	}
	if from.Reconnected.IsValid() && !c.confirmed && !t.dropped {
		d.suggest(from.Answering().Flow, t.way)
	}
	if !formsDialog(res) {
		return
	}
	guarded, psaps := c.guard(), c.calls.config().Core.PSAPSources
	c.calls.tokens.rebuildForCore(res, d.from, from.Answering(), d.peer.routes, guarded && (len(psaps) == 0 || c.fromPSAP))
	if !c.confirmed {
		c.flow, c.contact, c.vouched = from.Flow, t.way.Contact, t.asserted != ""
	}
	if c.flow != from.Flow {
		c.trackSecondAnswer(res, from.Answering(), d.peer)
		return
	}
	if m := &c.hold.Mapping; !c.confirmed && res.Status.Success() && !t.dropped && (m.Address != t.way.Tie.Flow.Remote || m.Contact != t.way.Contact) {
		c.hold.Move(t.way.Tie.Flow, t.way.Contact, t.way.Tie.At) // that someone answers does not say who
	}
	first := !c.confirmed
	c.track(res, transport.Access, res.ToTag, d.peer)
	if dialog := c.calls.dialogs[dialogID{c.id, res.ToTag, d.peer.tag, c.phone()}]; dialog != nil && first && from.Reconnected.IsValid() {
		dialog.move(phoneEnd{from.Answering().Flow, from.Pinned}, dialog.contact)
	}
}

// trackSecondAnswer follows a called phone's answer by another way than the call's. One from another address is only routed.
func (c *Call) trackSecondAnswer(res *message.Message, by relay.Hop, p peer) {
	id := dialogID{c.id, res.ToTag, p.tag, identity.PhoneAt(by.Flow.Remote.Addr())}
	if id.phone != c.phone() {
		return
	}
	c.track(res, transport.Access, id.phoneTag, p)
	if d := c.calls.dialogs[id]; d != nil && d.moved == nil && !samePlace(by.Flow, c.flow) {
		d.moved = &phoneEnd{by.Flow, by.Pinned}
	}
}

// suggest lets the next callback try a way's new connection. That gives the mapping no more time.
func (d *Delivery) suggest(flow transport.Flow, way directory.Way) {
	c := d.call
	if left := time.Until(c.hold.Mapping.Expires); left > 0 {
		c.hold.Suggest(flow, way.Contact, way.Tie.At)
		c.calls.site.directory.Keep(&c.hold, left)
	}
}

// Exhausted implements relay.Procedure.
func (d *Delivery) Exhausted(cause error) *message.Message {
	if d.left && !errors.Is(cause, relay.ErrStopping) && !slices.ContainsFunc(d.tried, func(t triedWay) bool { return !t.dropped }) {
		d.outcome = "address_reused"
		return d.relay.Reply(message.TemporarilyUnavailable).Because(errLeft.Error())
	}
	d.outcome = "unreachable"
	return d.relay.Unanswerable(cause, message.TemporarilyUnavailable)
}

// Ended implements relay.Procedure.
func (d *Delivery) Ended(status message.Status) {
	d.stopObserving()
	d.recipient.Ended(cmp.Or(d.outcome, relay.OutcomeOf(status)), status, d.reused && d.outcome == "address_reused")
	d.call.Settled()
}

func (d *Delivery) stopObserving() {
	for _, stop := range d.observing {
		stop()
	}
	d.observing = nil
}

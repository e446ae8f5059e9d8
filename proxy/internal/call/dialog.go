package call

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/media"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// maxDialogs bounds the forks of one call that are followed. Further ones are still routed.
const maxDialogs = 16

// dialogID has the address at which the phone began, so that no phone can name another's dialog.
type dialogID struct {
	callID, phoneTag, peerTag string
	phone                     identity.Phone
}

// dialog follows one dialog of an INVITE. Its requests are routed with or without it.
type dialog struct {
	id   dialogID
	call *Call

	moved   *phoneEnd // nil while the phone is where the core's token says
	movedAt directory.Moment
	former  phoneEnd // where it was before that
	contact string   // the phone's latest
	heard   directory.Moment

	// onlyTarget is the remote target in every token that the phone has; zero if they differ.
	onlyTarget routetoken.Target
	targets    []routetoken.Target // granted beside it
	far        farEnd

	// fresh is the lowest CSeq of the core whose answer can say something new of where the phone is.
	fresh uint32

	cseq        [2]uint32        // the highest, by side
	refreshCSeq [2]uint32        // likewise, of a re-INVITE or UPDATE
	accepted    [2]acceptedCSeq  // by the side that sent them
	asked       directory.Moment // when one last came
	refreshed   directory.Moment // when one was last accepted
	negotiated  directory.Moment // likewise, with a body
	media       *media.Negotiation
	parties     *parties // of an ordinary call

	key        string // in the shared store, once it is there
	handedOver directory.Moment
	confirmed  bool
	ended      bool
	auditDue   bool // its audit waits for its turn
}

// acceptedCSeq are the highest of the re-INVITEs and UPDATEs that had a 2xx, and of those whose 2xx had a body.
type acceptedCSeq struct{ refresh, offer uint32 }

func (c *Call) answeredDialog() *dialog {
	if i := slices.IndexFunc(c.dialogs, func(d *dialog) bool { return d.confirmed && !d.ended }); i >= 0 {
		return c.dialogs[i]
	}
	return nil
}

func (c *Call) addDialog(id dialogID) *dialog {
	if old := c.calls.dialogs[id]; old != nil { // both ends reused their tags
		old.end("its dialog was reused")
	}
	d := &dialog{id: id, call: c, contact: c.contact, heard: c.began}
	c.dialogs = append(c.dialogs, d)
	c.calls.dialogs[id] = d
	return d
}

// track follows a response that forms or confirms a dialog.
func (c *Call) track(res *message.Message, from transport.Side, phoneTag string, p peer) {
	id := dialogID{c.id, phoneTag, p.tag, c.phone()}
	if c.closed || res.Method != message.INVITE {
		return
	}
	var d *dialog
	switch i := slices.IndexFunc(c.dialogs, func(d *dialog) bool { return d.id == id }); {
	case i >= 0:
		d = c.dialogs[i]
	case len(c.dialogs) >= maxDialogs && !res.Status.Success() || len(c.dialogs) >= 2*maxDialogs:
		return
	default:
		d = c.addDialog(id)
		d.onlyTarget, d.cseq[1-from] = p.target, res.CSeq
		if c.ownership.taken { // the phone may have a token from before
			d.onlyTarget = routetoken.Target{}
			d.grant(p.target)
		}
	}
	if d.onlyTarget != p.target && !d.ended { // a phone may keep the token of an earlier response
		d.onlyTarget = routetoken.Target{}
		d.grant(p.target)
	}
	if d.confirmed { // a repeated 2xx tells nothing new
		return
	}
	if p.contact != "" && (d.far.Target != p.contact || len(p.routes) > 0 && res.Status.Success()) {
		d.far = farEndOf(p)
	}
	d.confirmed = res.Status.Success()
	if d.confirmed && from == transport.Access {
		d.heard = c.calls.site.directory.Now()
	}
	if d.confirmed && c.Ordinary {
		d.parties = c.newParties(res, from, p)
	}
	if d.confirmed && !c.confirmed {
		c.confirmed = true
		if c.Kind == Callback {
			c.renew()
		}
	}
	d.sawResponse(res, from)
}

// own returns where the phone takes the dialog's requests, by all that the dialog has shown.
func (d *dialog) own() phoneEnd {
	if d.moved != nil {
		return *d.moved
	}
	if c := d.call; !c.phoneCalled {
		return phoneEnd{Flow: c.flow, Pinned: endAt(c.flow, c.contact).Pinned}
	}
	return endAt(d.call.flow, d.call.contact)
}

func (d *dialog) address() netip.Addr {
	if d.moved != nil {
		return d.moved.Flow.Remote.Addr()
	}
	return d.call.flow.Remote.Addr()
}

// ends returns the ways to the phone, the newest first, less those that it is known to have left.
func (d *dialog) ends() []phoneEnd {
	c, own := d.call, d.own()
	dir := c.calls.site.directory
	way := directory.Way{Tie: c.Party.Tie(own.Flow, d.heard)}
	left := d.hasLeft()
	var newer, older []phoneEnd
	for _, w := range dir.WaysBeside(c.Party, way) {
		// Another address with the other kind of registration is another connection, which lacks the dialog.
		replaces := w.Tie.Phone() == way.Tie.Phone() || w.Emergency == c.urgent || left
		switch {
		case w.Since > d.heard && replaces:
			newer = append(newer, endAt(w.Tie.Flow, w.Contact))
		case w.Since > d.heard || w.Tie.Phone() == way.Tie.Phone() && (wire.Secure(w.Tie.Flow) || !wire.Secure(own.Flow)):
			older = append(older, endAt(w.Tie.Flow, w.Contact))
		}
	}
	// A registered association proves its holder, whatever the policy function says.
	network := c.calls.site.network
	if current, here := network.Current(own.Flow); here && own.Flow.User != 0 {
		left = left && !network.IPsec.Registered(current) && dir.Holder(way.Tie, identity.Subscriber{}) == directory.Other
	}
	if !left {
		newer = append(newer, own)
	}
	// The connection that it moved to may have been for one request only.
	if f := d.former.Flow; !left && f.Reliable() && !f.Protected && own.Flow.Reliable() && holderOf(f) == holderOf(own.Flow) {
		older = append(older, d.former)
	}
	// An association goes with its node. A dialog that began without one can go on without.
	if own.Flow.Protected && !c.flow.Protected && c.flow.Remote.Addr() == d.address() && !dir.HasLeft(c.Party.Tie(c.flow, d.heard), c.hasSessionAt) {
		older = append(older, endAt(c.flow, c.contact))
	}
	return append(newer, older...)
}

// hasLeft reports whether the phone is known to have lost the dialog's address.
func (d *dialog) hasLeft() bool {
	c := d.call
	return c.calls.site.directory.HasLeft(c.Party.Tie(d.own().Flow, d.heard), c.hasSessionAt)
}

// hasSessionAt reports whether the call's policy session stands for an address, and would hear of its release.
func (c *Call) hasSessionAt(phone identity.Phone) bool {
	s := c.bearer.session
	return s != nil && identity.PhoneAt(s.address) == phone && s.isOwn()
}

// followPhone keeps up with a request from the phone (RFC 3261 12.2.2).
func (d *dialog) followPhone(req *message.Message, from transport.Flow, at directory.Moment) {
	if from.Remote == d.former.Flow.Remote && req.CSeq < d.cseq[transport.Access] { // it was overtaken
		return
	}
	d.heard = max(d.heard, at)
	contact := contactURI(req)
	switch {
	case req.Method == message.BYE:
		if c := d.call; from.Reliable() && from.Remote != d.own().Flow.Remote && (c.phoneCalled || c.vouched) {
			c.hold.Suggest(from, d.contact, d.heard) // the connection may be for the BYE alone, or the only one left
		}
	case refreshesTarget(req.Method) && isStorable(contact):
		d.move(endAt(from, contact), contact)
	case d.moved == nil && from == d.call.flow:
	case from.Reliable() || from.Remote.Addr() != d.address(): // it has a new connection or address, and listens as before
		own := d.own()
		if !from.Protected {
			from.Listens = own.Flow.Listener().Port()
		}
		d.move(phoneEnd{from, own.Pinned && from.Reliable()}, d.contact)
	}
}

// followAnswer keeps up with a 2xx from the phone: the way that worked, and any new target (RFC 3261 12.2.1.2).
func (d *dialog) followAnswer(res *message.Message, by phoneEnd, at directory.Moment) {
	if res.CSeq < d.fresh {
		return
	}
	d.heard, d.fresh = max(d.heard, at), res.CSeq+1
	if contact := contactURI(res); refreshesTarget(res.Method) && isStorable(contact) && !registry.SameContact(contact, d.contact) {
		d.move(endAt(by.Flow, contact), contact)
	} else if !samePlace(by.Flow, d.own().Flow) {
		d.move(by, d.contact)
	}
}

// move makes an end the dialog's own, and the way back to the caller.
func (d *dialog) move(to phoneEnd, contact string) {
	c, was := d.call, d.own()
	if samePlace(to.Flow, was.Flow) && to.Pinned == was.Pinned && contact == d.contact {
		return
	}
	d.moved, d.contact, d.fresh = &to, strings.Clone(contact), max(d.fresh, d.cseq[transport.Core]+1)
	d.movedAt = d.heard
	if to.Flow.Remote != was.Flow.Remote {
		d.former = was
	}
	if !c.Ordinary {
		c.holdAssociation(to.Flow)
	}
	if c.holds() && (c.phoneCalled || c.vouched) && samePlace(endAt(to.Flow, contact).Flow, to.Flow) { // else the Contact would lead a callback astray
		c.hold.Move(to.Flow, d.contact, d.heard)
		c.renew()
	}
	c.handOver()
}

func (d *dialog) sawRequest(req *message.Message, from transport.Flow, at directory.Moment) {
	if from.Side == transport.Access {
		d.followPhone(req, from, at)
		d.identifyIfHeard()
		d.outliveRelease()
		d.call.followPosition(req)
	} else if refreshesTarget(req.Method) {
		d.far.retarget(contactURI(req))
		d.grant(targetOf(req))
	}
	d.cseq[from.Side] = max(d.cseq[from.Side], req.CSeq)
	if refreshesSession(req.Method) {
		d.asked, d.refreshCSeq[from.Side] = max(d.asked, at), max(d.refreshCSeq[from.Side], req.CSeq)
	}
	if d.parties != nil {
		d.parties.follow(req, from.Side)
	}
	if req.Method == message.BYE {
		d.call.calls.ended.addDialog(d.id) // even an early one, whose 2xx may have passed this node by
		d.end(hangUpBy(from.Side))
	}
	d.observeMedia(req, from.Side)
}

// outliveRelease keeps the way back from late news of an earlier connection. The phone has just been heard, and its own session stands.
func (d *dialog) outliveRelease() {
	c := d.call
	dir, m := c.calls.site.directory, &c.hold.Mapping
	if c.phoneCalled && c.holds() && dir.HasPolicy() && dir.ReleasedSince(c.phone(), m.Since.UnixMicro()) && c.hasSessionAt(c.phone()) && c.bearer.session.first {
		m.Since = time.UnixMicro(d.heard)
		c.renew()
	}
}

func hangUpBy(side transport.Side) string {
	return [...]string{transport.Access: "the phone hung up", transport.Core: "the far end hung up"}[side]
}

// sawAnswer follows a response within the dialog, which came by a hop.
func (d *dialog) sawAnswer(res *message.Message, from relay.Hop, at directory.Moment) {
	if res.Status.Success() && refreshesSession(res.Method) {
		d.noteRefresh(res, 1-from.Flow.Side, at)
	}
	switch {
	case from.Flow.Side == transport.Access && res.Status.Success():
		d.followAnswer(res, phoneEnd{from.Flow, from.Pinned}, at)
		if refreshesSession(res.Method) { // a stranger's phone might accept an OPTIONS
			d.identifyIfHeard()
		}
	case from.Flow.Side == transport.Core && res.Status < 300 && refreshesTarget(res.Method):
		d.far.retarget(contactURI(res))
		d.grant(targetOf(res))
	}
	d.sawResponse(res, from.Flow.Side)
}

// noteRefresh follows a 2xx to a re-INVITE or an UPDATE.
func (d *dialog) noteRefresh(res *message.Message, asker transport.Side, at directory.Moment) {
	accepted := &d.accepted[asker]
	d.refreshed, accepted.refresh = max(d.refreshed, at), max(accepted.refresh, res.CSeq)
	if len(res.Body) > 0 {
		d.negotiated, accepted.offer = max(d.negotiated, at), max(accepted.offer, res.CSeq)
	}
}

func (d *dialog) sawResponse(res *message.Message, from transport.Side) {
	d.observeMedia(res, from)
	if d.parties != nil {
		d.parties.follow(res, from)
	}
	switch c := d.call; {
	case !refreshesSession(res.Method):
	case res.Status == message.NoSuchCall && d.confirmed: // an early one may yet be answered
		d.end("an end had lost the dialog") // RFC 3261 12.2.1.2
	case res.Status.Success() && d == c.answeredDialog():
		c.followSessionTimer(res)
		if c.first == nil {
			c.handOverSoon()
		}
	}
}

func (d *dialog) end(cause string) {
	c := d.call
	d.ended = true
	if d.confirmed {
		c.calls.ended.addDialog(d.id)
	}
	d.forget()
	d.withdraw()
	d.revokeTargets()
	c.closeIfOver(cause)
	if next := c.answeredDialog(); next != nil && !c.closed { // the phone kept another fork
		c.handOver()
		c.calls.shard.AfterSending(func() { c.followMedia(next, false) })
	}
}

func (d *dialog) forget() {
	if dialogs := d.call.calls.dialogs; dialogs[d.id] == d {
		delete(dialogs, d.id)
	}
}

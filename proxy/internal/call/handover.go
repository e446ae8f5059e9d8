package call

import (
	"cmp"
	"context"
	"encoding/hex"
	"net/netip"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/media"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/replica"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// reviewInterval is how often a node asks Redis whether its call is still its own.
const reviewInterval = time.Minute

// ownership is a call's place among the nodes.
type ownership struct {
	origin replica.ID // that set it up, or saw it answered; empty if that was of the first release
	// taken is set if this node took it over. Its first node may then only be cut off from Redis, and still carry its messages.
	taken bool
	// The record of its INVITE, while that rings.
	ringingKey   string
	ringingSince directory.Moment
	queued       bool // for that record to be written
	queuedAt     time.Duration
}

// handover is what another node needs to go on with a call. It is stored.
type handover struct {
	Session  policy.Handle       `json:"session,omitzero"`
	Callback callbackmap.ID      `json:"callback,omitempty"`
	Since    int64               `json:"since,omitempty"` // of the mapping, in Unix microseconds
	Mapping  callbackmap.Mapping `json:"mapping,omitzero"`

	// The first release stored none of the rest.

	Owner       replica.ID         `json:"owner,omitempty"`
	Origin      replica.ID         `json:"origin,omitempty"`
	Kind        Kind               `json:"kind,omitempty"`
	CallID      string             `json:"call_id,omitempty"`
	Flow        transport.Flow     `json:"flow,omitzero"`
	Contact     string             `json:"contact,omitempty"`
	Began       directory.Moment   `json:"began,omitempty"`
	Urgent      bool               `json:"urgent,omitempty"`
	Ordinary    bool               `json:"ordinary,omitempty"`
	Guarded     bool               `json:"guarded,omitempty"`
	FromPSAP    bool               `json:"from_psap,omitempty"`
	Party       directory.Party    `json:"party,omitzero"`
	Hold        directory.Hold     `json:"hold,omitzero"`
	Service     emergency.Service  `json:"service,omitempty"`
	Location    string             `json:"location,omitempty"`
	Pending     bool               `json:"pending,omitempty"` // the policy function had yet to answer for the media
	Record      *callrecord.Record `json:"record,omitempty"`
	Whereabouts *locate.Caller     `json:"whereabouts,omitempty"`
	// Until is when to give up on a BYE, and Interval how long after the last refresh that is.
	Until    directory.Moment `json:"until,omitempty"`
	Interval time.Duration    `json:"interval,omitempty"`

	Dialog storedDialog `json:"dialog,omitzero"`
	// Ended are the tags of its other dialogs that have had their BYE: the phone's, and the peer's. Their 2xx may be repeated.
	Ended [][2]string `json:"ended,omitempty"`
}

// address returns the phone's latest. The first release stored none.
func (h *handover) address() netip.Addr {
	if moved := h.Dialog.Moved; moved != nil {
		return moved.Flow.Remote.Addr()
	}
	return h.Flow.Remote.Addr()
}

type storedDialog struct {
	PhoneTag string              `json:"phone_tag"`
	PeerTag  string              `json:"peer_tag"`
	Moved    *phoneEnd           `json:"moved,omitempty"`
	Contact  string              `json:"contact,omitempty"`
	Heard    directory.Moment    `json:"heard"`
	Targets  []routetoken.Target `json:"targets,omitempty"`
	Media    media.Agreement     `json:"media,omitzero"`
	Far      farEnd              `json:"far,omitzero"`
	Parties  *storedParties      `json:"parties,omitempty"`

	// When Moved and Media last changed.
	MovedAt    directory.Moment `json:"moved_at,omitempty"`
	Negotiated directory.Moment `json:"negotiated,omitempty"`
}

func (id dialogID) key() string {
	digest := routetoken.TargetOf(id.callID + "\n" + id.phoneTag + "\n" + id.peerTag)
	return id.phone.String() + ":" + hex.EncodeToString(digest[:])
}

func (c *Call) describe(h *handover) {
	cs, m := c.calls, c.hold.Mapping
	*h = handover{
		Callback: m.ID, Mapping: m, Hold: c.hold, Owner: cs.site.replicas.Self(), Origin: c.ownership.origin,
		Kind: c.Kind, CallID: c.id, Flow: c.flow, Contact: c.contact, Began: c.began, Urgent: c.urgent, Ordinary: c.Ordinary, Guarded: c.guarded, FromPSAP: c.fromPSAP,
		Party: c.Party, Location: c.bearer.location,
		Until: time.Now().Add(c.expires - cs.shard.Timers.Now()).UnixMicro(), Interval: c.expires - c.refreshed,
	}
	if h.Callback != "" {
		h.Since = m.Since.UnixMicro()
	}
	if s := c.bearer.session; s != nil {
		h.Session, h.Service, h.Pending = s.policy.Handle(), s.service, s.policy.Pending()
	}
	if c.Record != nil {
		h.Record = new(*c.Record) // the store reads it on another goroutine
	}
	if c.Whereabouts != nil {
		h.Whereabouts = new(*c.Whereabouts)
	}
}

// share brings what the other nodes could know of the call up to date.
func (c *Call) share() {
	if c.ownership.ringingKey != "" {
		c.shareRinging()
	}
	c.handOver()
}

// handOverSoon waits until the message in hand has left, and its SDP has been read.
func (c *Call) handOverSoon() {
	if c.calls.site.shared() {
		c.calls.shard.AfterSending(c.handOver)
	}
}

// handOver stores the answered dialog.
func (c *Call) handOver() {
	site, d := c.calls.site, c.answeredDialog()
	if d == nil || c.closed || c.first != nil || !site.shared() {
		return
	}
	h := new(handover)
	c.describe(h)
	h.Dialog = d.stored()
	for _, other := range c.dialogs {
		if other.ended && other.confirmed {
			h.Ended = append(h.Ended, [2]string{other.id.phoneTag, other.id.peerTag})
		}
	}
	if d.key == "" {
		d.key, d.handedOver = d.id.key(), site.directory.Now()
		if c.inDoubt() {
			c.audit()
		}
	}
	// It keeps its first Since, so that it cannot replace the news of its end.
	expires := time.Now().Add(c.calls.config().Limits.CallDuration)
	site.handovers.Put(d.key, store.Record[*handover]{Value: h, Since: time.UnixMicro(d.handedOver), Expires: expires})
}

func (d *dialog) stored() storedDialog {
	s := storedDialog{
		PhoneTag: d.id.phoneTag, PeerTag: d.id.peerTag, Moved: d.moved, MovedAt: d.movedAt, Contact: d.contact, Heard: d.heard,
		Targets: d.targets, Negotiated: d.negotiated, Far: d.far,
	}
	if d.media != nil {
		s.Media = d.media.Current
	}
	if d.parties != nil {
		s.Parties = d.storeParties()
	}
	return s
}

func (d *dialog) withdraw() {
	table := d.call.calls.site.handovers
	switch {
	case d.key == "":
	case d.call.ownership.taken:
		table.Withdraw(d.key)
	default:
		table.Retract(d.key)
	}
	d.key = ""
}

// withdrawn reports whether this node has deleted a record that Redis still has.
func withdrawn[V any](table *store.Table[V], key string, r store.Record[V]) bool {
	own, live := table.Local(key)
	return !live && !own.Since.Before(r.Since)
}

// restore returns a call as another node described it.
func (cs *Calls) restore(h *handover, callID string, flow transport.Flow) *Call {
	site := cs.site
	c := cs.newCall(h.Kind, callID, h.Kind != Callback && h.Kind != Terminating)
	c.flow, c.contact, c.ownership = flow, h.Contact, ownership{origin: h.Origin, taken: true}
	c.Party, c.Ordinary, c.urgent, c.bearer.location = h.Party, h.Ordinary, h.Urgent, h.Location
	c.guarded, c.fromPSAP = h.Guarded, h.FromPSAP
	c.began = cmp.Or(h.Began, c.began)
	if h.Record != nil {
		c.Record = new(*h.Record)
	}
	if h.Whereabouts != nil {
		c.Whereabouts = new(*h.Whereabouts)
		site.locations.Keep(c.Whereabouts, true)
	}
	if h.Until != 0 {
		c.expires = cs.shard.Timers.Now() + time.Until(time.UnixMicro(h.Until))
		c.refreshed = c.expires - h.Interval
	}
	c.hold = h.Hold
	c.hold.Mapping = h.Mapping
	c.hold.Mapping.ID, c.hold.Mapping.Since = h.Callback, time.UnixMicro(h.Since)
	service := h.Service
	if h.Kind == "" && h.Callback != "" {
		service = emergency.SOS
	}
	c.resumeSession(h.Session, cmp.Or(h.address(), flow.Remote.Addr()), service)
	site.rules.Metrics.Takeovers.Inc()
	site.rules.Log.Debug("taking over a call", "call_id", c.ID())
	return c
}

// inherit takes over the answered call of a node that has gone, unasked.
func (cs *Calls) inherit(r store.Record[*handover]) {
	h := r.Value
	cs.adopt(dialogID{h.CallID, h.Dialog.PhoneTag, h.Dialog.PeerTag, identity.PhoneAt(h.Flow.Remote.Addr())}, h.Flow, r)
}

// adopt takes over an answered call. flow is the phone's, for a record that has none.
func (cs *Calls) adopt(id dialogID, flow transport.Flow, r store.Record[*handover]) *dialog {
	h, site := r.Value, cs.site
	if d := cs.dialogs[id]; d != nil {
		return d
	}
	if withdrawn(site.handovers, id.key(), r) {
		return nil
	}
	c := cs.restore(h, id.callID, cmp.Or(h.Flow, flow))
	for _, tags := range h.Ended {
		fork := dialogID{id.callID, tags[0], tags[1], id.phone}
		c.dialogs = append(c.dialogs, &dialog{id: fork, call: c, confirmed: true, ended: true})
		cs.ended.addDialog(fork)
	}
	d := c.addDialog(id)
	d.moved, d.contact, d.heard = h.Dialog.Moved, h.Dialog.Contact, cmp.Or(h.Dialog.Heard, c.began)
	d.key, d.handedOver = id.key(), r.Since.UnixMicro()
	c.confirmed, d.confirmed = true, true
	d.targets, d.movedAt, d.negotiated = h.Dialog.Targets, h.Dialog.MovedAt, h.Dialog.Negotiated
	d.far = h.Dialog.Far
	d.restoreMedia(h.Dialog.Media, h.Pending)
	if h.Dialog.Parties != nil {
		d.restoreParties(h.Dialog.Parties)
	}
	d.renewTargets(cs.targetLease())
	c.renew()
	c.handOver()
	c.audit()
	c.schedule()
	return d
}

func (c *Call) reviewInterval() time.Duration {
	if c.first != nil && c.ownership.taken {
		return relay.Patience // two nodes may have taken it over at once
	}
	return reviewInterval
}

// review ends or gives up the call if another node has seen its end, or has taken it over.
func (c *Call) review() {
	cs, d := c.calls, c.answeredDialog()
	if c.ownership.ringingKey != "" {
		c.reviewRinging()
	}
	if d == nil || d.key == "" {
		return
	}
	key := d.key
	shard.Await(cs.shard, overload.Ordinary, remote(cs.site.handovers, key), func(r found[*handover], err error) {
		switch {
		case c.closed || d.ended || err != nil:
		case r.presence == store.Deleted:
			d.end("BYE on another node")
		case r.presence == store.Present && c.outranked(r.record.Value, r.record.Since.UnixMicro() > d.handedOver):
			c.yield()
		default:
			c.handOver() // its session may have changed
		}
	})
}

// reprieve gives a call another session interval if its refresh may have passed through another node unheard.
func (c *Call) reprieve() bool {
	cs := c.calls
	now, interval := cs.shard.Timers.Now(), c.expires-c.refreshed
	// Calls that a node never hears the end of must still go in time.
	overdue := time.Since(time.UnixMicro(c.began)) >= cs.config().Limits.CallDuration
	unheard := c.ownership.taken || cs.site.deafSince(time.Now().Add(c.refreshed-now))
	if !cs.site.shared() || overdue || !unheard {
		return false
	}
	c.refreshed, c.expires = now, now+interval
	return true
}

// found is what Redis has under a key.
type found[V any] struct {
	record   store.Record[V]
	presence store.Presence
}

// remote returns a read of Redis's own record.
func remote[V comparable](table *store.Table[V], key string) func(context.Context) (found[V], error) {
	return func(ctx context.Context) (found[V], error) {
		r, presence, err := table.Remote(ctx, key)
		var none V
		if presence == store.Present && r.Value == none {
			presence = store.Absent
		}
		return found[V]{r, presence}, err
	}
}

package call

import (
	"context"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/replica"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// A node that gets a request of another node's dialog routes it by itself. It first asks
// the owner what the token cannot say, and afterwards tells it what has passed (report.go).

// question names a dialog to the other replicas. Without a Phone it is any with these tags.
type question struct {
	CallID   string `json:"call_id"`
	PhoneTag string `json:"phone_tag"`
	PeerTag  string `json:"peer_tag"`
	Phone    string `json:"phone,omitempty"`
}

func (id dialogID) question() question {
	return question{id.callID, id.phoneTag, id.peerTag, id.phone.String()}
}

func (q question) id() (dialogID, bool) {
	phone, err := identity.ParsePhone(q.Phone)
	return dialogID{q.CallID, q.PhoneTag, q.PeerTag, phone}, err == nil
}

// view is what the owner of a dialog knows beyond its tokens.
type view struct {
	Phone    string              `json:"phone"`
	Party    directory.Party     `json:"party,omitzero"`
	Began    directory.Moment    `json:"began,omitempty"`
	Location string              `json:"location,omitempty"`
	Targets  []routetoken.Target `json:"targets,omitempty"`
	// Followed is set if the owner itself has answered, and follows this dialog. Ends are then its ways to the phone.
	Followed bool       `json:"followed,omitempty"`
	Ends     []phoneEnd `json:"ends,omitempty"`
	Own      phoneEnd   `json:"own,omitzero"`
	Far      farEnd     `json:"far,omitzero"`
	// Contact is the phone's, as it was last Heard.
	Contact string           `json:"contact,omitempty"`
	Heard   directory.Moment `json:"heard,omitempty"`
	// Service is empty for an ordinary call.
	Service  emergency.Service `json:"service,omitempty"`
	Guarded  bool              `json:"guarded,omitempty"`
	Callback callbackmap.ID    `json:"callback,omitempty"`
	// Ended is set, and nothing else, by a node that has seen the dialog end.
	Ended bool `json:"ended,omitempty"`
}

func (v *view) heard() bool { return v != nil && v.Followed }

// dialogFor returns the dialog that a question names, or nil.
func (cs *Calls) dialogFor(q question) *dialog {
	if id, ok := q.id(); ok {
		return cs.dialogs[id]
	}
	for c := range cs.withID(q.CallID) {
		if d := cs.dialogs[dialogID{q.CallID, q.PhoneTag, q.PeerTag, c.phone()}]; d != nil {
			return d
		}
	}
	return nil
}

func (d *dialog) view() *view {
	c := d.call
	return &view{
		Phone: d.id.phone.String(), Party: c.Party, Began: c.began, Location: c.bearer.location, Targets: d.targets,
		Followed: true, Ends: d.ends(), Own: d.own(), Far: d.far, Contact: d.contact, Heard: d.heard, Service: c.service(), Guarded: c.guarded, Callback: c.hold.Mapping.ID,
	}
}

func (cs *Calls) describe(q question) *view {
	if d := cs.dialogFor(q); d != nil {
		return d.view()
	}
	switch id, ok := q.id(); {
	case !ok:
	case cs.live(q.CallID, id.phone) != nil: // a fork that it does not follow
		return &view{Phone: q.Phone}
	case cs.ended.hasDialog(id):
		return &view{Ended: true}
	}
	return nil
}

func (s *Site) answerQuestion(q question, reply func(*view, bool)) {
	if s.left.Load() {
		reply(nil, false)
		return
	}
	s.onShard(q.CallID, func(cs *Calls) {
		var v *view
		defer func() { reply(v, v != nil) }()
		v = cs.describe(q)
	})
}

// describeAnywhere gives then a dialog as whichever node has it describes it, or nil.
func (cs *Calls) describeAnywhere(q question, then func(*view)) {
	if v := cs.describe(q); v != nil || cs.site.replicas.Alone() {
		then(v)
		return
	}
	cs.site.questions.Ask(q, func(v *view, _ replica.Outcome) {
		cs.shard.Post(func() { then(v) })
	})
}

// locate finds the owner of a dialog, or takes the call over if it has none. then gets the view
// of another node's dialog; or nil, and whether Redis has said that there is no such call.
func (cs *Calls) locate(id dialogID, phone transport.Flow, then func(v *view, unrecorded bool)) {
	cs.site.questions.Ask(id.question(), func(v *view, outcome replica.Outcome) {
		cs.shard.Post(func() {
			if outcome == replica.Taken {
				then(v, false)
			} else {
				cs.lookUp(id, phone, outcome == replica.Nobody, then)
			}
		})
	})
}

func (cs *Calls) lookUp(id dialogID, phone transport.Flow, nobody bool, then func(v *view, unrecorded bool)) {
	site := cs.site
	if !site.handovers.Responsive() {
		then(nil, false)
		return
	}
	read := func(ctx context.Context) (found[*handover], error) {
		r, err := remote(site.handovers, id.key())(store.Patient(ctx))
		if r.presence == store.Present {
			_ = site.directory.Follow(ctx, r.record.Value.Party, id.phone) // the dialog's own way will do
		}
		return r, err
	}
	shard.Await(cs.shard, overload.Dialog, read, func(r found[*handover], err error) {
		h := r.record.Value
		switch {
		case r.presence != store.Present:
			then(nil, err == nil && nobody)
		case !nobody && site.owned(h):
			then(&view{Phone: id.phone.String(), Party: h.Party, Location: h.Location, Targets: h.Dialog.Targets, Far: h.Dialog.Far, Service: h.Service, Guarded: h.Guarded}, false)
		default:
			cs.adopt(id, phone, r.record)
			then(nil, false)
		}
	})
}

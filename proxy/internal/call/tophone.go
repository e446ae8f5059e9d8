package call

import (
	"cmp"
	"context"
	"slices"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// This file finds the phone for a message within a dialog.

// planToPhone leads to the phone, whatever the Request-URI says.
func (m *midDialog) planToPhone(req *message.Message, d *dialog) (plan relay.Plan) {
	ends := []phoneEnd{{m.token.Flow, m.token.Pinned}}
	own := ends[0]
	if d != nil {
		ends, own = d.ends(), d.own()
	} else if m.elsewhere.heard() {
		ends, own = m.elsewhere.Ends, m.elsewhere.Own
	}
	m.phoneGone = len(ends) == 0
	plan.Hops = m.hopsTo(req, ends, own, nil)
	if m.relay == nil || req.Method == message.BYE && d == nil {
		return plan
	}
	tried := slices.Clone(plan.Hops)
	untried := func(ends []phoneEnd, own phoneEnd) []relay.Hop {
		hops := m.hopsTo(req, ends, own, tried)
		tried = append(tried, hops...)
		return hops
	}
	if d != nil || m.elsewhere.heard() {
		plan.Watch = func(then func([]relay.Hop)) {
			m.lookFurther(d, func(ends []phoneEnd, own phoneEnd) { then(untried(upTo(own, ends), own)) })
		}
	}
	if d != nil && m.calls.site.shared() && d.call.Party != (directory.Party{}) {
		plan.More = func(then func(relay.Plan)) {
			m.lookFurther(d, func(ends []phoneEnd, own phoneEnd) { then(relay.Plan{Hops: untried(ends, own)}) })
		}
	}
	return plan
}

// upTo leaves out the ends that are older than the dialog's own. They are no reason to send a slow request again.
func upTo(own phoneEnd, ends []phoneEnd) []phoneEnd {
	if i := slices.Index(ends, own); i >= 0 {
		return ends[:i+1]
	}
	return ends
}

// hopsTo leaves out the hops that were tried. own is the end that is known to have the dialog.
func (m *midDialog) hopsTo(req *message.Message, ends []phoneEnd, own phoneEnd, tried []relay.Hop) (hops []relay.Hop) {
	for _, e := range ends {
		hops = append(hops, m.calls.hopsTo(e, req, slices.Concat(tried, hops))...)
	}
	if len(ends) > 1 && slices.Contains(ends, own) {
		for i, hop := range hops {
			hops[i].Guess = !slices.ContainsFunc(own.hops(), hop.SameEnd)
		}
	}
	return hops
}

// lookFurther finds the phone's ends anew, with what any node has learnt. d is nil if another node has the dialog.
func (m *midDialog) lookFurther(d *dialog, then func(ends []phoneEnd, own phoneEnd)) {
	if d == nil {
		m.calls.describeAnywhere(m.id.question(), func(v *view) {
			v = cmp.Or(v, new(view))
			m.relay.Step(func() { then(v.Ends, v.Own) })
		})
		return
	}
	dir, party, phone := m.calls.site.directory, d.call.Party, identity.PhoneAt(d.address())
	follow := func(ctx context.Context) (struct{}, error) { return struct{}{}, dir.Follow(ctx, party, phone) }
	relay.Await(m.relay, follow, func(struct{}, error) { then(d.ends(), d.own()) })
}

// Progressed implements relay.Observer.
func (*midDialog) Progressed() {}

// Reconnection implements relay.Observer.
func (m *midDialog) Reconnection() (transport.Flow, bool) {
	d := m.calls.dialogs[m.id]
	if d == nil {
		return transport.Flow{}, false
	}
	return d.call.connectionAfter(m.from, m.sent)
}

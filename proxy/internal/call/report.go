package call

import (
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/media"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/replica"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// This file tells the owner of a dialog what has passed through another node.

// clockError is the most by which the moments of two nodes are taken to differ.
const clockError = 500 * time.Millisecond

// report is a message that has passed through a replica.
type report struct {
	Dialog  question         `json:"dialog"`
	Message passed           `json:"message"` // with the flow that brought it
	Pinned  bool             `json:"pinned,omitempty"`
	At      directory.Moment `json:"at"`
	// Request is the re-INVITE or UPDATE that Message accepts. Its own report may have been lost.
	Request *passed `json:"request,omitempty"`
	// Repeated is set if no node took it at first.
	Repeated bool `json:"repeated,omitempty"`

	applied bool // by its sender, to its own copy of the dialog
}

func (s *Site) reportOf(id dialogID, m *message.Message, by relay.Hop) report {
	if !m.IsRequest() && !m.Has(message.Via) {
		m = m.Clone()
		m.PushVia("SIP/2.0/UDP invalid") // so that it parses
	}
	return report{Dialog: id.question(), Message: pass(m, by.Flow), Pinned: by.Pinned, At: s.directory.Now()}
}

func (s *Site) tell(id dialogID, m *message.Message, by relay.Hop) {
	s.reports.Tell(s.reportOf(id, m, by))
}

func (s *Site) takeReport(r report, reply func(struct{}, bool)) {
	m, from, ok := r.Message.open()
	if !ok || s.left.Load() {
		reply(struct{}{}, false)
		return
	}
	s.onShard(m.CallID, func(cs *Calls) {
		d := cs.dialogFor(r.Dialog)
		id, _ := r.Dialog.id()
		if d == nil && m.IsRequest() {
			d = cs.missedDialog(id, m, from)
		}
		defer reply(struct{}{}, d != nil || cs.ended.hasDialog(id))
		if d != nil {
			d.sawReport(r, m, from)
		}
	})
}

func (d *dialog) sawReport(r report, m *message.Message, from transport.Flow) {
	if m.IsRequest() {
		d.sawRequest(m, from, r.At)
	} else if r.Request == nil {
		d.sawAnswer(m, relay.Hop{Flow: from, Pinned: r.Pinned}, r.At)
	} else if req, sender, ok := r.Request.open(); ok {
		d.sawRefresh(r, req, sender, m, relay.Hop{Flow: from, Pinned: r.Pinned})
	}
}

// sawRefresh takes as much of a reported exchange as no later one has overtaken.
func (d *dialog) sawRefresh(r report, req *message.Message, sender transport.Flow, res *message.Message, by relay.Hop) {
	// By its clock a report may be new, and yet have been held up. One that was not may end after a later request (RFC 3311 5.1).
	latest, accepted := r.At+clockError.Microseconds(), d.accepted[sender.Side]
	staleTarget := latest < d.refreshed || r.Repeated && req.CSeq < accepted.refresh
	staleMedia := latest < d.negotiated || r.Repeated && req.CSeq < accepted.offer
	if r.At < d.asked {
		restore := d.setOffersAside()
		defer restore()
	}
	switch {
	case !staleTarget && !staleMedia:
		if req.CSeq > d.refreshCSeq[sender.Side] || r.Repeated && req.CSeq < d.refreshCSeq[sender.Side] {
			d.sawRequest(req, sender, r.At)
		}
		d.sawAnswer(res, by, r.At)
		return
	case !staleMedia && len(res.Body) > 0:
		d.negotiated = r.At
		d.observeMedia(req, sender.Side)
		d.observeMedia(res, by.Flow.Side)
		d.call.handOverSoon()
	}
	if sender.Side == transport.Core { // the later exchange may have had no Contact
		d.grant(targetOf(req))
	} else {
		d.grant(targetOf(res))
	}
}

// setOffersAside keeps the offers that are under way from an earlier exchange, which is reported late.
func (d *dialog) setOffersAside() (restore func()) {
	shard := d.call.calls.shard
	var kept media.Negotiation
	shard.AfterSending(func() {
		if d.media != nil {
			kept = *d.media
		}
	})
	return func() {
		shard.AfterSending(func() {
			if d.media != nil {
				kept.Current = d.media.Current
				*d.media = kept
			}
		})
	}
}

// reportRefresh sees to it that the owner hears of new media, a new target or a new session interval.
func (cs *Calls) reportRefresh(id dialogID, req *message.Message, from transport.Flow, res *message.Message, by relay.Hop) {
	r := cs.site.reportOf(id, res, by)
	r.Request = new(pass(req, from))
	cs.insist(r, attempts{}, func() {})
}

// missedDialog returns a new dialog for a request whose call is here without it, if the request must be followed; else nil.
// After a BYE, the 2xx that passed this node by must not revive it. A ringing call that was taken over
// needs its phone's new connection. An UPDATE can change the media of an early dialog whose 183 has passed this node by.
func (cs *Calls) missedDialog(id dialogID, req *message.Message, from transport.Flow) *dialog {
	c := cs.live(id.callID, id.phone)
	if c == nil || len(c.dialogs) >= maxDialogs || slices.ContainsFunc(c.dialogs, func(d *dialog) bool { return d.id == id }) {
		return nil
	}
	reconnected := c.first != nil && from.Side == transport.Access && from.Reliable() && from.Remote != c.flow.Remote
	if req.Method != message.BYE && !reconnected && (req.Method != message.UPDATE || c.first == nil) {
		return nil
	}
	return c.addDialog(id)
}

// reportEnd sees to it that some node ends a call that has had its BYE.
func (cs *Calls) reportEnd(id dialogID, bye *message.Message, from, phone transport.Flow) {
	if cs.site.shared() {
		cs.insist(cs.site.reportOf(id, bye, relay.Hop{Flow: from}), attempts{}, func() { cs.windUp(id, phone, from.Side, attempts{}) })
	}
}

// insist repeats a report until a node takes it: the owner may be cut off from Redis. unheeded is called if the first is not taken.
func (cs *Calls) insist(r report, tried attempts, unheeded func()) {
	cs.site.reports.Ask(r, func(_ struct{}, outcome replica.Outcome) {
		if outcome == replica.Taken {
			return
		}
		cs.shard.Post(func() {
			if tried.retries == 0 {
				unheeded()
			}
			cs.retryLater(tried, func(tried attempts) {
				r.Repeated = true
				m, from, ok := r.Message.open()
				if d := cs.dialogFor(r.Dialog); ok && d != nil && !r.applied { // this node has taken the call over meanwhile
					r.applied = true
					d.sawReport(r, m, from)
				}
				cs.insist(r, tried, unheeded)
			})
		})
	})
}

// windUp ends a call from its record, which may be on its way to Redis, or in a Redis that is on its way back.
func (cs *Calls) windUp(id dialogID, phone transport.Flow, by transport.Side, tried attempts) {
	shard.Await(cs.shard, overload.Dialog, remote(cs.site.handovers, id.key()), func(r found[*handover], err error) {
		switch {
		case r.presence == store.Present:
			if d := cs.adopt(id, phone, r.record); d != nil {
				d.end(hangUpBy(by))
			}
		case err != nil || r.presence == store.Absent && tried.retries < 2:
			cs.retryLater(tried, func(tried attempts) { cs.windUp(id, phone, by, tried) })
		}
	})
}

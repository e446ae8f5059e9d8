package sos

import (
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// A request within a transit's dialog is routed by its token alone, at any node.

// The user of the node's Record-Route begins with one of these. The token signs it too.
const toCaller, toPSAPs = "in.", "out."

func (p *Procedures) transitEntry(to transport.Flow, callID string, token routetoken.Token, direction string) string {
	return p.Network.Entry(to, direction+p.Signer.Sign(token, callID, direction))
}

func (p *Procedures) openTransit(entry, callID string) (token routetoken.Token, direction string, ok bool) {
	for _, direction := range [...]string{toCaller, toPSAPs} {
		if text, has := strings.CutPrefix(message.URIOf(entry).User, direction); has {
			token, err := p.Signer.Open(text, callID, direction)
			return token, direction, err == nil
		}
	}
	return token, "", false
}

func (p *Procedures) leadsTo(entry, callID string, caller transport.Flow) bool {
	token, direction, ok := p.openTransit(entry, callID)
	return ok && direction == toCaller && token.Flow.Remote == caller.Remote
}

// TransitNews is what a request within a dialog means for the node that has the call.
type TransitNews struct {
	Call transitID   `json:"call"`
	News locate.News `json:"news,omitzero"`
	// Ended is the PSAP's tag in a dialog that has had its BYE, and Cause says from whom.
	Ended string `json:"ended,omitempty"`
	Cause string `json:"cause,omitempty"`
}

// InTransit serves a request within such a dialog, and reports whether it is one.
func (p *Procedures) InTransit(req *message.Message, from transport.Flow) bool {
	token, direction, ok := p.openTransit(req.First(message.Route), req.CallID)
	if !ok {
		return false
	}
	caller := message.URIOf(req.First(message.Route)).Params.Get(callerParameter)
	req.Pop(message.Route)
	through := &passage{private: token.Private, toPSAP: direction == toPSAPs}
	if req.Method == message.ACK {
		p.follow(req, through.toPSAP)
		through.Outbound(req, relay.Hop{})
		p.Forwarder.Ack(req, p.transitHops(req, from, token))
		return true
	}
	through.relay = p.Gate.Admit(req, from, overload.Dialog)
	if through.relay == nil {
		return true
	}
	p.follow(req, through.toPSAP)
	through.relay.Procedure = through
	forward := func() {
		p.Forwarder.WhenRouteIsKnown(through.relay, func() { through.relay.Forward(relay.Plan{Hops: p.transitHops(req, from, token)}) })
	}
	if req.Method == message.REFER && !through.toPSAP && p.Settings.Load().Trusts(from) {
		p.Transfers.announce(req, p.veil(caller, req.CallID), func() { p.Shard.Post(func() { through.relay.Step(forward) }) })
	} else {
		forward()
	}
	return true
}

// transitHops follows the route set. A sender outside core.trusted reaches only that, or the hop that the dialog began with.
func (p *Procedures) transitHops(req *message.Message, from transport.Flow, token routetoken.Token) []relay.Hop {
	began, settings := relay.Hop{Flow: token.Flow, Pinned: token.Pinned}, p.Settings.Load()
	hops := p.Forwarder.HopsByRoute(req, began)
	if !settings.Trusts(from) {
		hops = slices.DeleteFunc(hops, func(h relay.Hop) bool { return !settings.Trusts(h.Flow) && h.Flow.Remote != began.Flow.Remote })
	}
	if flow, ok := p.Network.Fit(began.Flow); ok && len(hops) == 0 {
		return []relay.Hop{{Flow: flow, Pinned: began.Pinned}}
	}
	return hops
}

func (p *Procedures) follow(req *message.Message, fromCaller bool) {
	n, far := TransitNews{Call: transitID{req.CallID, req.ToTag}, Cause: "BYE from the PSAP"}, req.FromTag
	if fromCaller {
		n, far = TransitNews{Call: transitID{req.CallID, req.FromTag}, Cause: "BYE from the caller"}, req.ToTag
	}
	if fromCaller && p.Locations.NewCaller() != nil {
		n.News = locate.NewsIn(req, false)
	}
	if req.Method == message.BYE {
		n.Ended = far
	}
	if n.Ended == "" && n.News.IsZero() {
		return
	}
	if own := p.HearOfTransit(n); own {
		return
	}
	p.TellOfTransit(n)
	if n.Ended != "" { // its node may be dead
		p.Dialogs.Changed(n.Call.CallID, n.Call.Tag, Terminated)
	}
}

// HearOfTransit reports whether this node has the call.
func (p *Procedures) HearOfTransit(n TransitNews) bool {
	t := p.transits[n.Call]
	if t == nil {
		return false
	}
	p.Locations.Learn(t.caller, n.News, t.record)
	if i := slices.Index(t.answers, n.Ended); i >= 0 && len(t.answers) == 1 {
		t.close(n.Cause)
	} else if i >= 0 {
		t.answers = slices.Delete(t.answers, i, i+1)
	}
	return true
}

// passage is the relay.Procedure of one such request.
type passage struct {
	relay           *relay.Relay
	private, toPSAP bool
}

func (s *passage) Outbound(req *message.Message, _ relay.Hop) {
	if s.private && s.toPSAP {
		edge.Withhold(req)
	}
}

func (s *passage) Inbound(res *message.Message, _ relay.Hop) {
	if s.private && !s.toPSAP {
		edge.Withhold(res)
	}
}

func (s *passage) Exhausted(cause error) *message.Message {
	return s.relay.Unanswerable(cause, message.ServerInternalError)
}

func (*passage) Ended(message.Status) {}

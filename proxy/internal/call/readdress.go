package call

import (
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Some phones address a request within a dialog as they did the INVITE: to its Request-URI, or along
// the Service-Route. The node puts in the dialog's own target and route, so it goes only where the right one would.

// maxRouteSet bounds the text that is kept of a dialog's route set.
const maxRouteSet = 4096

// farEnd is how a phone should address the core's end of a dialog. It is stored.
type farEnd struct {
	Target string `json:"target"`
	Routes string `json:"routes,omitempty"` // beyond this node, as one header value
	// The rest is as in the phone's token.
	Flow    transport.Flow `json:"flow"`
	Pinned  bool           `json:"pinned,omitempty"`
	Private bool           `json:"private,omitempty"`
}

func farEndOf(p peer) farEnd {
	f := farEnd{Routes: strings.Join(p.routes, ", "), Flow: p.hop.Flow, Pinned: p.hop.Pinned, Private: p.hop.Private}
	if len(f.Routes) > maxRouteSet || !p.hop.Flow.Remote.IsValid() {
		return farEnd{}
	}
	if len(p.routes) == 1 { // it would keep the whole message
		f.Routes = strings.Clone(f.Routes)
	}
	f.retarget(p.contact)
	return f
}

func (f *farEnd) retarget(contact string) {
	if contact != f.Target && f.Flow.Remote.IsValid() && registry.Storable(contact) {
		f.Target = strings.Clone(contact)
	}
}

// repeatsInvite reports whether a request is addressed to what its phone dialled.
func (cs *Calls) repeatsInvite(req *message.Message) bool {
	service, _ := cs.config().Emergency.Numbers.Detect(req.URI)
	uri, _ := message.ParseURI(req.URI)
	return service != "" || registry.Same(uri, message.URIOf(req.Get(message.To)))
}

// retarget gives a request that has its token the dialog's target, and reports whether it has.
func (m *midDialog) retarget(req *message.Message) bool {
	var far farEnd
	if d := m.calls.dialogs[m.id]; d != nil {
		far = d.far
	} else if m.elsewhere != nil {
		far = m.elsewhere.Far
	}
	if far.Target == "" || !m.calls.repeatsInvite(req) {
		return false
	}
	req.URI, _, _ = strings.Cut(far.Target, "?")
	m.calls.site.rules.Repaired(req, m.from, "the Request-URI of the INVITE within its dialog")
	return true
}

// reroute serves a request without a token, if it is from the phone of a dialog and as secure as that began.
func (cs *Calls) reroute(req *message.Message, from transport.Flow) {
	id := dialogID{req.CallID, req.FromTag, req.ToTag, identity.PhoneAt(from.Remote.Addr())}
	cs.shard.Hold(req.CallID)
	cs.describeAnywhere(id.question(), func(v *view) {
		cs.shard.Release(req.CallID, func() {
			switch {
			case cs.shard.Transactions.Absorb(req, from):
			case !v.heard() || v.Far.Target == "" || holderOf(v.Own.Flow) != holderOf(from) || !slices.Contains(v.Ends, v.Own) || !cs.mayBeFor(req, v.Far):
				cs.refuseStranger(req, from)
			default:
				req.URI, _, _ = strings.Cut(v.Far.Target, "?")
				req.Remove(message.Route)
				if v.Far.Routes != "" {
					req.Add(message.Route, v.Far.Routes)
				}
				cs.site.rules.Repaired(req, from, "not the route set of its dialog")
				cs.serve(req, from, v.Far.token(), id.phone, false)
			}
		})
	})
}

func (cs *Calls) mayBeFor(req *message.Message, far farEnd) bool {
	uri, _ := message.ParseURI(req.URI)
	return cs.repeatsInvite(req) || routetoken.TargetOf(canonical(uri)) == far.token().Target
}

func (f farEnd) token() routetoken.Token {
	uri, _ := message.ParseURI(f.Target)
	f.Flow.Side = transport.Core // which is not stored
	return routetoken.Token{Flow: f.Flow, Pinned: f.Pinned, Private: f.Private, Target: routetoken.TargetOf(canonical(uri))}
}

package call

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// A PSAP transfers its caller by REFER (RFC 3515). The phone's INVITE to that
// target is then an emergency call. It may reach any node, so each is told first.

const (
	// referralTime leaves the phone time for a second try.
	referralTime = 2 * transaction.Timeout
	maxReferrals = 10_000
)

// Referral lets one phone call one target.
type Referral struct {
	Phone   string            `json:"phone"`
	Target  string            `json:"target"`
	Service emergency.Service `json:"service"`
}

// Referred returns the referral that an INVITE to a URI follows, if it follows one. Any goroutine may call it.
func (s *Site) Referred(from transport.Flow, uri string) (Referral, bool) {
	phone := identity.PhoneAt(from.Remote.Addr())
	uri, pass := cutPass(uri)
	r, ok := s.referrals.Local(phone.String())
	if !ok || !r.Value.leadsTo(uri) {
		r, ok = s.readPass(phone, uri, pass)
	}
	return r.Value, ok && !s.directory.ReleasedSince(phone, r.Since.UnixMicro())
}

func (r Referral) leadsTo(uri string) bool {
	if emergency.IsURN(r.Target) {
		return strings.EqualFold(uri, r.Target)
	}
	asked, _ := message.ParseURI(uri)
	given, _ := message.ParseURI(r.Target)
	return canonical(asked) == canonical(given) || given.Scheme == "tel" && registry.Same(asked, given)
}

// keepReferral replaces the phone's last.
func (s *Site) keepReferral(r Referral) {
	now := time.Now()
	s.referrals.Put(r.Phone, store.Record[Referral]{Value: r, Since: now, Expires: now.Add(referralTime)})
}

// takeReferral declines, so that the asker waits for every node.
func (s *Site) takeReferral(r Referral, reply func(struct{}, bool)) {
	s.keepReferral(r)
	reply(struct{}{}, false)
}

// referral returns what a request from the core lets the phone do, if it is a REFER within an emergency call.
func (m *midDialog) referral(req *message.Message) (Referral, bool) {
	if req.Method != message.REFER {
		return Referral{}, false
	}
	v := m.elsewhere
	if d := m.calls.dialogs[m.id]; d != nil {
		v = d.view()
	} else if v == nil {
		v = &view{Service: m.apparentService(req)}
	}
	target, _, _ := strings.Cut(message.ParseAddress(req.Get(message.ReferTo)).URI, "?")
	uri, _ := message.ParseURI(target)
	method := uri.Params.Get("method")
	settings := m.calls.site.rules.Settings.Load()
	switch {
	case v.Guarded && !m.marked:
	case v.Service == "" || !registry.Storable(target) || !uri.IsSIP() && uri.Scheme != "tel" && !emergency.IsURN(target):
	case method != "" && !strings.EqualFold(method, string(message.INVITE)):
	case settings.Config.Loaded.PSAPs != nil && !settings.Trusts(m.from): // no E-CSCF would stand between the phone and the target
	default:
		phone := m.id.phone
		if len(v.Ends) > 0 {
			phone = identity.PhoneAt(v.Ends[0].Flow.Remote.Addr())
		}
		target = strings.Replace(target, ";method="+method, "", 1) // no Request-URI has it (RFC 3261 19.1.1)
		return Referral{Phone: phone.String(), Target: strings.Clone(target), Service: cmp.Or(emergency.ResponderIn(target), v.Service)}, true
	}
	return Referral{}, false
}

// emergencyMark is a parameter of the Record-Route that the core gets in an emergency call or a callback.
// Its value is signed, since a phone can send a request to itself through the core.
const emergencyMark = "em"

// guard reports whether the call's Record-Route gets the mark. On a node that serves no home subscribers, no phone
// can reach itself, so none is needed. Elsewhere a phone could form a dialog with the very tags of its emergency call.
func (c *Call) guard() bool {
	c.guarded = c.guarded || c.service() != "" && c.calls.site.rules.Settings.Load().ServesHome()
	return c.guarded
}

func (t tokens) marked(entry string, emergency bool) string {
	if !emergency {
		return entry
	}
	return strings.TrimSuffix(entry, ">") + ";" + emergencyMark + "=" + t.signer.Endorse(message.URIOf(entry).User) + ">"
}

// isMarked reports whether any of a request's URIs is this token with its mark.
func (t tokens) isMarked(uris []message.URI, token string) bool {
	return slices.ContainsFunc(uris, func(uri message.URI) bool {
		return uri.User == token && t.signer.Endorsed(token, uri.Params.Get(emergencyMark))
	})
}

// routeOfRefer returns the URIs that may hold the node's token. A strict router puts it into the Request-URI.
func routeOfRefer(req *message.Message) (uris []message.URI) {
	if req.Method != message.REFER {
		return nil
	}
	for route := range req.Values(message.Route) {
		uris = append(uris, message.URIOf(route))
	}
	own, _ := message.ParseURI(req.URI)
	return append(uris, own)
}

// unmark takes the mark out of a field that a phone gets or sends. It would fit a later dialog with the same Call-ID.
func unmark(m *message.Message, field message.Header) {
	hasMark := func(entry string) bool {
		uri := message.URIOf(entry)
		return uri.Params.Has(emergencyMark) && routetoken.Resembles(uri.User)
	}
	entries := slices.Collect(m.Values(field))
	if !slices.ContainsFunc(entries, hasMark) {
		return
	}
	for i, entry := range entries {
		if uri := message.ParseAddress(entry).URI; hasMark(entry) {
			entries[i] = strings.Replace(entry, uri, message.Without(uri, emergencyMark), 1)
		}
	}
	m.Set(field, entries...)
}

// apparentService is for a dialog that only its route tells of. It returns "" unless that is an emergency call or a callback.
func (m *midDialog) apparentService(req *message.Message) emergency.Service {
	settings := m.calls.site.rules.Settings.Load()
	if !settings.Trusts(m.from) || m.calls.ended.has(m.id.callID, m.id.phone) || settings.ServesHome() && !m.marked {
		return ""
	}
	service, _ := settings.Config.Emergency.Numbers.Detect(message.ParseAddress(req.Get(message.From)).URI) // it was the phone's To
	return cmp.Or(service, emergency.SOS)
}

// refer goes on once the other nodes have a referral. If one of them may not have heard, the phone carries it there.
func (m *midDialog) refer(req *message.Message, r Referral, then func()) {
	cs, d := m.calls, m.calls.dialogs[m.id]
	ownerUnheard := cs.site.shared() && (d == nil && !m.elsewhere.heard() || d != nil && d.call.ownership.taken)
	cs.site.keepReferral(r)
	cs.shard.Hold(req.CallID)
	cs.site.referring.Ask(r, func(_ struct{}, outcome replica.Outcome) {
		cs.shard.Post(func() {
			if (ownerUnheard || outcome == replica.Unknown) && !emergency.IsURN(r.Target) {
				cs.site.addPass(req, r)
			}
			cs.shard.Release(req.CallID, then)
		})
	})
}

// service returns that of an emergency call, or sos for a callback; else "".
func (c *Call) service() emergency.Service {
	switch {
	case c.Record != nil && c.Record.Service != "":
		return emergency.Service(c.Record.Service)
	case c.Ordinary || c.Kind == Originating:
		return ""
	}
	return emergency.SOS
}

package call

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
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

// HasHost reports whether the target is a SIP URI.
func (r Referral) HasHost() bool {
	uri, _ := message.ParseURI(r.Target)
	return uri.IsSIP()
}

// Referred returns the referral that an INVITE to a URI follows, if it follows one. Any goroutine may call it.
func (s *Site) Referred(from transport.Flow, uri string) (Referral, bool) {
	phone := identity.PhoneAt(from.Remote.Addr())
	r, ok := s.referrals.Local(phone.String())
	if target, pass, has := strings.Cut(uri, passParameter); has {
		uri = target
		r, ok = s.readPass(phone, target, pass)
	}
	if !ok || s.directory.ReleasedSince(phone, r.Since.UnixMicro()) {
		return Referral{}, false
	}
	asked, _ := message.ParseURI(uri)
	given, _ := message.ParseURI(r.Value.Target)
	if emergency.IsURN(r.Value.Target) {
		return r.Value, strings.EqualFold(uri, r.Value.Target)
	}
	return r.Value, canonical(asked) == canonical(given) || given.Scheme == "tel" && registry.Same(asked, given)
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

// apparentService is for a dialog that only its token tells of. It returns "" unless that must be an emergency call or a callback.
func (m *midDialog) apparentService(req *message.Message) emergency.Service {
	cs := m.calls
	settings := cs.site.rules.Settings.Load()
	service, _ := settings.Config.Emergency.Numbers.Detect(message.ParseAddress(req.Get(message.From)).URI) // it was the phone's To
	switch {
	case !settings.Trusts(m.from) || cs.ended.has(m.id.callID, m.id.phone):
		return ""
	case !settings.ServesHome() || settings.Config.Core.PSAPSources.Contains(m.from.Remote.Addr()):
		return cmp.Or(service, emergency.SOS)
	case settings.Config.Loaded.PSAPs != nil: // a phone's word must not open a way past the E-CSCF
		return ""
	}
	return service
}

// refer goes on once the other nodes have a referral. If they cannot be told, the phone carries it to them.
func (cs *Calls) refer(req *message.Message, r Referral, then func()) {
	cs.site.keepReferral(r)
	cs.shard.Hold(req.CallID)
	cs.site.referring.Ask(r, func(_ struct{}, outcome replica.Outcome) {
		cs.shard.Post(func() {
			if outcome == replica.Unknown && !emergency.IsURN(r.Target) {
				req.Set(message.ReferTo, withPass(req.Get(message.ReferTo), r.Target+passParameter+cs.site.pass(r, time.Now().Unix())))
			}
			cs.shard.Release(req.CallID, then)
		})
	})
}

// A pass is a signed referral in a parameter of its target, which the phone copies into its INVITE (RFC 3261 19.1.5).
const passParameter = ";pcscf-referral="

func (s *Site) pass(r Referral, issued int64) string {
	text := fmt.Sprint(r.Service, "~", issued, "~")
	mac := hmac.New(sha256.New, s.keys.Current())
	mac.Write(fmt.Appendf(nil, "referral %s %q %s", r.Phone, r.Target, text))
	return text + hex.EncodeToString(mac.Sum(nil)[:12])
}

func (s *Site) readPass(phone identity.Phone, target, pass string) (r store.Record[Referral], ok bool) {
	pass, _, _ = strings.Cut(pass, ";")
	service, rest, _ := strings.Cut(pass, "~")
	seconds, _, _ := strings.Cut(rest, "~")
	issued, _ := strconv.ParseInt(seconds, 10, 64)
	r.Value, r.Since = Referral{phone.String(), target, emergency.Service(service)}, time.Unix(issued, 0)
	return r, time.Since(r.Since) < referralTime && hmac.Equal([]byte(pass), []byte(s.pass(r.Value, issued)))
}

// withPass puts another target into a Refer-To, and keeps the headers of its URI and its own parameters.
func withPass(referTo, target string) string {
	address := message.ParseAddress(referTo)
	if _, headers, has := strings.Cut(address.URI, "?"); has {
		target += "?" + headers
	}
	if !strings.Contains(referTo, "<") {
		target = "<" + target + ">"
	}
	return strings.Replace(referTo, address.URI, target, 1)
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

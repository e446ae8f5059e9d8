package call

import (
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// This file turns the directory's ways into the relay's hops.

// phoneEnd is where a phone takes requests. It is stored with a call.
type phoneEnd struct {
	Flow   transport.Flow `json:"flow"`
	Pinned bool           `json:"pinned,omitempty"` // it takes TCP alone
}

func contactURI(m *message.Message) string {
	uri := message.ParseAddress(m.First(message.Contact)).URI
	if _, ok := message.ParseURI(uri); !ok {
		return ""
	}
	return uri
}

func isStorable(contact string) bool {
	const longest = 512
	uri, _ := message.ParseURI(contact)
	return uri.IsSIP() && len(contact) <= longest
}

// endAt returns the end of a phone that was heard on a flow. Its Contact may choose a port or a transport, never another address.
func endAt(flow transport.Flow, contact string) phoneEnd {
	uri, _ := message.ParseURI(contact)
	// A Contact with a foreign address is from behind a NAT, where only the source port leads back.
	if addr, ok := uri.AddrPort(); ok && (!flow.Protected || flow.Listens == 0) && identity.PhoneAt(addr.Addr()) == identity.PhoneAt(flow.Remote.Addr()) {
		flow.Listens = addr.Port()
	}
	return phoneEnd{flow, flow.Reliable() && strings.EqualFold(uri.Params.Get("transport"), "tcp")}
}

// hops returns the end's flow and its fall-back. A phone may have used TCP
// for one large request only, or have sent from a port that it then closed.
func (e phoneEnd) hops() []relay.Hop {
	hops, other := []relay.Hop{{Flow: e.Flow, Pinned: e.Pinned}}, e.Flow
	switch {
	case e.Flow.Protocol == transport.TCP && !e.Pinned && e.Flow.Protected:
		other.Protocol = transport.UDP
	case e.Flow.Protocol == transport.TCP && !e.Pinned:
		other.Protocol, other.Remote, other.Listens = transport.UDP, e.Flow.Listener(), 0
	case !e.Flow.Reliable() && !e.Flow.Protected && e.Flow.Listener() != e.Flow.Remote:
		other.Listens = 0
	default:
		return hops
	}
	return append(hops, relay.Hop{Flow: other})
}

// hopsTo returns the hops to an end that this node can use, less those that lead where an earlier one does.
func (cs *Calls) hopsTo(e phoneEnd, req *message.Message, earlier []relay.Hop) (hops []relay.Hop) {
	for _, h := range e.hops() {
		var ok bool
		h.Flow, ok = cs.site.network.Fit(h.Flow)
		same := func(o relay.Hop) bool {
			return samePlace(o.Flow, h.Flow) || req.Method != message.INVITE && sameServerPort(o.Flow, h.Flow)
		}
		if !ok || slices.ContainsFunc(earlier, same) {
			continue
		}
		h.Patience = patienceFor(req, h.Flow)
		hops = append(hops, h)
	}
	return hops
}

// patienceFor returns how long a phone may be silent before its next way is tried, which may deliver the request twice.
func patienceFor(req *message.Message, to transport.Flow) time.Duration {
	switch {
	case to.Reliable() && (req.Method != message.INVITE || req.ToTag != ""):
		return relay.UntilFailure // a connection delivers or fails. Only a new INVITE gets a 100 that could be missed.
	case req.Method != message.INVITE && req.Method != message.BYE:
		return transaction.T2 // a slow phone may not send a 100 much sooner (RFC 4320 4.1)
	}
	return relay.Patience
}

// Reconnection implements relay.Observer.
func (c *Call) Reconnection() (transport.Flow, bool) { return c.connectionAfter(c.flow, c.began) }

// connectionAfter returns the newest connection that the phone has used since it was heard on a flow.
func (c *Call) connectionAfter(old transport.Flow, latest directory.Moment) (newest transport.Flow, ok bool) {
	consider := func(f transport.Flow, since directory.Moment) {
		if since > latest && f.Reliable() && f.Protected == old.Protected && f.Remote != old.Remote && holderOf(f) == holderOf(old) {
			newest, latest, ok = f, since, true
		}
	}
	for _, w := range c.calls.site.directory.WaysBeside(c.Party, directory.Way{Tie: c.Party.Tie(old, latest)}) {
		consider(w.Tie.Flow, w.Since)
	}
	for _, d := range c.dialogs {
		if d.moved != nil {
			consider(d.moved.Flow, d.heard)
		}
	}
	return newest, ok
}

func samePlace(a, b transport.Flow) bool {
	return a.Protocol == b.Protocol && a.Protected == b.Protected && a.Listener() == b.Listener() && (a.Remote == b.Remote || !a.Reliable() && !a.Protected)
}

// sameServerPort reports whether datagrams on two associations end at one port. Retransmissions go by the newer one anyway.
func sameServerPort(a, b transport.Flow) bool {
	return a.Protected && b.Protected && !a.Reliable() && !b.Reliable() && a.Listener() == b.Listener()
}

package proxy

import (
	"cmp"
	"slices"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// callbackID returns the identity by which a caller can be called back. If the
// network does not know the caller, stranger tells it from others.
func (n *node) callbackID(s identity.Subscriber, stranger string) callbackmap.ID {
	switch {
	case s.MSISDN != "":
		return callbackmap.ID("+" + s.MSISDN)
	case s.IMSI != "":
		return n.mappings.Temporary(n.keys.Current(), "imsi "+string(s.IMSI))
	case s.IMEI != "":
		return n.mappings.Temporary(n.keys.Current(), "imei "+string(s.IMEI))
	}
	return n.mappings.Temporary(n.keys.Current(), "stranger "+stranger)
}

// identities lists a subscriber's public identities. There is room for one tel
// and one SIP URI (RFC 3325 9.1), and a temporary identity takes the latter.
func (set *settings) identities(id callbackmap.ID, s identity.Subscriber, home identity.PLMN) string {
	list := "<" + id.URI(string(set.config.Node.Domain)) + ">"
	if id.IsTemporary() || s.IMSI == "" {
		return list
	}
	return list + ", <" + s.IMSI.URI(cmp.Or(home, s.IMSI.Home(set.config.Home.PLMNs))) + ">"
}

// pathEntry returns the URI by which the core knows this node. It is the same
// on every flow, for a phone compares it with the sender of a later 380.
func (n *node) pathEntry() string {
	settings := n.current.Load()
	if hops := n.hopsTo(slices.Concat(settings.ecscfs, settings.icscfs)...); len(hops) > 0 {
		return "<sip:" + n.routes.Advertised(hops[0].flow).String() + ";lr>"
	}
	for _, e := range n.routes.Endpoints {
		if own := n.routes.Advertised(transport.Flow{Side: e.Side, Local: e.Addr}); e.Side == transport.Core && !own.Addr().IsUnspecified() {
			return "<sip:" + own.String() + ";lr>"
		}
	}
	return "<sip:" + string(settings.config.Node.Domain) + ";lr>"
}

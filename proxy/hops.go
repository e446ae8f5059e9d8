package proxy

import (
	"net/netip"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// hop is one place to send a request.
type hop struct {
	flow    transport.Flow
	pinned  bool // a URI chose the protocol
	private bool // the caller is withheld from it
	// Nil for a phone, and within a dialog.
	target *target
	health *nexthop.Hop
}

func (h hop) isLastResort() bool { return h.target != nil && h.target.lastResort }

// hopsTo returns the ways to the targets, the healthy first. The others come
// last, not never: a belief about health is no reason to give up on an emergency call.
func (n *node) hopsTo(targets ...*target) []hop {
	var healthy, others []hop
	for _, t := range targets {
		for _, next := range n.resolver.Hops(t.Target) {
			h, ok := n.hopTo(next.Protocol, next.Addr, netip.AddrPort{})
			switch h.target, h.health = t, next; {
			case !ok:
			case next.Healthy():
				healthy = append(healthy, h)
			default:
				others = append(others, h)
			}
		}
	}
	return append(healthy, others...)
}

// hopTo returns the way to an address in the core, by the listener at local if there is one.
func (n *node) hopTo(protocol transport.Protocol, addr, local netip.AddrPort) (hop, bool) {
	flow, ok := n.routes.To(transport.Core, protocol, addr, local)
	return hop{flow: flow, pinned: protocol != transport.Unpinned}, ok
}

// contactOf returns the URI at which the sender of a request wants to be called.
func contactOf(req *message.Message, from transport.Flow) string {
	const longest = 512 // it is stored
	contact := message.ParseAddress(req.First(message.Contact)).URI
	if uri, ok := message.ParseURI(contact); !ok || !uri.IsSIP() || len(contact) > longest {
		return "sip:" + from.Remote.String()
	}
	return strings.Clone(contact)
}

// hopsToPhone returns the ways to a phone that was heard on flow, best first.
// Its Contact may choose a port or a transport, never another address.
func hopsToPhone(flow transport.Flow, contact string) []hop {
	uri, _ := message.ParseURI(contact)
	// A Contact with a foreign address is from behind a NAT, where only the source port leads back.
	if addr, ok := uri.AddrPort(); ok && (!flow.Protected || flow.Listens == 0) && identity.PhoneAt(addr.Addr()) == identity.PhoneAt(flow.Remote.Addr()) {
		flow.Listens = addr.Port()
	}
	return hopsOnFlow(flow, strings.EqualFold(uri.Params.Get("transport"), "tcp"))
}

// hopsOnFlow returns the flow and its fall-backs. A phone may have used TCP
// for one large request only, or have sent from a port that it then closed.
func hopsOnFlow(flow transport.Flow, onlyTCP bool) []hop {
	hops := []hop{{flow: flow, pinned: onlyTCP && flow.Reliable()}}
	if other := flow; flow.Protocol == transport.TCP && !onlyTCP {
		other.Protocol, other.Remote, other.Listens = transport.UDP, flow.Listener(), 0
		hops = append(hops, hop{flow: other})
	} else if !flow.Reliable() && !flow.Protected && flow.Listener() != flow.Remote {
		other.Listens = 0
		hops = append(hops, hop{flow: other})
	}
	return hops
}

// onThisNode fits hops that another node may have recorded to this node's listeners and associations.
func (n *node) onThisNode(hops []hop) []hop {
	usable := hops[:0]
	for _, h := range hops {
		var ok bool
		if !h.flow.Protected {
			var here transport.Flow
			here, ok = n.routes.To(h.flow.Side, h.flow.Protocol, h.flow.Remote, h.flow.Local)
			h.flow.Local = here.Local
		} else if n.ipsec != nil {
			h.flow, ok = n.ipsec.Current(h.flow)
		}
		if ok {
			usable = append(usable, h)
		}
	}
	return usable
}

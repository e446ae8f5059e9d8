package proxy

import (
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The node has one Record-Route entry, and rewrites it in the response
// (RFC 3261 16.7 step 8). The core's holds a token that leads to the phone.
// The phone's holds one that is good for its own address and one peer only.

// peer is the core's end of a dialog, as a phone must address it.
type peer struct {
	tag    string
	routes []string // the route set beyond this node
	target routetoken.Target
	hop    hop // by which the dialog began
}

// peerOf reads the message with which the core forms a dialog.
func peerOf(m *message.Message, tag string, routes []string, by hop) peer {
	return peer{tag, routes, targetOf(m), by}
}

func createsDialogs(method message.Method) bool {
	return method == message.INVITE || method == message.SUBSCRIBE || method == message.REFER
}

func formsDialog(res *message.Message) bool {
	return res.Status < 300 && res.ToTag != "" && createsDialogs(res.Method)
}

// canonical keeps the parts of a URI that decide where a request ends up.
// Phones may rewrite the rest, such as the order of parameters.
func canonical(uri message.URI) string {
	host := strings.ToLower(uri.Host)
	if addr, ok := uri.AddrPort(); ok && addr.Addr().Is6() {
		host = addr.Addr().String()
	}
	if uri.Port == 0 {
		uri.Port = message.DefaultPort
	}
	return uri.Subscriber() + "@" + host + ":" + strconv.Itoa(int(uri.Port)) + " " + strings.ToLower(uri.Params.Get("maddr")) + " "
}

func routeSetOf(routes iter.Seq[string]) string {
	var set strings.Builder
	for route := range routes {
		set.WriteString(canonical(message.URIOf(route)))
	}
	return set.String()
}

// targetOf returns the remote target that a message from the core announces, or zero for none.
func targetOf(m *message.Message) routetoken.Target {
	uri := message.URIOf(m.First(message.Contact))
	if uri.Scheme == "" {
		return routetoken.Target{}
	}
	return routetoken.TargetOf(canonical(uri))
}

func (s *shard) tokenToPhone(callID string, phone hop) string {
	return s.signer.Sign(routetoken.Token{Flow: phone.flow, Pinned: phone.pinned, Private: phone.private}, callID)
}

func (s *shard) tokenToCore(callID string, phone transport.Flow, p peer) string {
	token := routetoken.Token{Flow: p.hop.flow, Pinned: p.hop.pinned, Private: p.hop.private, Target: p.target}
	return s.signer.Sign(token, callID, holderOf(phone), p.tag, routeSetOf(slices.Values(p.routes)))
}

// holderOf names who may use a phone's token. A dialog that began protected goes on so, or not at all.
func holderOf(f transport.Flow) string {
	phone := identity.PhoneAt(f.Remote.Addr()).String()
	if secure(f) {
		phone += " secure"
	}
	return phone
}

// entryFor returns the Record-Route entry by which the far end of a hop reaches this node.
func (n *node) entryFor(h hop, token string) string {
	params := ";lr>"
	if h.flow.Reliable() && n.routes.Listens(h.flow) {
		params = ";transport=" + h.flow.Protocol.String() + params
	}
	return "<sip:" + token + "@" + string(n.routes.Advertised(h.flow).AppendTo(make([]byte, 0, 32))) + params
}

// recordRouteToCaller swaps the core's token for the caller's in a response, and returns the peer.
func (s *shard) recordRouteToCaller(res *message.Message, coreToken string, caller transport.Flow, from hop) peer {
	entries := slices.Collect(res.Values(message.RecordRoute))
	own := slices.IndexFunc(entries, func(entry string) bool { return strings.Contains(entry, coreToken) })
	if own < 0 { // dropped on the way; the phone can reach the core only through this node
		own, entries = len(entries), append(entries, "")
	}
	beyond := slices.Clone(entries[:own])
	slices.Reverse(beyond)
	p := peerOf(res, res.ToTag, beyond, from)
	entries[own] = s.entryFor(hop{flow: caller}, s.tokenToCore(res.CallID, caller, p))
	res.Set(message.RecordRoute, entries...)
	return p
}

// openRoute takes this node's entry off an in-dialog request, and checks its token (RFC 3261 16.4).
func (s *shard) openRoute(req *message.Message, from transport.Flow) (routetoken.Token, error) {
	own, _ := message.ParseURI(req.URI)
	if own.User != "" && own.Params.Has("lr") && req.Has(message.Route) && s.isSelf(own) {
		// A strict router came before: the real Request-URI is the last Route.
		routes := slices.Collect(req.Values(message.Route))
		req.URI = message.ParseAddress(routes[len(routes)-1]).URI
		if _, ok := message.ParseURI(req.URI); !ok {
			return routetoken.Token{}, routetoken.ErrInvalid
		}
		req.Set(message.Route, routes[:len(routes)-1]...)
	} else {
		own = message.URIOf(req.First(message.Route))
		if req.Pop(message.Route); own.User == "" && s.isSelf(own) { // the sender's outbound proxy setting
			own = message.URIOf(req.First(message.Route))
			req.Pop(message.Route)
		}
	}
	if from.Side == transport.Core {
		return s.signer.Open(own.User, req.CallID)
	}
	return s.signer.Open(own.User, req.CallID, holderOf(from), req.ToTag, routeSetOf(req.Values(message.Route)))
}

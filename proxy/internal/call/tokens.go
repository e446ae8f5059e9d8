package call

import (
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/settings"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// tokens writes and reads the node's Record-Route entry. There is one, rewritten in the response
// (RFC 3261 16.7 step 8). The core's holds a token that leads to the phone.
// The phone's holds one that is good for its own address and one peer only.
type tokens struct {
	signer   *routetoken.Signer
	network  *wire.Network
	settings *settings.Live
}

// peer is the core's end of a dialog, as a phone must address it.
type peer struct {
	tag     string
	routes  []string // the route set beyond this node
	target  routetoken.Target
	contact string    // the URI of target
	hop     relay.Hop // by which the dialog began
}

// peerOf reads the request with which the core forms a dialog.
func peerOf(req *message.Message, by relay.Hop) peer {
	return peer{req.FromTag, slices.Collect(req.Values(message.RecordRoute)), targetOf(req), contactURI(req), by}
}

func createsDialogs(method message.Method) bool {
	return method == message.INVITE || method == message.SUBSCRIBE || method == message.REFER
}

func refreshesTarget(method message.Method) bool {
	return createsDialogs(method) || method == message.UPDATE || method == message.NOTIFY
}

func refreshesSession(method message.Method) bool {
	return method == message.INVITE || method == message.UPDATE
}

func formsDialog(res *message.Message) bool {
	return res.Status < 300 && res.ToTag != "" && createsDialogs(res.Method)
}

// canonical keeps the parts of a URI that decide where a request ends up.
// Phones may rewrite the rest, such as the order of parameters.
func canonical(uri message.URI) string {
	host := strings.ToLower(uri.Host)
	if strings.Contains(host, ":") {
		if addr, ok := uri.AddrPort(); ok && addr.Addr().Is6() {
			host = addr.Addr().String()
		}
	}
	if uri.Port == 0 {
		uri.Port = message.DefaultPort
	}
	port := strconv.AppendUint(make([]byte, 0, 5), uint64(uri.Port), 10)
	return uri.Subscriber() + "@" + host + ":" + string(port) + " " + strings.ToLower(diversions(uri.Params)) + " "
}

// diversions returns the values that a later proxy, however lax, might take for another host.
func diversions(params message.Params) (all string) {
	seen := false
	for name, value := range params.All() {
		if !strings.EqualFold(name, "maddr") && !strings.Contains(name, "%") && !strings.Contains(name+value, "@") {
			continue
		}
		if seen || !strings.EqualFold(name, "maddr") {
			all += ";" + name + "="
		}
		all, seen = all+value, true
	}
	return all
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

func (t tokens) toPhone(callID string, phone relay.Hop) string {
	return t.signer.Sign(routetoken.Token{Flow: phone.Flow, Pinned: phone.Pinned, Private: phone.Private}, callID)
}

func (t tokens) toCore(callID string, phone transport.Flow, p peer) string {
	token := routetoken.Token{Flow: p.hop.Flow, Pinned: p.hop.Pinned, Private: p.hop.Private, Target: p.target}
	return t.signer.Sign(token, callID, holderOf(phone), p.tag, routeSetOf(slices.Values(p.routes)))
}

// holderOf names who may use a phone's token. A dialog that began protected goes on so, or not at all.
func holderOf(f transport.Flow) string {
	return holderAt(identity.PhoneAt(f.Remote.Addr()), wire.Secure(f))
}

func holderAt(phone identity.Phone, secure bool) string {
	if secure {
		return phone.String() + " secure"
	}
	return phone.String()
}

// swapForCaller puts the calling phone's token in place of the core's in a response, and returns the peer. coreToken may be empty.
func (t tokens) swapForCaller(res *message.Message, coreToken string, caller transport.Flow, from relay.Hop) peer {
	entries := slices.Collect(res.Values(message.RecordRoute))
	own := slices.IndexFunc(entries, func(entry string) bool { return coreToken != "" && strings.Contains(entry, coreToken) })
	if own < 0 {
		own = slices.IndexFunc(entries, func(entry string) bool {
			token, err := t.signer.Open(message.URIOf(entry).User, res.CallID)
			return err == nil && token.Flow.Remote == caller.Remote
		})
	}
	if own < 0 { // dropped on the way; the phone can reach the core only through this node
		own, entries = len(entries), append(entries, "")
	}
	beyond := slices.Clone(entries[:own])
	slices.Reverse(beyond)
	p := peer{res.ToTag, beyond, targetOf(res), contactURI(res), from}
	entries[own] = t.network.Entry(caller, t.toCore(res.CallID, caller, p))
	res.Set(message.RecordRoute, entries...)
	return p
}

// rebuildForCore writes the Record-Route of a called phone's response afresh: the phone has no say in the core's route set.
func (t tokens) rebuildForCore(res *message.Message, caller transport.Flow, phone relay.Hop, routes []string, emergency bool) {
	own := t.marked(t.network.Entry(caller, t.toPhone(res.CallID, phone)), emergency)
	res.Set(message.RecordRoute, append([]string{own}, routes...)...)
}

// echoedRoutes returns the core's entries in a called phone's response, if the node's own shows that they are as it sent them.
func (t tokens) echoedRoutes(res *message.Message, phone transport.Flow) []string {
	entries := slices.Collect(res.Values(message.RecordRoute))
	if len(entries) == 0 {
		return nil
	}
	_, err := t.signer.Open(message.URIOf(entries[0]).User, res.CallID, holderOf(phone), res.FromTag, routeSetOf(slices.Values(entries[1:])))
	if err != nil {
		return nil
	}
	return entries[1:]
}

// take removes this node's entry from an in-dialog request, and returns its token (RFC 3261 16.4).
func (t tokens) take(req *message.Message) string {
	own, _ := message.ParseURI(req.URI)
	if own.User != "" && own.Params.Has("lr") && req.Has(message.Route) && t.isSelf(own) {
		// A strict router came before: the real Request-URI is the last Route.
		routes := slices.Collect(req.Values(message.Route))
		if len(routes) == 0 {
			return ""
		}
		req.URI = message.ParseAddress(routes[len(routes)-1]).URI
		if _, ok := message.ParseURI(req.URI); !ok {
			return ""
		}
		req.Set(message.Route, routes[:len(routes)-1]...)
		return own.User
	}
	own = message.URIOf(req.First(message.Route))
	req.Pop(message.Route)
	if own.User == "" && t.isSelf(own) { // the sender's outbound proxy setting
		own = message.URIOf(req.First(message.Route))
		req.Pop(message.Route)
	}
	return own.User
}

// open checks the token of a request from the core, or with a holder that of one from a phone.
func (t tokens) open(text string, req *message.Message, holder string) (routetoken.Token, error) {
	if holder == "" {
		return t.signer.Open(text, req.CallID)
	}
	return t.signer.Open(text, req.CallID, holder, req.ToTag, routeSetOf(req.Values(message.Route)))
}

func (t tokens) isSelf(uri message.URI) bool { return t.network.Names(uri, t.settings.Load().Domain()) }

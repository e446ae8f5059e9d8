package sim

import (
	"net/netip"
	"slices"
	"strings"
)

// Rule 4: the node is no open relay, and leaves alone what is not its own.

// inspectDeparture sees each message that a node sends, whether or not it arrives. e is nil for the node's own.
func (w *world) inspectDeparture(m *sip, to netip.AddrPort, e *exchange) {
	if !m.wellFormed() {
		w.broke(messageMalformed, m.callID, "%q", m.text)
		return
	}
	aimedElsewhere := strings.Contains(m.uri, bystander) || slices.ContainsFunc(m.list("Route"), func(route string) bool { return strings.Contains(route, bystander) })
	if to.Addr().String() == bystander || m.isRequest() && aimedElsewhere {
		w.broke(relayedOpenly, m.callID, "%s is on its way to the bystander", m.method)
	}
	if strings.Contains(m.text, secretKey) {
		w.broke(keysLeaked, m.callID, "in %s", m.label())
	}
	if e == nil || m.method == "ACK" || m.method == "CANCEL" {
		return
	}
	if m.isRequest() && e.forbidden {
		w.broke(relayedOpenly, m.callID, "%s of %s went to %s", m.method, e.sender.name, to)
	}
	original := e.originalOf(m)
	if original != nil && (m.body != original.body || !slices.Contains(m.lines, foreignField) || m.get("Content-Type") != original.get("Content-Type")) {
		w.broke(messageAltered, m.callID, "%q became %q", original.text, m.text)
	}
}

// originalOf returns the message that a node is passing on, or nil if it is the node's own.
func (e *exchange) originalOf(m *sip) *sip {
	if m.isRequest() {
		return e.request
	}
	// The node writes failures of its own, which can look like a peer's.
	if m.status >= 300 || m.status == 100 {
		return nil
	}
	for _, d := range e.deliveries {
		for _, response := range d.responses {
			if response.status == m.status && response.toTag == m.toTag && (len(e.deliveries) == 1 || e.leg == nil) {
				return response
			}
		}
	}
	return nil
}

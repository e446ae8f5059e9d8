package proxy

import (
	"strings"

	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/transport"
)

// screen removes what must not cross the edge of the trust domain (RFC 3325,
// RFC 7315). Every forwarded request and response passes through it.
func screen(m *message.Message, from transport.Side) {
	m.Remove(message.PChargingVector, message.PChargingFunctionAddresses)
	if from == transport.Core {
		if hasPrivacy(m, "id") {
			m.Remove(message.PAssertedIdentity)
		}
		return
	}
	m.Remove(message.PAssertedIdentity, message.PPreferredIdentity, message.ResourcePriority)
	// A search of the text, not of the parameters: odd quoting must not hide it.
	m.RemoveValues(message.PAccessNetworkInfo, func(v string) bool {
		return strings.Contains(strings.ToLower(v), "network-provided")
	})
	// Security agreement is with this hop alone; further on it would earn a 420.
	m.Remove(message.SecurityClient, message.SecurityVerify)
	for _, h := range [...]message.Header{message.Require, message.ProxyRequire} {
		m.RemoveValues(h, func(tag string) bool { return strings.EqualFold(tag, "sec-agree") })
	}
}

func hasPrivacy(m *message.Message, kind string) bool {
	for value := range m.Values(message.Privacy) {
		if message.Params(value).Has(kind) {
			return true
		}
	}
	return false
}

package proxy

import (
	"strings"

	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// psapCallback is the Priority that anyone can forge (RFC 7090).
const psapCallback = "psap-callback"

// screen removes what must not cross the edge of the trust domain (RFC 3325,
// RFC 7315). Every forwarded request and response passes through it.
func (s *settings) screen(m *message.Message, from transport.Flow) {
	if from.Side == transport.Core {
		m.Remove(message.PChargingVector, message.PChargingFunctionAddresses, message.PServedUser, message.SecurityServer)
		if hasPrivacy(m, "id") || hasPrivacy(m, "header") {
			m.Remove(message.PAssertedIdentity)
		}
		secagree.RemoveKeys(m)
		return
	}
	m.Remove(
		message.PChargingVector, message.PChargingFunctionAddresses, message.PAssertedIdentity, message.PPreferredIdentity,
		message.PAssertedService, message.PServedUser, message.PVisitedNetworkID, message.Path, message.ResourcePriority,
		// Security agreement is with this hop alone; further on it would earn a 420.
		message.SecurityClient, message.SecurityVerify,
	)
	for _, h := range [...]message.Header{message.Require, message.ProxyRequire} {
		m.RemoveValues(h, func(tag string) bool { return strings.EqualFold(tag, "sec-agree") })
	}
	removeMentions(m, message.PAccessNetworkInfo, "network-provided")
	removeMentions(m, message.Priority, psapCallback)
	if m.Has(message.PPrivateNetworkIndication) && !s.isPrivate(m, from) {
		m.Remove(message.PPrivateNetworkIndication)
	}
}

// removeMentions searches the text, not the parameters: odd quoting must not hide the word.
func removeMentions(m *message.Message, h message.Header, word string) {
	m.RemoveValues(h, func(value string) bool { return mentions(value, word) })
}

// mentions finds a lower-case word in any case.
func mentions(text, word string) bool {
	for i := 0; i+len(word) <= len(text); i++ {
		if text[i]|0x20 == word[0] && strings.EqualFold(text[i:i+len(word)], word) {
			return true
		}
	}
	return false
}

// isPrivate reports whether a request is private network traffic (RFC 7316).
func (s *settings) isPrivate(m *message.Message, from transport.Flow) bool {
	return m.Has(message.PPrivateNetworkIndication) && s.config.Access.PrivateNetworks.Contains(from.Remote.Addr())
}

func hasPrivacy(m *message.Message, kind string) bool {
	for value := range m.Values(message.Privacy) {
		if message.Params(value).Has(kind) {
			return true
		}
	}
	return false
}

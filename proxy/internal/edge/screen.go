package edge

import (
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// PSAPCallback is the Priority that anyone can forge (RFC 7090).
const PSAPCallback = "psap-callback"

// Screen removes what must not cross the edge of the trust domain (RFC 3325,
// RFC 7315). Every forwarded request and response passes through it.
func (r *Rules) Screen(m *message.Message, from transport.Flow) {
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
		m.RemoveValues(h, func(tag string) bool {
			return strings.EqualFold(tag, "sec-agree") || strings.EqualFold(tag, "resource-priority")
		})
	}
	m.RemoveMentions(message.PAccessNetworkInfo, "network-provided")
	m.RemoveMentions(message.Priority, PSAPCallback)
	if m.Has(message.PPrivateNetworkIndication) && !r.Settings.Load().IsPrivate(m, from) {
		m.Remove(message.PPrivateNetworkIndication)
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

// AsksForPrivacy reports whether the sender of a request wants its identity withheld (RFC 3323).
func AsksForPrivacy(req *message.Message) bool {
	return hasPrivacy(req, "id") || hasPrivacy(req, "header") || hasPrivacy(req, "user")
}

// Withhold takes the caller's identity and location out of a message for a PSAP.
func Withhold(m *message.Message) {
	m.Remove(message.PAssertedIdentity, message.PAccessNetworkInfo, message.PLastAccessNetworkInfo, message.CellularNetworkInfo,
		message.PVisitedNetworkID, message.Geolocation, message.GeolocationRouting)
	m.RemoveValues(message.CallInfo, isCrashData)
	if contact := m.First(message.Contact); contact != "" {
		if user := message.URIOf(contact).User; identity.Digits(strings.TrimPrefix(user, "+"), 5, 15) { // an IMSI or a number
			contact = strings.Replace(contact, user+"@", "", 1)
		}
		m.Set(message.Contact, message.Without(contact, "+sip.instance"))
	}
	if m.IsRequest() { // a dialog is known by its tags alone (RFC 3261 12.2.1.1)
		m.Set(message.From, `"Anonymous" <sip:anonymous@anonymous.invalid>;tag=`+m.FromTag)
	}
	for _, kind := range [...]string{"application/pidf+xml", "application/emergencycalldata.ecall.msd", "application/emergencycalldata.veds+xml"} {
		m.RemoveParts(kind)
	}
}

// isCrashData reports whether a value of Call-Info names a vehicle's data, which holds its position (RFC 8147, RFC 8148).
func isCrashData(value string) bool {
	purpose := message.ParseAddress(value).Params.Get("purpose")
	return strings.EqualFold(purpose, "EmergencyCallData.eCall.MSD") || strings.EqualFold(purpose, "EmergencyCallData.VEDS")
}

package emergency

import (
	"bytes"
	"encoding/xml"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// ContentType is that of the body in TS 24.229 7.6.
const ContentType = "application/3gpp-ims+xml"

// Action tells a phone what to try next.
type Action string

// The actions.
const (
	NoAction               Action = ""
	EmergencyRegistration  Action = "emergency-registration"
	AnonymousEmergencyCall Action = "anonymous-emergencycall"
)

// AlternativeService returns the body of a refusal. There is no white space
// between its elements: Android reads the root's first child node only.
func AlternativeService(reason string, action Action) []byte {
	b := bytes.NewBufferString(xml.Header + `<ims-3gpp version="1"><alternative-service><type>emergency</type><reason>`)
	_ = xml.EscapeText(b, []byte(reason)) // a bytes.Buffer does not fail
	b.WriteString("</reason>")
	if action != NoAction {
		b.WriteString("<action>" + string(action) + "</action>")
	}
	b.WriteString("</alternative-service></ims-3gpp>")
	return b.Bytes()
}

// NoCentre is the reason for a 380 when no next hop takes the request.
const NoCentre = "no emergency centre can be reached"

// FailsOver reports whether an E-CSCF's final response only means that it cannot take the request.
// A 482 says that it has had the request by another way.
func FailsOver(status message.Status) bool {
	class := status / 100
	return class == 3 || class == 5 || status == message.RequestTimeout || status == message.TemporarilyUnavailable || status == message.LoopDetected
}

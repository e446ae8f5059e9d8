// Package media follows the SDP offers and answers of a dialog, and turns each
// agreement into the media components of Rx. It only reads: bodies are
// forwarded as they came, and one that cannot be read costs the bearer alone.
package media

import "github.com/pcscf/pcscf/internal/sip/message"

// SDP returns the session description in a message, or nil.
func SDP(m *message.Message) []byte {
	for part := range m.Parts {
		// RFC 3959: an early session is no part of the dialog's own offer and answer.
		if part.Type == "application/sdp" && part.Disposition != "early-session" {
			return part.Body
		}
	}
	return nil
}

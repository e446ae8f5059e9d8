package sos

import (
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// badLocation is the status of RFC 6442 4.3.
const badLocation message.Status = 424

// reference is the value of Geolocation that the node has added to a request.
type reference struct {
	value   string // empty if there is none
	refused bool
}

// retries takes a hop's refusal. One of the location may be about the node's own, which the phone
// could not mend (RFC 6442 4.1). That hop then gets the request again without it.
func (f *reference) retries(r *relay.Relay, status message.Status, from relay.Hop) bool {
	if status != badLocation || f.value == "" || f.refused {
		return false
	}
	f.refused = true
	r.TryAgain(from)
	return true
}

func (f *reference) outbound(req *message.Message) {
	if f.refused {
		req.RemoveValues(message.Geolocation, func(value string) bool { return value == f.value })
	}
	if f.refused && !req.Has(message.Geolocation) {
		req.Remove(message.GeolocationRouting)
	}
}

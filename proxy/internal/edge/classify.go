package edge

import (
	"iter"
	"strings"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Rate implements shard.Rules.
func (r *Rules) Rate(from transport.Flow) int {
	if s := r.Settings.Load(); s.Limited(from) {
		return s.Config.Limits.SourceRate
	}
	return 0
}

// Classify ranks a message without parsing it. It reads the same fields as the
// choice of procedure, by the same functions, so that no message has another's allowance.
func (r *Rules) Classify(from transport.Flow, head []byte) overload.Class {
	g, c := message.GlanceAt(head), r.Settings.Load().Config
	switch {
	case g.Method == "" || g.Method == message.ACK || g.Method == message.CANCEL:
		return overload.Dialog
	case g.Method == message.REGISTER && from.Side == transport.Access:
		for contact := range message.GlanceValues(head, message.Contact) {
			if emergency.IsSOS(contact) {
				return overload.EmergencyRegister
			}
		}
		return overload.Register
	case g.InDialog:
		return overload.Dialog
	case from.Side == transport.Core:
		locator, terminating := LocatorIn(message.GlanceValues(head, message.Route))
		if terminating && !locator.Emergency && !r.FromPSAP(message.GlanceValues(head, message.Priority), from) {
			return overload.Ordinary
		}
		return overload.Emergency
	case g.Method != message.INVITE && g.Method != message.MESSAGE:
		return overload.Ordinary
	}
	if service, _ := c.Emergency.Numbers.Detect(g.URI); service != "" || c.HomePolicy().ServiceSomewhere(g.URI) != "" || g.Method == message.INVITE && r.Referred(from, g.URI) {
		return overload.Emergency
	}
	return overload.Ordinary
}

// LocatorIn finds the registration whose Path a request follows.
func LocatorIn(routes iter.Seq[string]) (registry.Locator, bool) {
	for route := range routes {
		if locator, ok := registry.ParseLocator(message.URIOf(route).User); ok {
			return locator, true
		}
	}
	return registry.Locator{}, false
}

// FromPSAP reports whether a request along a Path is a callback. Any subscriber's
// request comes by way of the trusted core, so that is not enough.
func (r *Rules) FromPSAP(priorities iter.Seq[string], from transport.Flow) bool {
	for priority := range priorities {
		if strings.EqualFold(priority, PSAPCallback) {
			return r.Settings.Load().Config.Core.PSAPSources.Contains(from.Remote.Addr())
		}
	}
	return false
}

// Unreadable implements shard.Rules.
func (r *Rules) Unreadable(from transport.Flow, cause error) { r.Count(from, Garbage, cause.Error()) }

// Unprotected implements shard.Rules.
func (r *Rules) Unprotected(from transport.Flow) {
	r.Count(from, Unprotected, "no security association has these ports")
}

// TurnedAway implements shard.Rules.
func (r *Rules) TurnedAway(req *message.Message, from transport.Flow) {
	r.Records.Refused(req, from, message.ServiceUnavailable, "limits.source_rate was reached")
}

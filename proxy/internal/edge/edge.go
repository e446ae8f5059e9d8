// Package edge is the border of the trust domain: which requests are let in, how
// the others are refused, and which headers may cross.
package edge

import (
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ops/logging"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/settings"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// Reason is why a message reached no procedure, as the metrics name it.
type Reason string

// The reasons.
const (
	Garbage       Reason = "garbage"
	Malformed     Reason = "malformed"
	Stray         Reason = "stray"
	TooManyHops   Reason = "too_many_hops"
	NotEmergency  Reason = "not_emergency"
	Unregistered  Reason = "unregistered"
	Unprotected   Reason = "unprotected"
	Untrusted     Reason = "untrusted"
	OutsideDialog Reason = "outside_dialog"
	Overloaded    Reason = "overload"
)

// Rules are the part of the edge that any goroutine may use. They implement shard.Rules.
type Rules struct {
	Settings *settings.Live
	Records  *record.Keeper
	Metrics  *metrics.Set
	Log      *logging.Log
	// Path is this node's entry for a phone that has none of its own. It is the
	// same on every flow, for a phone compares it with the sender of a later 380.
	Path string
	// Referred reports whether a PSAP has lately told a phone to call a URI.
	Referred func(from transport.Flow, uri string) bool
}

// Count accounts for a message that is refused or dropped.
func (r *Rules) Count(from transport.Flow, reason Reason, cause string) {
	r.Metrics.Refusals.WithLabelValues(from.Side.String(), string(reason)).Inc()
	if reason != Stray { // late responses and ACKs are part of normal life
		r.Log.Warn("message refused", "side", from.Side.String(), "source", from.Remote, "reason", string(reason), "cause", cause)
	}
}

// NoteRepair accounts for a message that is used though the parser has had to mend it.
func (r *Rules) NoteRepair(m *message.Message, from transport.Flow) {
	if m.Flaw != "" {
		r.Repaired(m, from, m.Flaw)
	}
}

// Repaired accounts for a message that is used though it was not as it should be.
func (r *Rules) Repaired(m *message.Message, from transport.Flow, cause string) {
	r.Metrics.Repairs.Inc()
	r.Log.Warn("a message is repaired", "source", from.Remote, "call_id", record.Bounded(m.CallID), "cause", cause)
}

// Gate lets requests onto one shard.
type Gate struct {
	Rules     *Rules
	Shard     *shard.Shard
	Forwarder *relay.Forwarder
}

// Admit starts the transaction of a request, or refuses it and returns nil if the node is too full for its class.
func (g *Gate) Admit(req *message.Message, from transport.Flow, class overload.Class) *relay.Relay {
	rules := g.Rules
	limits := &rules.Settings.Load().Config.Limits
	if cause := g.Shard.NoRoom(req.Method, class, shard.Limits{Transactions: limits.Transactions, Calls: limits.Calls}); cause != "" {
		rules.Metrics.Shed.WithLabelValues(class.String(), string(cause)).Inc()
		rules.Count(from, Overloaded, string(cause))
		g.Shard.Transactions.Answer(req, from, message.ServiceUnavailable, func(res *message.Message) { shard.RetryLater(res, from, class) })
		rules.Records.Refused(req, from, message.ServiceUnavailable, "the node is full")
		return nil
	}
	rules.NoteRepair(req, from)
	return g.Forwarder.Start(req, from, class)
}

// Refuse answers without keeping state, so a flood of bad requests holds no memory.
func (g *Gate) Refuse(req *message.Message, from transport.Flow, status message.Status, reason Reason, cause string) {
	if req.Method == message.ACK {
		g.Rules.Count(from, Stray, cause)
		return
	}
	g.Rules.Count(from, reason, cause)
	g.Shard.Transactions.Answer(req, from, status, func(res *message.Message) { res.Because(cause) })
	g.Rules.Records.Refused(req, from, status, cause)
}

// RefuseOrdinary refuses a request that only a home network could serve.
func (g *Gate) RefuseOrdinary(req *message.Message, from transport.Flow) {
	if req.Flaw != "" {
		g.Refuse(req, from, message.BadRequest, Malformed, req.Flaw)
	} else {
		g.Refuse(req, from, message.Forbidden, NotEmergency, "emergency requests only")
	}
}

// AddChargingVector marks a request that enters the network (RFC 7315 4.6).
func (g *Gate) AddChargingVector(req *message.Message) {
	tags := g.Shard.Transactions
	req.Add(message.PChargingVector, "icid-value="+tags.NewTag()+tags.NewTag()+";orig-ioi="+g.Rules.Settings.Load().Domain())
}

// AddPriority marks an emergency request for the core, if the operator's network goes by that (RFC 7135).
func (g *Gate) AddPriority(req *message.Message) {
	if priority := g.Rules.Settings.Load().Config.Emergency.ResourcePriority; priority != "" {
		req.Add(message.ResourcePriority, string(priority))
	}
}

// AlternativeService completes a 380 so that a phone believes it (TS 24.229 5.1.6.8.3).
func AlternativeService(res *message.Message, path string, service emergency.Service, reason string, action emergency.Action) *message.Message {
	res.Add(message.PAssertedIdentity, path)
	if service != "" {
		res.Add(message.Contact, "<"+service.URN()+">")
	}
	res.SetBody(emergency.ContentType, emergency.AlternativeService(reason, action))
	return res
}

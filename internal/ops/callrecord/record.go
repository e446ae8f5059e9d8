// Package callrecord keeps a record of every emergency attempt: as JSON lines
// in a destination of their own, and the latest in memory. They hold personal data.
package callrecord

import (
	"net/netip"
	"slices"
	"time"
)

// Version is that of the format. docs/records.md describes it.
const Version = 1

// Event says at which step of an attempt a line was written. Each line repeats all that is known.
type Event string

// The events, in their order.
const (
	Start      Event = "start"
	Identified Event = "identified"
	Answer     Event = "answer"
	End        Event = "end"
)

// Outcome is what became of an attempt, as the metrics name it too.
type Outcome string

// The outcomes.
const (
	Answered   Outcome = "answered"
	Cancelled  Outcome = "cancelled"
	Rejected   Outcome = "rejected" // by the far end
	Refused    Outcome = "refused"  // by policy, or as malformed
	Redirected Outcome = "redirected"
	NoECSCF    Outcome = "no_ecscf"
	Overload   Outcome = "overload"
	// Interrupted: the node ended it, since it was stopping or the phone had too many.
	Interrupted Outcome = "interrupted"
	// Unknown is given to an attempt whose lines stop short: its node died. It is never written.
	Unknown Outcome = "unknown"
)

// Outcomes are those that are written.
var Outcomes = []string{string(Answered), string(Cancelled), string(Rejected), string(Refused), string(Redirected), string(NoECSCF), string(Overload), string(Interrupted)}

// Fact is a value, and where it came from: pcrf, registration, network, core or phone.
type Fact struct {
	Value  string `json:"value"`
	Source string `json:"source"`
}

// PassedOver is a PSAP that should have had a call, and did not take it.
type PassedOver struct {
	PSAP  string `json:"psap"`
	Cause string `json:"cause"`
}

// Record is one attempt. It keeps no part of a message alive.
type Record struct {
	Version int    `json:"v"`
	Event   Event  `json:"event"`
	ID      string `json:"id"`
	Node    string `json:"node"`

	Started  time.Time `json:"started"`
	Answered time.Time `json:"answered,omitzero"`
	Ended    time.Time `json:"ended,omitzero"`

	CallID    string         `json:"call_id"`
	Method    string         `json:"method"`
	Service   string         `json:"service"`
	Dialled   string         `json:"dialled,omitempty"`
	Address   netip.AddrPort `json:"address"`
	Transport string         `json:"transport"`
	Claimed   string         `json:"claimed,omitempty"`
	// ClaimedIMSI is what the phone gave in a REGISTER a moment before, if the network names no IMSI.
	ClaimedIMSI string `json:"claimed_imsi,omitempty"`

	Path     string `json:"path"`
	IMSI     Fact   `json:"imsi,omitzero"`
	NAI      Fact   `json:"nai,omitzero"`
	IMEI     Fact   `json:"imei,omitzero"`
	MSISDN   Fact   `json:"msisdn,omitzero"`
	Callback string `json:"callback,omitempty"`
	// CallbackUntil is when that identity expires, unless a later call renews it. It is set at the end.
	CallbackUntil time.Time `json:"callback_until,omitzero"`
	Cell          Fact      `json:"cell,omitzero"`
	Position      string    `json:"position,omitempty"`
	// PositionDoubt is set if the network's cell contradicts the position.
	PositionDoubt string `json:"position_doubt,omitempty"`

	NextHop    string       `json:"next_hop,omitempty"`
	Routing    string       `json:"routing,omitempty"`
	PassedOver []PassedOver `json:"passed_over,omitempty"`

	Outcome Outcome `json:"outcome,omitempty"`
	Status  int     `json:"status,omitempty"`
	Cause   string  `json:"cause,omitempty"`

	// Steps are written from the answer on.
	Steps []Step `json:"steps,omitempty"`
}

// Failed reports whether the caller is known not to have been answered, or may not have been.
func (r *Record) Failed() bool { return r.Outcome != Answered && r.Outcome != "" }

func (e Event) rank() int { return slices.Index([]Event{Start, Identified, Answer, End}, e) }

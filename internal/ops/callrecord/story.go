package callrecord

import (
	"net/netip"
	"slices"
	"time"
)

// StepKind says which way a step went.
type StepKind string

// The kinds.
const (
	Sent     StepKind = "sent"
	Received StepKind = "received"
	// Fault is no message: the peer was silent, or could not be reached.
	Fault StepKind = "fault"
)

// Policy is the Peer of the steps with a PCRF or a PCF.
const Policy = "policy"

// Step is one exchange of an attempt with a next hop, or with the policy function.
type Step struct {
	MS     int      `json:"ms"` // since the attempt began
	Kind   StepKind `json:"kind"`
	Peer   string   `json:"peer"`
	Text   string   `json:"text,omitempty"`
	Status int      `json:"status,omitempty"`
}

// Note adds a step, unless it repeats the last or the story is full. The record may be nil.
func (r *Record) Note(s Step) {
	const usual, most = 6, 32
	if r == nil || len(r.Steps) >= most {
		return
	}
	if r.Steps == nil {
		r.Steps = make([]Step, 0, usual)
	} else if last := r.Steps[len(r.Steps)-1]; s == (Step{0, last.Kind, last.Peer, last.Text, last.Status}) {
		return
	}
	s.MS = int(time.Since(r.Started).Milliseconds())
	r.Steps = append(r.Steps, s)
}

// calledBack is the event of a Callback's line. That has no id, so that no reader takes it for an attempt.
const calledBack Event = "callback"

// Callback is one request from the core for an emergency caller.
type Callback struct {
	Version int       `json:"v"`
	Event   Event     `json:"event"`
	Node    string    `json:"node"`
	Started time.Time `json:"started"`
	CallID  string    `json:"call_id"`
	Method  string    `json:"method"`

	From   netip.Addr `json:"from"`
	Called string     `json:"called"`
	// Identity is the caller's number or temporary identity, if the node found the caller.
	Identity string `json:"identity,omitempty"`

	Outcome string `json:"outcome"` // as the metrics name it
	Status  int    `json:"status"`
}

// isFor reports whether a callback was meant for an attempt's caller.
func (c *Callback) isFor(r *Record) bool {
	return !c.Started.Before(r.Started) && slices.ContainsFunc([]string{userOf(r.Callback), r.MSISDN.Value}, func(identity string) bool {
		return identity != "" && (userOf(c.Identity) == identity || ParseWho(c.Called).isNumberOrUser(identity))
	})
}

// CallbacksFor returns those of a listing that were meant for an attempt's caller.
func (l Listing) CallbacksFor(r *Record) []Callback {
	return slices.DeleteFunc(append([]Callback{}, l.Callbacks...), func(c Callback) bool { return !c.isFor(r) })
}

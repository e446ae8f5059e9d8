// Package policy is what a call or a registration asks of the network's policy
// function: who holds an address, where the phone is, and bearers for its media.
// Its callers do not know whether that is a PCRF or a PCF.
package policy

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/rx"
)

// Function is the policy function. Only Ready and Shutdown wait. Callbacks run on any goroutine, and must not block.
type Function interface {
	// Open asks who holds an address.
	Open(Request) Session
	// Resume takes over a session that another node opened. With the zero Handle, the first Authorise opens one.
	Resume(Handle, Request) Session
	// End ends such a session without taking it over.
	End(Handle)
	Status() Status
	// Ready waits until each peer has been tried once.
	Ready(context.Context)
	// Shutdown leaves the sessions that are still open to the other nodes.
	Shutdown(context.Context)
}

// Session is one AF session. Close or Leave must follow, whatever its answer was.
type Session interface {
	// Authorise asks for bearers. forked adds to what was asked before; otherwise it takes its place.
	Authorise(media []Media, forked bool)
	// Pending reports whether any of that has yet to be answered.
	Pending() bool
	// Handle is zero unless the session was accepted.
	Handle() Handle
	Close()
	// Leave forgets the session without ending it.
	Leave()
}

// Media is one m-line. Rx and N5 describe it alike (TS 29.214 5.3.16, TS 29.514 5.6.2.7).
type Media = rx.MediaComponent

// Audio is the type of a voice line.
const Audio = rx.Audio

// Handle names a session to another node. It is stored.
type Handle struct {
	SessionID string `json:"session_id"`
	Host      string `json:"host"`
	Realm     string `json:"realm"`
	State     uint32 `json:"state,omitempty"`
	Class     string `json:"class,omitempty"`
	// Key is that of an N5 session's notifications. Its SessionID is its URI.
	Key string `json:"key,omitempty"`
}

// IsN5 reports whether the session is at a PCF.
func (h Handle) IsN5() bool { return h.Key != "" }

// Is reports whether two handles name one session, whatever each has heard of it.
func (h Handle) Is(o Handle) bool { return h.SessionID == o.SessionID && h.Key == o.Key }

// Request opens a session.
type Request struct {
	Address netip.Addr
	// Service is the emergency service without "urn:service:", or empty for an ordinary session.
	Service  string
	Priority int
	Locate   bool
	// FollowPLMN asks for the serving network.
	FollowPLMN bool
	// Deferrable gives way to calls when a peer falls behind.
	Deferrable bool
	Listener   Listener
}

// Listener hears what becomes of a session.
type Listener interface {
	// Answered is called once for a session that was opened, within the timeout.
	Answered(Answer)
	Heard(Event)
}

// Outcome is what became of the question.
type Outcome uint8

// The outcomes.
const (
	// Unanswered: no policy function could say, which may change.
	Unanswered Outcome = iota
	Accepted
	// Refused: the address is not in its charge, or it will not serve the request.
	Refused
)

// Answer says who holds an address. Any of it may be missing, even in one that was accepted.
type Answer struct {
	Outcome    Outcome
	Subscriber identity.Subscriber
	PLMN       identity.PLMN
	Err        error
}

// EventKind tells events apart.
type EventKind uint8

// The kinds of event.
const (
	// AnsweredLate: the session was accepted after all. It brings the Subscriber, and comes even after Close.
	AnsweredLate EventKind = iota + 1
	// RefusedLate: the session was refused after all.
	RefusedLate
	// Identified brings the Subscriber who held the address a moment ago, which need not be who held it at first.
	Identified
	// Reopened: the session has a new Handle, and no subscriber was named.
	Reopened
	// Located brings the Location.
	Located
	NotLocated
	// MediaRefused brings the Err.
	MediaRefused
	// BearerLost brings the Media.
	BearerLost
	// Aborted: the session has ended. That alone says nothing of the address.
	Aborted
	// Released: the phone's connection has ended, which frees its address. It brings the Subscriber
	// who had it, if that is known. It follows Aborted, unless it comes before the answer or after Close.
	Released
	// Interrupted: the session may be gone, and news of it may have been missed.
	Interrupted
)

// Event is news of a session.
type Event struct {
	Kind       EventKind
	Subscriber identity.Subscriber
	Location   string // as a P-Access-Network-Info value
	Media      []int  // the numbers of the lines concerned; none stands for all
	Err        error
	Age        time.Duration // of the question that Identified answers, or of the Location
}

// Status is a snapshot of the peers.
type Status struct {
	RxPeers, N5Peers       []Peer
	RxSessions, N5Sessions int
}

// Peer is a Diameter peer or a network function.
type Peer struct {
	Role, Name string
	Up         bool
	Since      time.Time
	Cause      string // why it is down
	// Asked is set if requests about phones go to it.
	Asked bool
}

// Up reports whether any peer takes such requests.
func (s Status) Up() bool {
	return slices.ContainsFunc(slices.Concat(s.RxPeers, s.N5Peers), func(p Peer) bool { return p.Up && p.Asked })
}

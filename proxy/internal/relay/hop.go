package relay

import (
	"math"
	"net/netip"
	"time"

	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const (
	// Patience is how long a hop may stay silent before the next is tried.
	Patience = 2 * time.Second
	// pagingTime is how long a phone may take to wake.
	pagingTime = 12 * time.Second
	// UntilFailure is the patience with a hop whose silence is no reason for a second copy of the request.
	UntilFailure time.Duration = math.MaxInt64
)

// Hop is one place to send a request.
type Hop struct {
	Flow    transport.Flow
	Pinned  bool // its protocol holds whatever the size of the request
	Private bool // the sender is withheld from it
	// Disabled is set if it is out of service, and so the last to try.
	Disabled bool
	// Guess is set if it may lead to another client, which lacks the dialog.
	Guess bool
	// URI, if set, replaces the Request-URI.
	URI string
	// Patience, if set, replaces the constant of that name.
	Patience time.Duration

	// Nil for a phone, and within a dialog.
	Target *Target
	Health *nexthop.Hop

	// Reconnected is set for a response that a phone has sent on a new connection (RFC 3261 18.2.2). It is the far end of that.
	Reconnected netip.AddrPort

	again bool // its second try has been queued, or this is it
}

// Answering returns the hop with the connection that has brought its response.
func (h Hop) Answering() Hop {
	if h.Reconnected.IsValid() {
		h.Flow.Remote, h.Flow.Listens = h.Reconnected, h.Flow.Listener().Port()
	}
	return h
}

// SameEnd reports whether two hops lead to one user agent, if by different transports or ports.
func (h Hop) SameEnd(o Hop) bool {
	return h.Flow.Remote == o.Flow.Remote || h.Flow.Listener() == o.Flow.Listener()
}

func (h Hop) isLastResort() bool { return h.Target != nil && h.Target.LastResort }

// Target is a next hop in the core, as a URI names it.
type Target struct {
	Next  nexthop.Target
	Role  string // as the log names it
	Route string
	// LastResort gets its turn even when the time is up.
	LastResort bool
	// Probed is set if it gets OPTIONS, and so has a health.
	Probed bool
	// MayIgnoreProbes is set if it has one only once it has answered a probe.
	MayIgnoreProbes bool
	// Shared is set if other targets have its host. A refusal is then about it alone, and the health is the host's.
	Shared bool
}

// NewTarget returns a target.
func NewTarget(next nexthop.Target, role string) *Target {
	return &Target{Next: next, Role: role, Route: next.Route()}
}

// NewPSAP returns a target that need not answer OPTIONS.
func NewPSAP(next nexthop.Target) *Target {
	t := NewTarget(next, "PSAP")
	t.Probed, t.MayIgnoreProbes = true, true
	return t
}

// hasHealth reports whether a failure of the hop may be held against it. Only a probe would clear that.
func (h Hop) hasHealth() bool {
	return h.Health != nil && h.Target.Probed && (!h.Target.MayIgnoreProbes || h.Health.AnswersProbes())
}

// Plan is where a request goes.
type Plan struct {
	Hops []Hop
	// Deadline, by the shard's clock, is when to give up on hops that are all silent. With none, their transactions decide.
	Deadline time.Duration
	// Insistent is for a request that has nowhere else to go. Before it is given up, hops
	// that were closed get a second try, and one that rang and fell silent gets time to return.
	Insistent bool
	// More, if set, finds further hops when those have failed or have had their time. The Deadline of its plan is not used.
	More func(then func(Plan))
	// Watch, if set, is asked after each Patience for hops that have appeared, until one has shown life.
	Watch func(then func([]Hop))
}

func (p Plan) supply() supply {
	if p.More == nil {
		return exhausted
	}
	return available
}

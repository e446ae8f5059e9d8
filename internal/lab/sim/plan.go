package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Plan is a history before it is played. Any of its steps may be deleted: one that no longer fits does nothing.
type Plan struct {
	Seed  uint64
	Setup Setup
	Steps []Step
}

// Setup is the configuration of the nodes, and the habits of their network.
type Setup struct {
	Nodes, ECSCFs, PCRFs int
	PSAPs                bool          // the nodes choose one themselves, if no E-CSCF takes a call
	Names                bool          // next hops are known by DNS
	Skew                 time.Duration // the most by which the clocks of the nodes differ
	Redis                bool
	Balancer             Balancer
	Home                 bool // there is an I-CSCF, and half of the subscribers are its own
	Anonymous            bool // emergency.anonymous
	CallbackTTL          time.Duration

	TLS, IPsec, IPv6 bool // some phones use them

	Policy      Policy
	WantsMedia  bool // a PCF refuses a session without media, as that of free5GC does
	CountsAgain bool // after a restart, a PCF gives out the same URIs
	SplitPCRFs  bool // each knows half of the addresses, where otherwise both know all
	Nameless    bool // the PCRF gives no identities
	ZeroNumbers bool // it gives zeros for a subscriber without a number
	RecordRoute bool // the E-CSCFs stay in the dialog

	Loss, Duplication, Jitter bool // on every SIP link
}

// Policy says how the nodes ask. Where they use both ways, the second PCRF is a PCF.
type Policy string

// The ways to ask.
const (
	RxAlone    Policy = ""
	N5Alone    Policy = "N5"
	BothByPool Policy = "Rx and N5, by pool"
	BothAtOnce Policy = "Rx and N5 at once"
)

// Balancer says which replica gets a datagram.
type Balancer string

// The balancers.
const (
	BySource    Balancer = "by source"
	AnyRequest  Balancer = "any request"  // responses return to the node that asked
	AnyDatagram Balancer = "any datagram" // responses too go anywhere
)

// Action is what a step does.
type Action string

// What subscribers do, and what is done to them.
const (
	Attach           Action = "attaches"
	Detach           Action = "detaches"
	ChangePort       Action = "changes port"
	RegisterSOS      Action = "registers for emergency"
	RegisterHome     Action = "registers at home"
	CallSOS          Action = "makes an emergency call"
	TextSOS          Action = "sends an emergency MESSAGE"
	CallBack         Action = "is called back"
	CallOrdinary     Action = "makes an ordinary call"
	ReceiveCall      Action = "gets an ordinary call"
	ReceiveText      Action = "gets an ordinary MESSAGE"
	Deregister       Action = "is deregistered by its network"
	LoseSession      Action = "has its calls' sessions aborted"
	Trespass         Action = "sends what it may not"
	CalledByStranger Action = "is called from outside core.trusted"
)

// Troubles, which last for a while.
const (
	PCRFSlow     Action = "is slow to authorise"
	PCRFSilent   Action = "ignores requests"
	PCRFCut      Action = "is cut off"
	PCRFRestart  Action = "restarts"
	ECSCFSlow    Action = "is slow"
	ECSCFSilent  Action = "is silent"
	ECSCFDead    Action = "is dead"
	ECSCFRefuses Action = "answers 503"
	ECSCFHangs   Action = "hangs on TCP"
	ECSCFMoves   Action = "moves to another address"
	DNSSlow      Action = "DNS is slow"
	DNSDead      Action = "DNS is dead"
	RedisSlow    Action = "Redis is slow"
	RedisHung    Action = "Redis hangs"
	RedisDown    Action = "Redis is down"
	RedisEmptied Action = "Redis restarts empty"
	NodeKilled   Action = "is killed"
	NodeDrained  Action = "is drained"
	NodeReloaded Action = "is reloaded"
	NodeCutOff   Action = "is cut off from Redis"
)

var (
	pcrfTroubles  = []Action{PCRFSlow, PCRFSilent, PCRFCut, PCRFRestart}
	ecscfTroubles = []Action{ECSCFSlow, ECSCFSilent, ECSCFDead, ECSCFRefuses, ECSCFHangs, ECSCFMoves}
	dnsTroubles   = []Action{DNSSlow, DNSDead}
	redisTroubles = []Action{RedisSlow, RedisHung, RedisDown, RedisEmptied}
	nodeTroubles  = []Action{NodeKilled, NodeDrained, NodeReloaded, NodeCutOff}
	troubles      = slices.Concat(pcrfTroubles, ecscfTroubles, dnsTroubles, redisTroubles, nodeTroubles)
)

// Step is one thing that happens.
type Step struct {
	ID      int // names its call, and does not change when others are deleted
	At      time.Duration
	Action  Action
	Who     int           // a subscriber, a PCRF, a next hop or a node
	Address int           // for Attach
	IPv6    bool          // that address is a /64
	For     time.Duration // how long a trouble lasts
	Script  Script        // of a call
}

// Script is how a call goes.
type Script struct {
	RegisterFirst bool // unless the phone is registered
	Dialled       bool // as 112, not as the URN
	Large         bool // over 1,300 bytes
	SessionTimer  bool
	Reliable      bool // the answer comes in a 183, which gets a PRACK
	EarlyUpdate   bool // the caller then changes its media
	Ring          time.Duration
	Answer        int           // the callee's final status
	CancelAfter   time.Duration // zero: never
	Turns         []Turn        // the last is the BYE
}

// Turn is a request within a call.
type Turn struct {
	After    time.Duration
	Kind     TurnKind
	ByCallee bool
}

// TurnKind is what a turn is for.
type TurnKind string

// The kinds of turn.
const (
	Refresh    TurnKind = "UPDATE"
	SlowUpdate TurnKind = "slow UPDATE"
	Hold       TurnKind = "hold"
	NewMedia   TurnKind = "new media"
	NewContact TurnKind = "new Contact"
	EarlyMedia TurnKind = "UPDATE with new media"
	Transfer   TurnKind = "transfer" // this and Refer are always the core's
	Refer      TurnKind = "REFER"
	HangUp     TurnKind = "BYE"
)

func (s Script) length() (total time.Duration) {
	for _, turn := range s.Turns {
		total += turn.After
	}
	return total
}

func (s Step) callID() string { return fmt.Sprintf("call%d%s", s.ID, ownCallID) }

func (s Step) String() string {
	lasting := fmt.Sprintf("%s for %s", s.Action, s.For.Round(time.Millisecond))
	switch subjectOf(s.Action) {
	case thePCRF:
		return pcrfName(s.Who) + " " + lasting
	case theDNS, theRedis:
		return lasting
	case anECSCF:
		return ecscfName(s.Who) + " " + lasting
	case aNode:
		return "node " + nodeName(s.Who) + " " + lasting
	}
	text := phoneName(s.Who) + " " + string(s.Action)
	switch s.Action {
	case Attach:
		return text + " at " + s.network().String()
	case Detach, ChangePort, LoseSession, Deregister:
		return text
	}
	return fmt.Sprintf("%s (call%d)%s", text, s.ID, s.Script)
}

func (s Script) String() string {
	if len(s.Turns) == 0 {
		return ""
	}
	parts := []string{fmt.Sprintf(": %d after %s", s.Answer, s.Ring.Round(time.Millisecond))}
	if s.Reliable {
		parts = append(parts, "PRACK")
	}
	if s.CancelAfter > 0 {
		parts = append(parts, "CANCEL after "+s.CancelAfter.Round(time.Millisecond).String())
	}
	for _, turn := range s.Turns {
		parts = append(parts, string(turn.Kind))
	}
	return strings.Join(parts, ", ")
}

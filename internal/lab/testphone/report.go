package testphone

import (
	"time"

	"github.com/pcscf/pcscf/internal/ops/ladder"
)

// Outcome is how the call ended.
type Outcome string

// The outcomes. Scripts depend on their names and exit codes.
const (
	Answered     Outcome = "answered"
	Refused      Outcome = "refused"
	Redirected   Outcome = "redirected"
	NoAnswer     Outcome = "no-answer"
	Unreachable  Outcome = "unreachable"
	NotAttempted Outcome = "not-attempted"
	NotReleased  Outcome = "not-released"
	NoCallback   Outcome = "no-callback"
	NoLocation   Outcome = "no-location"
	Interrupted  Outcome = "interrupted"
)

// exitCode leaves 1 to local errors, and 2 to Go's runtime.
func (o Outcome) exitCode() int {
	return map[Outcome]int{
		Answered: 0, Refused: 3, Redirected: 4, NoAnswer: 5, Unreachable: 6, NotAttempted: 7, NotReleased: 8, NoCallback: 9, NoLocation: 10, Interrupted: 130,
	}[o]
}

// Report is what happened. All text from the network in it has passed through printable.
type Report struct {
	Time     time.Time `json:"time"`
	Outcome  Outcome   `json:"outcome"`
	ExitCode int       `json:"exit_code"`
	Cause    string    `json:"cause,omitempty"`
	Status   int       `json:"status,omitempty"` // that answered or refused the INVITE

	PCSCF   string `json:"pcscf"`
	Source  string `json:"source,omitempty"`
	Dialled string `json:"dialled"`
	Live    bool   `json:"live"`
	CallID  string `json:"call_id,omitempty"`

	Registration Registration `json:"registration"`
	Alternative  *Alternative `json:"alternative_service,omitempty"`
	CalledBack   bool         `json:"called_back"`
	Locations    []string     `json:"locations,omitempty"` // as a PSAP is told them
	Selection    Selection    `json:"domain_selection"`
	NextDomain   Domain       `json:"next_domain,omitempty"`

	Timings  Timings   `json:"timings_ms"`
	Messages []Message `json:"messages"`
	Omitted  int       `json:"messages_omitted,omitempty"`
}

// RegistrationResult is how the emergency registration ended.
type RegistrationResult string

// After any result but Registered, the call is anonymous.
const (
	Registered RegistrationResult = "registered"
	Rejected   RegistrationResult = "refused"
	Unanswered RegistrationResult = "unanswered"
	Skipped    RegistrationResult = "skipped"
)

// Registration is the story of the last REGISTER.
type Registration struct {
	Result   RegistrationResult `json:"result"`
	GIBA     bool               `json:"giba"`
	Status   int                `json:"status,omitempty"`
	Cause    string             `json:"cause,omitempty"`
	Identity string             `json:"identity,omitempty"`
	Path     string             `json:"path,omitempty"`
}

// Alternative is what a believed 380 said (TS 24.229 7.6).
type Alternative struct {
	Service string `json:"service,omitempty"`
	Reason  string `json:"reason,omitempty"`
	Action  string `json:"action,omitempty"`
}

// Timings are in milliseconds: the first from the first REGISTER, the others from the first INVITE.
type Timings struct {
	Registration  float64 `json:"registration,omitempty"`
	FirstResponse float64 `json:"first_response,omitempty"`
	Ringing       float64 `json:"ringing,omitempty"`
	FinalResponse float64 `json:"final_response,omitempty"`
}

// Direction is as the phone sees it.
type Direction string

// The two directions.
const (
	Sent     Direction = "sent"
	Received Direction = "received"
)

// Message is one message that passed.
type Message struct {
	At        float64   `json:"at_ms"`
	Direction Direction `json:"direction"`
	Method    string    `json:"method,omitempty"` // for a response, that of its request
	Status    int       `json:"status,omitempty"`
	Summary   string    `json:"summary"`
	Notes     []string  `json:"notes,omitempty"`
}

// JSON needs this as much as a terminal does: jq -r undoes JSON's own escapes.
func printable(text string) string { return ladder.Printable(text) }

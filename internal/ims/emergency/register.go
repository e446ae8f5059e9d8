package emergency

import (
	"cmp"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Policy is what the operator allows.
type Policy struct {
	GIBA       bool
	Anonymous  bool
	OnMismatch MismatchPolicy
}

// MismatchPolicy says what happens to a registered phone that claims another identity.
type MismatchPolicy string

// The two choices.
const (
	Assert MismatchPolicy = "assert"
	Reject MismatchPolicy = "reject"
)

// UnmarshalText reads the choice.
func (p *MismatchPolicy) UnmarshalText(text []byte) error {
	*p = MismatchPolicy(strings.ToLower(string(text)))
	if *p != Assert && *p != Reject {
		return errors.New("write assert or reject")
	}
	return nil
}

// Register is what an emergency REGISTER says.
type Register struct {
	Contact  string // the whole value that has the sos parameter
	Identity message.URI
	IMEI     identity.IMEI

	SecAgree      bool
	Authorization bool
	expires       string
}

// ReadRegister reads a REGISTER, and reports whether it is an emergency one:
// whether a Contact URI has the sos parameter (TS 24.229 7.2A.13).
func ReadRegister(req *message.Message) (Register, bool) {
	contact := req.Registering(IsSOS)
	if contact == "" {
		return Register{}, false
	}
	address := message.ParseAddress(contact)
	return Register{
		Contact:  contact,
		Identity: message.URIOf(req.Get(message.To)),
		IMEI:     identity.IMEIFromInstance(address.Params.Get("+sip.instance")),
		SecAgree: req.Has(message.SecurityClient) ||
			req.Lists(message.Require, "sec-agree") || req.Lists(message.ProxyRequire, "sec-agree"),
		Authorization: req.Has(message.Authorization),
		expires:       cmp.Or(address.Params.Get("expires"), req.Get(message.Expires)),
	}, true
}

// IsSOS reports whether a Contact value is that of an emergency registration.
func IsSOS(contact string) bool {
	address := message.ParseAddress(contact)
	uri, _ := message.ParseURI(address.URI)
	// Without angle brackets the parameter lands on the field; the intent is the same.
	return uri.Params.Has("sos") || address.Params.Has("sos") || strings.EqualFold(uri.Params.Get("reg-type"), "sos")
}

// Expiry returns the time asked for, cut to limit. Phones ask for a week.
func (r Register) Expiry(limit time.Duration) time.Duration {
	seconds, err := strconv.ParseUint(r.expires, 10, 32)
	if err != nil {
		return limit
	}
	return min(time.Duration(seconds)*time.Second, limit)
}

// RegisterOutcome is a row of the table in Q.3647 9.1.
type RegisterOutcome string

// The outcomes, named as in the metrics.
const (
	Registered   RegisterOutcome = "registered"    // 200
	UseGIBA      RegisterOutcome = "use_giba"      // 420
	Mismatch     RegisterOutcome = "mismatch"      // 403
	UseAnonymous RegisterOutcome = "use_anonymous" // 403
	Redirected   RegisterOutcome = "redirected"    // 380
)

// Decide answers an inbound roamer's REGISTER. network is who the PCRF says holds its address.
func (p Policy) Decide(r Register, network identity.Subscriber) RegisterOutcome {
	switch {
	case p.GIBA && r.SecAgree:
		return UseGIBA
	case p.GIBA && !r.Authorization && network.SUPI() != "":
		user := r.Identity.Subscriber()
		derived := user != "" && user == string(network.IMSI) || network.NAI.Is(user, r.Identity.Host)
		if !derived || r.IMEI != "" && network.IMEI != "" && r.IMEI != network.IMEI {
			return Mismatch
		}
		return Registered
	case p.Anonymous:
		return UseAnonymous
	}
	return Redirected
}

// Registration is an emergency registration that this node answered.
type Registration struct {
	Subscriber identity.Subscriber `json:"subscriber"`
	// Home issued the IMSI. It has no NID, and is left out without an IMSI: the first release could read neither.
	Home identity.PLMN `json:"home,omitempty"`
	NID  string        `json:"nid,omitempty"`
	// ID is the first identity handed out: the MSISDN, else a temporary one.
	ID callbackmap.ID `json:"id"`
	// Path is the entry that the phone got, and will look for in a 380.
	Path string `json:"path"`

	// The first release stored none of the rest.

	Flow    transport.Flow `json:"flow,omitzero"`
	Contact string         `json:"contact,omitempty"`
	// Since is when the phone first registered by this flow and Contact, in Unix microseconds.
	Since int64 `json:"since,omitempty"`
	// Watcher is the node whose policy session would hear of the address's release.
	Watcher string `json:"watcher,omitempty"`
}

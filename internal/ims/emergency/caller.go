package emergency

import (
	"slices"
	"strings"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Claim is who a request says it is from. None of it is ever asserted.
type Claim struct {
	Users []string // of each identity claimed; none if the request is anonymous
	IMEI  identity.IMEI

	numbers []identity.Dialled // those of Users that are not written with a plus sign
	uris    []message.URI      // those that a NAI could have given
}

// ReadClaim reads P-Preferred-Identity or, if that names nobody, From.
func ReadClaim(req *message.Message) Claim {
	instance := message.ParseAddress(req.First(message.Contact)).Params.Get("+sip.instance")
	c := Claim{IMEI: identity.IMEIFromInstance(instance)}
	for value := range req.Values(message.PPreferredIdentity) {
		c.add(message.URIOf(value))
	}
	if len(c.Users) == 0 {
		c.add(message.URIOf(req.Get(message.From)))
	}
	return c
}

func (c *Claim) add(uri message.URI) {
	user := uri.Subscriber()
	if user == "" || strings.EqualFold(user, "anonymous") || strings.EqualFold(uri.Host, "anonymous.invalid") {
		return
	}
	// An unregistered Android phone names itself by its hyphenated IMEI.
	if imei, err := identity.ParseIMEI(user); err == nil && len(user) == 17 && user[8] == '-' {
		if c.IMEI == "" {
			c.IMEI = imei
		}
		return
	}
	c.Users = append(c.Users, uri.Number())
	if !strings.HasPrefix(user, "+") {
		c.numbers = append(c.numbers, registry.DialledIn(uri))
	}
	if uri.IsSIP() {
		c.uris = append(c.uris, uri)
	}
}

// names reports whether the claim has an identity of the subscriber, or the one handed out.
func (c Claim) names(s identity.Subscriber, handedOut callbackmap.ID) bool {
	for _, user := range c.Users {
		id, ok := callbackmap.ParseID(user)
		if user == string(s.IMSI) && user != "" || ok && (id == handedOut || string(id) == "+"+string(s.MSISDN)) {
			return true
		}
	}
	if slices.ContainsFunc(c.uris, func(u message.URI) bool { return s.NAI.Is(u.Subscriber(), u.Host) }) {
		return true
	}
	return s.MSISDN != "" && slices.ContainsFunc(c.numbers, func(d identity.Dialled) bool { return d.Is(s.MSISDN) })
}

// Source says where a caller's identity came from.
type Source string

// The sources, named as in the metrics.
const (
	FromPCRF         Source = "pcrf"
	FromRegistration Source = "registration"
	FromNowhere      Source = "none"
)

// Caller is who the network holds the sender of an emergency request to be.
type Caller struct {
	Subscriber identity.Subscriber
	Source     Source
	// Registration is the caller's own, or nil.
	Registration *Registration
	// Mismatch: the caller is registered and claims another identity (Q.3647 9.1 step 12).
	Mismatch bool
}

// Identify weighs what the PCRF says now, the request's claim, and the registration
// at the address, unless there is none or it is known to be an earlier holder's.
func Identify(network identity.Subscriber, registration *Registration, claim Claim) Caller {
	c := Caller{Subscriber: network, Source: FromPCRF}
	if !network.Known() {
		c.Source = FromNowhere
	}
	if registration == nil {
		return c
	}
	registered := registration.Subscriber
	// An IMEI alone from the PCRF may be the same device without its SIM.
	sameSIM := identity.Subscriber{IMSI: network.IMSI, NAI: network.NAI, MSISDN: network.MSISDN}.Same(registered)
	sameIMEI := !network.Known() && claim.IMEI != "" && claim.IMEI == registered.IMEI
	named := claim.names(registered, registration.ID)
	if !sameSIM && !sameIMEI && !named {
		return c
	}
	c.Registration, c.Subscriber = registration, network.Or(registered)
	c.Mismatch = len(claim.Users) > 0 && !named && !claim.names(network, "")
	if !network.Known() {
		c.Source = FromRegistration
	}
	return c
}

// NeedsRegistration reports whether what another node knows of the registration
// at the caller's address could change the fate of its request.
func (p Policy) NeedsRegistration(c Caller, claim Claim) bool {
	couldMatch := len(claim.Users) > 0 || claim.IMEI != ""
	switch {
	case !p.GIBA:
		return false
	case c.Source != FromPCRF && couldMatch: // the registration is all that there is to go by
		return true
	}
	return c.Registration == nil && (!p.Anonymous || p.OnMismatch == Reject && len(claim.Users) > 0)
}

package emergency

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Undetected says what happens to an emergency number that the phone dialled as a normal call.
type Undetected string

// The two choices.
const (
	Allow    Undetected = "allow"
	Redirect Undetected = "redirect"
)

// UnmarshalText reads the choice.
func (u *Undetected) UnmarshalText(text []byte) error {
	*u = Undetected(strings.ToLower(string(text)))
	if *u != Allow && *u != Redirect {
		return errors.New("write allow or redirect")
	}
	return nil
}

// Home is the operator's part as the home network (Q.3647 7.1.1).
type Home struct {
	PLMNs               []identity.PLMN
	ServiceCodes        []Number
	Visited             map[identity.PLMN]Numbers
	Undetected          Undetected
	RequireRegistration bool
}

// Owns reports whether a REGISTER is from a home subscriber: by the identity that the network gives, else by its own.
func (h Home) Owns(network identity.Subscriber, registering message.URI, networkID string) bool {
	switch imsi, _ := identity.ParseIMSI(registering.Subscriber()); {
	case network.IMSI != "":
		return h.issued(network.IMSI, registering.Host)
	case network.NAI != "":
		return h.hasDomain(network.NAI.Realm(), networkID)
	default:
		return h.issued(imsi, registering.Host) || h.hasDomain(registering.Host, networkID)
	}
}

// issued goes by the domain for the NID, since an IMSI has none.
func (h Home) issued(imsi identity.IMSI, domain string) bool {
	issuer := imsi.Among(h.PLMNs)
	if issuer == "" {
		return false
	}
	named := issuer.ByDomain(domain)
	return named.NID() == "" || named.In(h.PLMNs)
}

func (h Home) hasDomain(domain, networkID string) bool {
	return identity.SameRealm(domain, networkID) || slices.ContainsFunc(h.PLMNs, func(p identity.PLMN) bool { return p.ByDomain(domain).In(h.PLMNs) })
}

// Abroad reports whether a subscriber served by this network is roaming.
func (h Home) Abroad(serving identity.PLMN) bool {
	mayBeHome := func(home identity.PLMN) bool { return home.Public() == serving } // some leave the NID out
	return serving != "" && len(h.PLMNs) > 0 && !serving.In(h.PLMNs) && !slices.ContainsFunc(h.PLMNs, mayBeHome)
}

// ServiceAbroad returns the emergency service that a Request-URI means in the
// serving network, or "". A home service code is no emergency there.
func (h Home) ServiceAbroad(requestURI string, serving identity.PLMN) Service {
	if !h.Abroad(serving) {
		return ""
	}
	number := numberIn(requestURI)
	if slices.Contains(h.ServiceCodes, number) {
		return ""
	}
	return h.Visited[serving.As(maps.Keys(h.Visited))][number]
}

// ServiceSomewhere returns sos if a Request-URI is an emergency number in any visited network, else "".
func (h Home) ServiceSomewhere(requestURI string) Service {
	if len(h.Visited) == 0 {
		return ""
	}
	number := numberIn(requestURI)
	for _, numbers := range h.Visited {
		if numbers[number] != "" && !slices.Contains(h.ServiceCodes, number) {
			return SOS
		}
	}
	return ""
}

// Redirection returns the reason for a 380 to an emergency call on a normal registration, or "" to let it through.
func (h Home) Redirection(serving identity.PLMN, dialled bool) (reason string, action Action) {
	if !dialled {
		action = EmergencyRegistration
	}
	switch {
	case h.Abroad(serving):
		return "make the emergency call in the visited network", action
	case dialled && h.Undetected == Redirect:
		return "this is an emergency number", action
	case !dialled && h.RequireRegistration:
		return "an emergency registration is required", action
	}
	return "", NoAction
}

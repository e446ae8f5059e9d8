// Package emergency makes the P-CSCF's decisions on emergency requests
// (TS 23.167 Annex K, ITU-T Q.3647 clause 9). It does no I/O and keeps no state.
package emergency

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// Service is an emergency service URN in lower case and without its
// "urn:service:", such as sos.fire or test.sos (RFC 5031, RFC 6881).
type Service string

// SOS is the service of any emergency.
const SOS Service = "sos"

const urnPrefix = "urn:service:"

// URN returns the service as a Request-URI.
func (s Service) URN() string { return urnPrefix + string(s) }

// Real returns the service that a test call stands for, else the service itself. An emergency APN admits only those under sos.
func (s Service) Real() Service { return Service(strings.TrimPrefix(string(s), "test.")) }

// UnmarshalText reads a service, with or without "urn:service:".
func (s *Service) UnmarshalText(text []byte) error {
	name := strings.TrimPrefix(strings.ToLower(string(text)), urnPrefix)
	*s = serviceNamed(name)
	if *s == "" || string(*s) != name {
		return errors.New("write sos, or a sub-service such as sos.police, sos.ambulance or sos.fire")
	}
	return nil
}

// serviceNamed returns the emergency service with this lower-case name, or "".
// A sub-service that is not well formed is still an emergency.
func serviceNamed(name string) Service {
	for _, top := range [...]Service{SOS, "test.sos"} {
		sub, ok := strings.CutPrefix(name, string(top))
		switch {
		case !ok || sub != "" && sub[0] != '.':
		case len(sub) == 1 || len(sub) > 100 || strings.Trim(sub, "abcdefghijklmnopqrstuvwxyz0123456789-.") != "":
			return top
		default:
			return Service(name)
		}
	}
	return ""
}

// Categories are a few fixed names, fit for a metric label.
var Categories = []string{"sos", "test", "police", "ambulance", "fire", "marine", "mountain", "ecall", "other"}

// Category returns one of the Categories.
func (s Service) Category() string {
	name, _, _ := strings.Cut(strings.TrimPrefix(string(s), "sos."), ".")
	if slices.Contains(Categories, name) {
		return name
	}
	return "other"
}

// Number is an emergency number as dialled.
type Number string

// UnmarshalText reads a number.
func (n *Number) UnmarshalText(text []byte) error {
	*n = Number(text)
	if len(text) < 2 || strings.Trim(string(text), "0123456789*#") != "" {
		return errors.New(`write an emergency number as its digits alone, such as "112"`)
	}
	return nil
}

// Numbers gives the service of each emergency number.
type Numbers map[Number]Service

// Detect returns the service that a Request-URI asks for, or "" if it is no
// emergency. dialled is set if the URI holds a number, not a name.
func (n Numbers) Detect(requestURI string) (service Service, dialled bool) {
	if service := serviceIn(requestURI); service != "" && !strings.Contains(requestURI, "@") {
		return service, false
	}
	if service := n[numberIn(requestURI)]; service != "" {
		return service, true
	}
	return cmp.Or(serviceMeant(requestURI), serviceIn(requestURI)), false
}

func serviceIn(requestURI string) Service {
	if uri, _ := message.ParseURI(requestURI); uri.Scheme == "urn" {
		if name, ok := strings.CutPrefix(strings.ToLower(uri.Subscriber()), "service:"); ok {
			return serviceNamed(name)
		}
	}
	return ""
}

func numberIn(requestURI string) Number {
	uri, _ := message.ParseURI(requestURI)
	if uri.Scheme != "tel" && !uri.IsSIP() {
		return ""
	}
	if uri.User == "" {
		uri.User = uri.Host // sip:112
	}
	// No international number is as short as an emergency number, so a plus sign changes nothing.
	return Number(strings.TrimPrefix(uri.Number(), "+"))
}

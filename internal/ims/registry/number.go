package registry

import (
	"cmp"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// DialledIn returns the user of a tel or SIP URI as a telephone number, which it need not be.
func DialledIn(uri message.URI) identity.Dialled {
	d := identity.Dialled{Digits: uri.Number()}
	if prefix := (message.URI{User: contextOf(uri)}).Number(); strings.HasPrefix(prefix, "+") {
		d.Context = prefix
	}
	return d
}

func contextOf(uri message.URI) string {
	_, params, _ := strings.Cut(uri.User, ";")
	return cmp.Or(message.Params(params).Get("phone-context"), uri.Params.Get("phone-context")) // some put it after the host
}

// isPrivate reports whether a number is of the dial plan of some domain other than the operator's, such as a company's.
func isPrivate(uri message.URI, home string) bool {
	context, d := strings.ToLower(contextOf(uri)), DialledIn(uri)
	return context != "" && d.Context == "" && !strings.HasPrefix(d.Digits, "+") && !strings.EqualFold(context, home) && !strings.HasSuffix(context, ".3gppnetwork.org")
}

// isTelephone reports whether a URI says that its user is a number. The digits of any other may be an IMSI.
func isTelephone(uri message.URI) bool {
	return uri.Scheme == "tel" || strings.HasPrefix(uri.Subscriber(), "+") || strings.EqualFold(uri.Params.Get("user"), "phone")
}

func globalIn(uri message.URI) identity.MSISDN {
	return numberWithin(uri, "", "")
}

// NumberIn returns the global number that a tel or SIP URI stands for, if it does.
func NumberIn(text string) identity.MSISDN {
	uri, _ := message.ParseURI(text)
	return globalIn(uri)
}

// NumberWithin is NumberIn for an operator's domain and country, whose national numbers it reads too.
func NumberWithin(text, home string, country identity.CountryCode) identity.MSISDN {
	uri, _ := message.ParseURI(text)
	return numberWithin(uri, home, country)
}

func numberWithin(uri message.URI, home string, country identity.CountryCode) identity.MSISDN {
	const shortestNational = 7
	d := DialledIn(uri)
	if !isTelephone(uri) || isPrivate(uri, home) {
		return ""
	}
	if country != "" && d.Global() == "" && strings.HasPrefix(d.Digits, "0") && len(d.Digits) > shortestNational {
		d.Context = "+" + string(country)
	}
	if number := d.Global(); len(number) > shortestNational || strings.HasPrefix(d.Digits, "+") {
		return number
	}
	return ""
}

// Same reports whether two URIs name one public identity. A number is the same however it is written (RFC 3261 19.1.6).
func Same(a, b message.URI) bool {
	if a.Scheme != "tel" && b.Scheme != "tel" && !strings.EqualFold(a.Host, b.Host) || a.Scheme == "" || b.Scheme == "" {
		return false
	}
	if a.Subscriber() == b.Subscriber() || a.Number() == b.Number() && (isTelephone(a) || isTelephone(b)) {
		return a.Scheme != "tel" && b.Scheme != "tel" || a.Number() != ""
	}
	writes := func(uri message.URI, number identity.MSISDN) bool { return number != "" && DialledIn(uri).Is(number) }
	return writes(a, globalIn(b)) || writes(b, globalIn(a))
}

package emergency

import (
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// misspelt matches what stacks make of a service URN: with a SIP scheme and host around it, without its start, or with other separators.
var misspelt = regexp.MustCompile(`^<?(?:(?:sips?|tel):)?((?:urn[:.])?(?:services?[:.])?)((?:test\.)?sos)((?:[.:][a-z0-9.:-]*)?)(?:[@;?>].*)?$`)

// serviceMeant returns the emergency service that a Request-URI plainly means, though it is not its URN; or "".
func serviceMeant(requestURI string) Service {
	const longest = 256
	text := strings.ToLower(requestURI)
	if len(text) > longest || !strings.Contains(text, "sos") {
		return ""
	}
	if plain, err := url.PathUnescape(text); err == nil {
		text = plain
	}
	parts := misspelt.FindStringSubmatch(text)
	if parts == nil {
		return ""
	}
	start, name, subType := parts[1], parts[2], parts[3]
	if start != "" {
		return serviceNamed(name + strings.ReplaceAll(subType, ":", "."))
	}
	// sip:sos.example.org is a host, and sip:sos.help@example.org somebody's name.
	if s := serviceNamed(name + subType); subType == "" || s.Category() != "other" && strings.Count(subType, ".") == 1 {
		return s
	}
	return ""
}

// Misspelt reports whether a Request-URI that asks for a service by name is other than a service URN.
func Misspelt(requestURI string) bool {
	return len(requestURI) < len(urnPrefix) || !strings.EqualFold(requestURI[:len(urnPrefix)], urnPrefix) || serviceIn(requestURI) == "" || strings.Contains(requestURI, "@")
}

// IsURN is true of a service's URN, and of a responder's such as urn:emergency:service:responder.fire.
func IsURN(uri string) bool { return len(uri) > 4 && strings.EqualFold(uri[:4], "urn:") }

func responderName(uri string) (string, bool) {
	namespace, name, _ := strings.Cut(strings.ToLower(uri), "service:responder.")
	return name, name != "" && slices.Contains([]string{"urn:emergency:", "urn:nena:", "urn:"}, namespace)
}

// IsResponder reports whether a URI is the URN of any responder, in one of NENA's spellings.
func IsResponder(uri string) bool {
	_, is := responderName(uri)
	return is
}

// ResponderIn returns the service of a responder's URN, or "" if it is none that this node knows.
func ResponderIn(uri string) Service {
	name, ok := responderName(uri)
	if s := serviceNamed("sos." + strings.Replace(name, "ems", "ambulance", 1)); ok && s.Category() != "other" && s != SOS {
		return s
	}
	return ""
}

package emergency

import (
	"net/url"
	"regexp"
	"strings"
)

// misspelt matches what stacks make of a service URN: with a SIP scheme and host around it, without its start, or with other separators.
var misspelt = regexp.MustCompile(`^<?(?:(?:sips?|tel):)?(?:urn[:.])?(?:services?[:.])?((?:test\.)?sos)((?:[.:][a-z0-9.:-]*)?)(?:[@;?>].*)?$`)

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
	switch {
	case parts == nil:
		return ""
	case strings.Contains(text, "urn") || strings.Contains(text, "service"):
		return serviceNamed(parts[1] + strings.ReplaceAll(parts[2], ":", "."))
	}
	// sip:sos.example.org is a host, and sip:sos.help@example.org somebody's name.
	if s := serviceNamed(parts[1] + parts[2]); parts[2] == "" || s.Category() != "other" && strings.Count(parts[2], ".") == 1 {
		return s
	}
	return ""
}

// Misspelt reports whether a Request-URI that asks for a service by name is other than a service URN.
func Misspelt(requestURI string) bool {
	return len(requestURI) < len(urnPrefix) || !strings.EqualFold(requestURI[:len(urnPrefix)], urnPrefix) || serviceIn(requestURI) == "" || strings.Contains(requestURI, "@")
}

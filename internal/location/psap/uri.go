package psap

import (
	"errors"
	"net/netip"
	"strings"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// URI is a PSAP's sip:, sips: or tel: URI, with its scheme and host in lower
// case. It is safe in a request line and in angle brackets.
type URI string

const (
	maxURI       = 256
	alphanumeric = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
	// RFC 3261 25.1, without the question mark: a Request-URI has no headers.
	uriCharacters = alphanumeric + "-_.!~*'()%&=+$,;/:@[]"
)

var errURI = errors.New("write a PSAP as one URI without spaces, such as sip:psap@psap.example or tel:+15555550100")

// UnmarshalText reads a URI.
func (u *URI) UnmarshalText(text []byte) error {
	s := string(text)
	uri, ok := message.ParseURI(s)
	if !ok || len(s) > maxURI || !only(s, uriCharacters) {
		return errURI
	}
	rest := s[len(uri.Scheme):]
	switch {
	case uri.Scheme == "tel":
		number, _, _ := strings.Cut(uri.User, ";")
		if !only(strings.TrimPrefix(number, "+"), "0123456789abcdefABCDEF*-.()") || !strings.ContainsAny(number, "0123456789") {
			return errURI
		}
	case uri.IsSIP() && validHost(uri.Host) && strings.Count(s, "@") <= 1 && !strings.HasPrefix(rest, ":@"):
		host := strings.IndexByte(rest, '@') + 1
		rest = rest[:host] + strings.Replace(rest[host:], uri.Host, strings.ToLower(uri.Host), 1)
	default:
		return errURI
	}
	*u = URI(uri.Scheme + rest)
	return nil
}

func validHost(host string) bool {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Zone() == "" && !addr.IsUnspecified()
	}
	for label := range strings.SplitSeq(strings.TrimSuffix(host, "."), ".") {
		if label == "" || !only(label, alphanumeric+"-_") {
			return false
		}
	}
	return !only(host, "0123456789.") // a mistyped address
}

// only reports whether s has no characters but these.
func only(s, characters string) bool { return strings.Trim(s, characters) == "" }

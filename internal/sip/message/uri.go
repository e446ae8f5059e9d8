package message

import (
	"net/netip"
	"net/url"
	"strconv"
	"strings"
)

// DefaultPort is where SIP listens when a URI or Via names no port.
const DefaultPort = 5060

// URI is a read-only view of a URI; a proxy forwards the text, not this.
type URI struct {
	Scheme string // in lower case
	User   string // still escaped; for tel and urn, everything after the colon
	Host   string // IPv6 without brackets
	Port   uint16 // zero if absent
	Params Params
}

// ParseURI reads a SIP URI, or finds the scheme of any other.
func ParseURI(s string) (URI, bool) {
	scheme, rest, _ := strings.Cut(s, ":")
	if !isToken(scheme) || rest == "" || !uriText(rest) {
		return URI{}, false
	}
	u := URI{Scheme: strings.ToLower(scheme)}
	if !u.IsSIP() {
		u.User = rest
		return u, true
	}
	if userinfo, host, ok := strings.Cut(rest, "@"); ok {
		u.User, _, _ = strings.Cut(userinfo, ":")
		rest = host
	}
	rest, _, _ = strings.Cut(rest, "?")
	hostport, params, _ := strings.Cut(rest, ";")
	u.Params = Params(params)
	var ok bool
	u.Host, u.Port, ok = splitHostPort(hostport)
	return u, ok
}

var uriChars = func() (set [256]bool) {
	for c := range set {
		set[c] = c > ' ' && c != '<' && c != '>' && c != 0x7f
	}
	return set
}()

// uriText reports whether s can stand in a request line and in angle brackets.
func uriText(s string) bool {
	for i := range len(s) {
		if !uriChars[s[i]] {
			return false
		}
	}
	return true
}

// URIOf reads the URI in a From, To, Contact or Route value; if it cannot, the URI is zero.
func URIOf(value string) URI {
	u, ok := ParseURI(ParseAddress(value).URI)
	if !ok {
		return URI{}
	}
	return u
}

func splitHostPort(s string) (host string, port uint16, ok bool) {
	host, digits, hasPort := strings.Cut(s, ":")
	if strings.HasPrefix(s, "[") {
		var after string
		host, after, ok = strings.Cut(s[1:], "]")
		if !ok {
			return "", 0, false
		}
		digits, hasPort = strings.CutPrefix(trim(after), ":")
		if !hasPort && digits != "" {
			return "", 0, false
		}
	}
	if hasPort {
		n, err := strconv.ParseUint(trim(digits), 10, 16)
		if err != nil {
			return "", 0, false
		}
		port = uint16(n)
	}
	host = trim(host)
	return host, port, host != ""
}

// IsSIP reports whether the scheme is sip or sips.
func (u URI) IsSIP() bool { return u.Scheme == "sip" || u.Scheme == "sips" }

// AddrPort returns where the URI points, if its host is an IP address.
func (u URI) AddrPort() (netip.AddrPort, bool) {
	addr, ok := hostAddr(u.Host)
	return netip.AddrPortFrom(addr, portOrDefault(u.Port)), ok
}

func hostAddr(host string) (netip.Addr, bool) {
	addr, err := netip.ParseAddr(host)
	return addr.Unmap(), err == nil
}

func portOrDefault(port uint16) uint16 {
	if port == 0 {
		return DefaultPort
	}
	return port
}

// Subscriber returns the user part unescaped and without its parameters,
// such as phone-context.
func (u URI) Subscriber() string {
	user := u.User
	if plain, err := url.PathUnescape(user); err == nil {
		user = plain
	}
	user, _, _ = strings.Cut(user, ";")
	return user
}

// Number returns the subscriber without visual separators (RFC 3966 5.1.1).
func (u URI) Number() string {
	return strings.Map(func(r rune) rune {
		if strings.ContainsRune("-.() ", r) {
			return -1
		}
		return r
	}, u.Subscriber())
}

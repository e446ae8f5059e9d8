package identity

import (
	"errors"
	"net/url"
	"regexp"
	"strings"
)

// NAI is user@realm (RFC 7542). In a private network it may name a subscriber in place of an IMSI (TS 23.167 K.3 step 2).
type NAI string

var naiSyntax = regexp.MustCompile("^[\\pL\\pN.!#$%&'*+/=?^_`{|}~-]+@[a-z0-9]([a-z0-9.-]*[a-z0-9])?$")

// ParseNAI checks a NAI. Its realm becomes lower case.
func ParseNAI(s string) (NAI, error) {
	const longest = 253
	user, realm, _ := strings.Cut(s, "@")
	s = user + "@" + strings.ToLower(realm)
	// Any number of subscribers may hide behind "anonymous" (RFC 7542 2.4).
	if len(s) > longest || !naiSyntax.MatchString(s) || strings.EqualFold(user, "anonymous") {
		return "", errors.New("a NAI is a subscriber's own user@realm, without spaces or quotes")
	}
	return NAI(s), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *NAI) UnmarshalText(text []byte) (err error) {
	*n, err = ParseNAI(string(text))
	return err
}

// Realm returns what follows the at sign.
func (n NAI) Realm() string {
	_, realm, _ := strings.Cut(string(n), "@")
	return realm
}

// URI returns the public identity that is derived from it.
func (n NAI) URI() string {
	user, realm, _ := strings.Cut(string(n), "@")
	return "sip:" + url.PathEscape(user) + "@" + realm
}

// Is reports whether a SIP URI's user and host are derived from it.
func (n NAI) Is(user, host string) bool {
	own, realm, _ := strings.Cut(string(n), "@")
	return n != "" && own == user && SameRealm(realm, host)
}

// Masked keeps the realm.
func (n NAI) Masked() string {
	if n == "" {
		return ""
	}
	return "***@" + n.Realm()
}

// SameRealm reports whether two domains are one network's. Its IMS and its 5G core each put a label in front.
func SameRealm(a, b string) bool { return a != "" && bareRealm(a) == bareRealm(b) }

func bareRealm(domain string) string {
	return strings.TrimPrefix(strings.TrimPrefix(strings.ToLower(domain), "ims."), "5gc.")
}

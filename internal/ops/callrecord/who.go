package callrecord

import (
	"bytes"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

// Who names a caller by any of its identities, or an attempt by its id or Call-ID. The zero value names everyone.
type Who struct {
	text    string // as it was given
	user    string // without a URI's scheme, host and parameters
	digits  string // of a number, an IMSI or an IMEI
	address netip.Addr
}

var withoutSeparators = strings.NewReplacer(" ", "", "-", "", ".", "", "(", "", ")", "")

// ParseWho takes any text.
func ParseWho(text string) Who {
	w := Who{text: strings.TrimSpace(text)}
	if withPort, err := netip.ParseAddrPort(w.text); err == nil {
		w.address = withPort.Addr().Unmap()
	} else if address, err := netip.ParseAddr(strings.TrimSuffix(w.text, "/64")); err == nil {
		w.address = address.Unmap()
	}
	w.user = userOf(w.text)
	digits := withoutSeparators.Replace(strings.TrimPrefix(strings.TrimPrefix(w.user, "imsi-"), "urn:gsma:imei:"))
	if identity.Digits(digits, 5, 18) && !w.address.IsValid() {
		w.digits = digits
	}
	return w
}

// userOf returns the user or the number of a URI, without a plus sign. Other text stays, as far as an @.
func userOf(text string) string {
	text = strings.Trim(text, "<>'")
	for _, scheme := range [...]string{"tel:", "sip:", "sips:"} {
		text = strings.TrimPrefix(text, scheme)
	}
	if end := strings.IndexAny(text, "@;"); end >= 0 {
		text = text[:end]
	}
	return strings.TrimPrefix(text, "+")
}

// IsZero reports whether it names everyone.
func (w Who) IsZero() bool { return w.text == "" }

// Address returns the phone's address, if that is what it names.
func (w Who) Address() netip.Addr { return w.address }

// MarshalText implements encoding.TextMarshaler.
func (w Who) MarshalText() ([]byte, error) { return []byte(w.text), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Who) UnmarshalText(text []byte) error {
	*w = ParseWho(string(text))
	return nil
}

// Needle returns text that stands in every line about the caller. It spares a search the parsing of the others.
func (w Who) Needle() string {
	const imeiLength = 14
	switch {
	case w.address.Is6(): // any address of its /64 begins so
		groups := strings.SplitN(netip.PrefixFrom(w.address, 64).Masked().Addr().String(), "::", 2)
		return "[" + groups[0]
	case w.address.IsValid():
		return w.address.String()
	case w.digits != "":
		return strings.TrimLeft(w.digits[:min(len(w.digits), imeiLength)], "0")
	}
	// JSON has other characters escaped.
	plain := strings.FieldsFunc(w.user, func(r rune) bool { return r < ' ' || r > '~' || strings.ContainsRune(`"\<>&`, r) })
	return slices.MaxFunc(append(plain, ""), func(a, b string) int { return len(a) - len(b) })
}

var numbers = regexp.MustCompile(`imei:\d{8}-\d{6}|\d{5,}`)

// IsNamedIn reports whether a message has the identity. Another number that begins or ends alike does not count.
func (w Who) IsNamedIn(text []byte) bool {
	if w.digits == "" {
		return bytes.Contains(text, []byte(w.user))
	}
	return slices.ContainsFunc(numbers.FindAll(text, -1), func(found []byte) bool {
		imei, is := strings.CutPrefix(string(found), "imei:")
		return w.isNumberOrUser(string(found)) || (is || len(found) == 14) && w.isIMEI(withoutSeparators.Replace(imei))
	})
}

// isIMEI takes one with its check digit or its software version.
func (w Who) isIMEI(known string) bool {
	return known != "" && len(w.digits) <= len(known)+2 && strings.HasPrefix(w.digits, known)
}

// Matches reports whether a record is of the caller.
func (w Who) Matches(r *Record) bool {
	switch {
	case w.IsZero() || w.text == r.ID || w.text == r.CallID:
		return true
	case w.address.IsValid():
		return r.Address.IsValid() && identity.PhoneAt(w.address) == identity.PhoneAt(r.Address.Addr())
	case w.isIMEI(r.IMEI.Value):
		return true
	}
	return slices.ContainsFunc([]string{r.MSISDN.Value, r.IMSI.Value, r.ClaimedIMSI, r.NAI.Value, r.Callback, r.Claimed}, func(known string) bool {
		return w.isNumberOrUser(userOf(known))
	})
}

// isNumberOrUser takes a number with 00 for the plus sign, or in national form.
func (w Who) isNumberOrUser(known string) bool {
	const shortestNational = 7
	national := strings.TrimLeft(w.digits, "0")
	return known != "" && (known == w.user || known == w.digits || len(national) >= shortestNational && strings.HasSuffix(known, national) && len(known)-len(national) <= 3)
}

func (w Who) matchesCallback(c *Callback) bool {
	return w.IsZero() || w.text == c.CallID || w.isNumberOrUser(userOf(c.Identity)) || w.isNumberOrUser(userOf(c.Called))
}
